%% Small changes to a member's state, and small questions about it, which all the protocol's modules share.
-module(cuckoo_filter_state).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([emit/2, emit_all/2, send/3, report/2, nudge_later/1, next_id/1, put_peer/2, map_peers/2, known_to_have/2]).
-export([vector/1, floor/1, origin/1, own_number/1, timeout/1, patience/1, beat/1, nudge/1, has_source/1]).
-export([
    peers/1, partners/1, is_partner/1, is_meeting/1, said/2, begin_episode/2, end_episode/2, fail/2, does_not_fit/1
]).

-compile({no_auto_import, [floor/1]}).

-define(FIRST_PAUSE, 100).
-define(LONGEST_PAUSE, 30000).

-spec emit(cuckoo_filter_protocol:effect(), #member{}) -> #member{}.
emit(Effect, #member{effects = Effects} = Member) ->
    Member#member{effects = [Effect | Effects]}.

-spec emit_all([cuckoo_filter_protocol:effect()], #member{}) -> #member{}.
emit_all(New, #member{effects = Effects} = Member) ->
    Member#member{effects = lists:reverse(New, Effects)}.

-spec send(pid(), cuckoo_filter_protocol:message(), #member{}) -> #member{}.
send(Pid, Message, Member) ->
    emit({send, Pid, Message}, Member).

-spec report(cuckoo_filter_protocol:report(), #member{}) -> #member{}.
report(Report, Member) ->
    emit({report, Report}, Member).

%% Starts the timer for `nudge', unless it is running.
-spec nudge_later(#member{}) -> #member{}.
nudge_later(#member{will_nudge = true} = Member) -> Member;
nudge_later(Member) -> emit({timer, nudge(Member), nudge}, Member#member{will_nudge = true}).

-spec next_id(#member{}) -> {pos_integer(), #member{}}.
next_id(#member{last_id = Last} = Member) ->
    {Last + 1, Member#member{last_id = Last + 1}}.

-spec put_peer(#peer{}, #member{}) -> #member{}.
put_peer(#peer{pid = Pid} = Peer, #member{peers = Peers} = Member) ->
    Member#member{peers = Peers#{Pid => Peer}}.

-spec map_peers(fun((#peer{}) -> #peer{}), #member{}) -> #member{}.
map_peers(Change, #member{peers = Peers} = Member) ->
    Member#member{peers = maps:map(fun(_, Peer) -> Change(Peer) end, Peers)}.

-spec vector(#member{}) -> cuckoo_filter_vector:vector().
vector(#member{replica = #replica{log = Log}}) -> cuckoo_filter_log:vector(Log).

-spec floor(#member{}) -> cuckoo_filter_vector:vector().
floor(#member{replica = #replica{log = Log}}) -> cuckoo_filter_log:floor(Log).

-spec origin(#member{}) -> cuckoo_filter_vector:origin().
origin(#member{replica = #replica{origin = Origin}}) -> Origin.

-spec own_number(#member{}) -> non_neg_integer().
own_number(Member) -> cuckoo_filter_vector:get(origin(Member), vector(Member)).

-spec timeout(#member{}) -> pos_integer().
timeout(#member{config = #{timeout := Timeout}}) -> Timeout.

%% How long a copy or a shutdown may go without progress.
-spec patience(#member{}) -> pos_integer().
patience(#member{config = #{timeout := Timeout, least_patience := Least}}) -> max(2 * Timeout, Least).

%% The time between heartbeats: short enough for the member with the shortest timeout.
-spec beat(#member{}) -> pos_integer().
beat(Member) ->
    Timeouts = [timeout(Member) | [Timeout || #peer{said = #{timeout := Timeout}} <- peers(Member)]],
    min(max(lists:min(Timeouts) div 5, 5), 1000).

%% The time between checks on the writes that wait for confirmation.
-spec nudge(#member{}) -> pos_integer().
nudge(Member) -> min(max(timeout(Member) div 10, 1), 50).

-spec has_source(#member{}) -> boolean().
has_source(#member{replica = #replica{filter = #cuckoo_filter{cluster = Cluster}}}) -> Cluster =:= sourced.

-spec peers(#member{}) -> [#peer{}].
peers(#member{peers = Peers}) -> maps:values(Peers).

%% The peers that the member hears, and whose writes it counts.
-spec partners(#member{}) -> [#peer{}].
partners(Member) -> lists:filter(fun is_partner/1, peers(Member)).

-spec is_partner(#peer{}) -> boolean().
is_partner(#peer{said = Said, is_silent = IsSilent, is_apart = IsApart}) ->
    Said =/= none andalso not IsSilent andalso not IsApart.

%% Whether there may be a member that it has not heard yet, and that is still worth waiting for.
-spec is_meeting(#member{}) -> boolean().
is_meeting(#member{phase = Phase, phase_began = Began, unanswered = Unanswered, now = Now} = Member) ->
    (Phase =:= joining andalso Unanswered > 0 andalso Now - Began < timeout(Member)) orelse
        lists:any(
            fun(#peer{said = Said, is_silent = IsSilent}) -> Said =:= none andalso not IsSilent end, peers(Member)
        ).

%% The writes that a peer has, by its latest heartbeat and its confirmations since.
-spec known_to_have(#peer{}, #member{}) -> cuckoo_filter_vector:vector().
known_to_have(#peer{confirmed = 0, said = #{vector := Vector}}, _) ->
    Vector;
known_to_have(#peer{confirmed = Confirmed, said = #{vector := Vector}}, Member) ->
    cuckoo_filter_vector:join(Vector, #{origin(Member) => Confirmed}).

%% A field of the peer's latest heartbeat.
-spec said(atom(), #peer{}) -> term().
said(Key, #peer{said = Said}) -> map_get(Key, Said).

%% An episode lasts from falling behind until it has caught up, or an attempt has failed.
-spec begin_episode(cuckoo_filter_catch_up:how(), #member{}) -> #member{}.
begin_episode(How, #member{episode = none, now = Now} = Member) -> Member#member{episode = {Now, How}};
begin_episode(replay, Member) -> Member;
begin_episode(How, #member{episode = {Began, _}} = Member) -> Member#member{episode = {Began, How}}.

-spec end_episode(ok | {error, term()}, #member{}) -> #member{}.
end_episode(_, #member{episode = none} = Member) ->
    Member;
end_episode(Result, #member{episode = {Began, How}, now = Now, pace = Pace} = Member) ->
    Ended = Member#member{episode = none, how = How, pace = cuckoo_filter_pace:slowest(Pace)},
    report({caught_up, How, Now - Began, Result}, Ended).

%% An attempt to catch up has failed. The next waits twice as long as this one did.
-spec fail(term(), #member{}) -> #member{}.
fail(Reason, #member{failure = Failure, now = Now} = Member) ->
    Pause =
        case Failure of
            none -> ?FIRST_PAUSE;
            {_, _, Before} -> min(2 * Before, ?LONGEST_PAUSE)
        end,
    report({failed, Reason}, end_episode({error, Reason}, Member#member{failure = {Reason, Now + Pause, Pause}})).

%% Whether the member has found that the writes which it lacks do not fit in its filter.
-spec does_not_fit(#member{}) -> boolean().
does_not_fit(#member{failure = {Reason, _, _}}) -> Reason =:= not_enough_space orelse Reason =:= incompatible;
does_not_fit(#member{failure = none}) -> false.

%% What a member knows of the others: what their heartbeats say, how late their messages are, which of them its writes
%% wait for, and who is in step with it.
%%
%% A *partner* is a peer that it hears, and whose writes it counts. A peer that is silent or too slow is no longer
%% *awaited*. Two members are *in step* if each awaits the other, and has all that the other has acknowledged.
-module(cuckoo_filter_peers).

-include("../../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([new/2, met/3, hear/4, said/2, heartbeat/4, has/3, replayed/3, confirm/5, update/4, too_slow/2, tick/2]).
-export([remove/4, translate/2, pids/1, lost/1, audience/1, all/1, is_overdue/2, is_meeting/1, has_heard_all/1]).
-export([is_apart/2, with_origin/2, timeouts/1, is_any_full/1, is_covered/2, views/2, statuses/2]).
-export([is_stand_in/1, expects_one_back/2, retention/5]).

-export_type([peers/0, partner/0, progress/0, status/0]).

%% The clocks of two nodes drift apart by less than one part in this many.
-define(DRIFT, 50).
-define(MOST_LOST, 32).
%% How long a lost peer is expected back.
-define(HOUR, 3600000).

-record(peer, {
    %% Its latest heartbeat.
    said = none :: heartbeat() | none,
    %% When it was last heard, or else when it was met.
    heard :: integer(),
    is_silent = false :: boolean(),
    %% The difference between the arrival of a quick message and its stamp, and since when all have been late.
    lag = none :: {Lag :: integer(), Measured :: integer()} | none,
    late_since = none :: integer() | none,
    %% Members whose options do not match are apart. They count none of each other's writes.
    is_apart = false :: boolean(),
    %% `false' if writes do not wait for this peer. Otherwise the number of the last write that did not.
    awaited = false :: non_neg_integer() | false,
    %% Whether it is so far behind that it could not apply a new write.
    is_far_behind = false :: boolean(),
    %% The last of this member's writes that it has.
    confirmed = 0 :: non_neg_integer(),
    %% The writes that it has fetched from this member.
    replayed = #{} :: vector(),
    is_too_slow = false :: boolean()
}).

-record(peers, {
    config :: cuckoo_filter_message:config(),
    all = #{} :: #{pid() => #peer{}},
    %% When it last lost a peer, and the latest peer that it has lost on each node.
    last_loss :: integer() | none,
    lost = [] :: [pid()]
}).

-opaque peers() :: #peers{}.
%% A peer's latest heartbeat, with what this member knows of it besides.
-type partner() :: #{
    pid := pid(),
    heard := integer(),
    is_silent := boolean(),
    is_apart := boolean(),
    is_awaited := boolean(),
    confirmed := non_neg_integer(),
    %% Whether it is in step with this member, provided that this member has caught up.
    keeps_step := boolean(),
    _ => _
}.
%% A member that is `behind' lacks writes that a log will give it in a moment. One that is `working' is taking a copy or
%% calling its source. One that is `stuck' waits for another member, for a save, or after a failure.
-type progress() :: current | behind | working | stuck.
-type status() :: in_step | apart | meeting | silent | too_slow | they_lack | we_lack.
-type heartbeat() :: cuckoo_filter_heartbeat:heartbeat().
-type vector() :: cuckoo_filter_vector:vector().

%% The member before this one in the VM may have lost peers.
-spec new(cuckoo_filter_message:config(), Now :: integer()) -> peers().
new(#{is_live := true} = Config, Now) -> #peers{config = Config, last_loss = Now};
new(Config, _) -> #peers{config = Config, last_loss = none}.

-spec set(pid(), #peer{}, peers()) -> peers().
set(Pid, Peer, #peers{all = All} = Peers) ->
    Peers#peers{all = All#{Pid => Peer}}.

-spec map(fun((pid(), #peer{}) -> #peer{}), peers()) -> peers().
map(Change, #peers{all = All} = Peers) ->
    Peers#peers{all = maps:map(Change, All)}.

%%% What it learns

-spec met(pid(), Now :: integer(), peers()) -> {new, peers()} | known.
met(Pid, _, #peers{all = All}) when is_map_key(Pid, All) -> known;
met(Pid, Now, Peers) -> {new, set(Pid, #peer{heard = Now}, Peers)}.

%% Notes a message's arrival, and returns how much longer it took than a quick one from that peer. That needs no
%% agreement between the two clocks, and allows for their drift. If messages have kept arriving late for a whole
%% timeout, the link has become slower or a clock has jumped, and that is the new measure.
-spec hear(pid(), Stamp :: integer(), Now :: integer(), peers()) -> {Delay :: non_neg_integer(), peers()}.
hear(Pid, Stamp, Now, #peers{all = All, config = #{tolerance := Tolerance, timeout := Timeout}} = Peers) ->
    #peer{late_since = Since, heard = Heard} = Peer = map_get(Pid, All),
    Delay =
        case Peer#peer.lag of
            {Lag, Measured} -> Now - Stamp - Lag - (Now - Measured) div ?DRIFT;
            none -> 0
        end,
    IsLate = Delay > Tolerance orelse Delay > Timeout div 4,
    IsStillLate = IsLate andalso Since =/= none andalso Now - Heard =< Timeout div 2,
    if
        Delay =< 0; IsStillLate, Now - Since >= Timeout ->
            {0, set(Pid, Peer#peer{heard = Now, lag = {Now - Stamp, Now}, late_since = none}, Peers)};
        IsStillLate ->
            {Delay, set(Pid, Peer#peer{heard = Now}, Peers)};
        IsLate ->
            {Delay, set(Pid, Peer#peer{heard = Now, late_since = Now}, Peers)};
        true ->
            {Delay, set(Pid, Peer#peer{heard = Now, late_since = none}, Peers)}
    end.

-spec said(pid(), peers()) -> heartbeat() | none.
said(Pid, #peers{all = All}) ->
    (map_get(Pid, All))#peer.said.

%% Notes a new heartbeat. It tells whether that has made the peer a partner.
-spec heartbeat(pid(), heartbeat(), {IsApart :: boolean(), Own :: cuckoo_filter_vector:origin()}, peers()) ->
    {boolean(), peers()}.
heartbeat(Pid, #{vector := Vector} = Said, {IsApart, Origin}, #peers{all = All} = Peers) ->
    #peer{confirmed = Confirmed} = Known = map_get(Pid, All),
    Has = max(Confirmed, cuckoo_filter_vector:get(Origin, Vector)),
    Peer = Known#peer{said = Said, is_silent = false, is_apart = IsApart, confirmed = Has},
    {is_partner(Peer) andalso not is_partner(Known), set(Pid, Peer, Peers)}.

%% Notes writes that a peer has, ahead of its next heartbeat.
-spec has(pid(), vector(), peers()) -> peers().
has(Pid, Writes, #peers{all = All} = Peers) ->
    #peer{said = #{vector := Vector} = Said} = Peer = map_get(Pid, All),
    set(Pid, Peer#peer{said = Said#{vector := cuckoo_filter_vector:join(Vector, Writes)}}, Peers).

%% Notes writes that a peer has fetched. It tells whether the peer has fetched any of them for the first time.
-spec replayed(pid(), vector(), peers()) -> {boolean(), peers()}.
replayed(Pid, Writes, #peers{all = All} = Peers) ->
    #peer{replayed = Earlier} = Peer = map_get(Pid, All),
    Noted = Peer#peer{replayed = cuckoo_filter_vector:join(Earlier, Writes)},
    {Noted =/= Peer, set(Pid, Noted, Peers)}.

%% A peer that confirms a write quickly keeps up, even if the writes never pause.
-spec confirm(pid(), pos_integer(), Took :: integer() | false, OwnNumber :: non_neg_integer(), peers()) -> peers().
confirm(Pid, Number, Took, Own, #peers{all = All, config = #{timeout := Timeout}} = Peers) ->
    #peer{confirmed = Confirmed} = Known = map_get(Pid, All),
    Peer = Known#peer{confirmed = max(Number, Confirmed)},
    case is_integer(Took) andalso Took =< Timeout div 4 of
        true -> set(Pid, await(Peer, Own), Peers);
        false -> set(Pid, Peer, Peers)
    end.

%% Makes writes wait for a peer from now on, if it has caught up.
-spec await(#peer{}, OwnNumber :: non_neg_integer()) -> #peer{}.
await(#peer{awaited = false, said = #{progress := current}, is_silent = false, is_apart = false} = Peer, Own) ->
    Peer#peer{awaited = Own, is_too_slow = false};
await(Peer, _) ->
    Peer.

%% Decides again which peers are awaited, and which are far behind. It takes the numbers of three of this member's
%% writes: the last that is old, the last that is acknowledged, and the last of all.
-spec update(non_neg_integer(), non_neg_integer(), non_neg_integer(), peers()) -> peers().
update(Old, Acked, Own, Peers) ->
    Update = fun(_, #peer{confirmed = Confirmed, is_apart = IsApart} = Known) ->
        Peer = Known#peer{is_far_behind = Confirmed < Old andalso not IsApart},
        case is_partner(Peer) andalso map_get(progress, Peer#peer.said) of
            current when Confirmed >= Acked -> await(Peer, Own);
            Progress when Progress =:= current; Progress =:= behind -> Peer;
            _ -> Peer#peer{awaited = false}
        end
    end,
    map(Update, Peers).

-spec too_slow([pid()], peers()) -> peers().
too_slow(Pids, #peers{all = All} = Peers) ->
    Drop = fun(_, Peer) -> Peer#peer{awaited = false, is_too_slow = true} end,
    Peers#peers{all = maps:merge(All, maps:map(Drop, maps:with(Pids, All)))}.

%% A peer that has not been heard for a whole timeout is silent until its next heartbeat.
-spec tick(Now :: integer(), peers()) -> peers().
tick(Now, #peers{config = #{timeout := Timeout}} = Peers) ->
    map(fun(_, Peer) -> Peer#peer{is_silent = Peer#peer.is_silent orelse Now - Peer#peer.heard >= Timeout} end, Peers).

%% Also returns the last heartbeat of a peer that is lost, if its writes counted.
-spec remove(pid(), goodbye | lost, Now :: integer(), peers()) -> {[heartbeat()] | stand_in, peers()} | unknown.
remove(Pid, How, Now, #peers{all = All, lost = Lost} = Peers) ->
    case maps:take(Pid, All) of
        {#peer{said = #{seniority := {unowned, _}}}, Rest} ->
            {stand_in, Peers#peers{all = Rest}};
        {_, Rest} when How =:= goodbye ->
            {[], Peers#peers{all = Rest}};
        {#peer{said = Said, is_apart = IsApart}, Rest} ->
            Latest = lists:sublist(lists:uniq(fun erlang:node/1, [Pid | Lost]), ?MOST_LOST),
            {[Said || Said =/= none, not IsApart], Peers#peers{all = Rest, last_loss = Now, lost = Latest}};
        error ->
            unknown
    end.

-spec translate(fun((heartbeat()) -> heartbeat()), peers()) -> peers().
translate(Translate, Peers) ->
    Change = fun
        (_, #peer{said = none} = Peer) -> Peer;
        (_, #peer{said = Said} = Peer) -> Peer#peer{said = Translate(Said)}
    end,
    map(Change, Peers).

%%% What it tells

-spec pids(peers()) -> [pid()].
pids(#peers{all = All}) -> maps:keys(All).

-spec lost(peers()) -> [pid()].
lost(#peers{lost = Lost}) -> Lost.

%% The peers that get its writes. One that is far behind would drop them and fetch them later, so they would only slow
%% down its catching up.
-spec audience(peers()) -> {Awaited :: [pid()], Others :: [pid()]}.
audience(#peers{all = All}) ->
    audience(maps:to_list(All), [], []).

-spec audience([{pid(), #peer{}}], [pid()], [pid()]) -> {[pid()], [pid()]}.
audience([], Awaited, Others) ->
    {Awaited, Others};
audience([{_, #peer{said = Said, is_silent = IsSilent}} | Rest], Awaited, Others) when Said =:= none; IsSilent ->
    audience(Rest, Awaited, Others);
audience([{_, #peer{awaited = false, is_far_behind = true}} | Rest], Awaited, Others) ->
    audience(Rest, Awaited, Others);
audience([{Pid, #peer{awaited = false}} | Rest], Awaited, Others) ->
    audience(Rest, Awaited, [Pid | Others]);
audience([{Pid, _} | Rest], Awaited, Others) ->
    audience(Rest, [Pid | Awaited], Others).

%% Every peer that it has ever heard.
-spec all(peers()) -> [partner()].
all(#peers{all = All}) ->
    [
        Said#{
            pid => Pid,
            heard => Peer#peer.heard,
            is_silent => Peer#peer.is_silent,
            is_apart => Peer#peer.is_apart,
            is_awaited => Peer#peer.awaited =/= false,
            confirmed => Peer#peer.confirmed,
            keeps_step => is_in_step(Peer, current)
        }
     || {Pid, #peer{said = #{} = Said} = Peer} <- maps:to_list(All)
    ].

-spec is_stand_in(heartbeat() | partner()) -> boolean().
is_stand_in(#{seniority := {Rank, _}}) -> Rank =:= unowned.

-spec is_apart(pid(), peers()) -> boolean().
is_apart(Pid, #peers{all = All}) -> (map_get(Pid, All))#peer.is_apart.

-spec with_origin(cuckoo_filter_vector:origin(), peers()) -> [pid()].
with_origin(Origin, #peers{all = All}) ->
    [Pid || {Pid, #peer{said = #{origin := Theirs}}} <- maps:to_list(All), Theirs =:= Origin].

-spec timeouts(peers()) -> [pos_integer()].
timeouts(#peers{all = All}) -> [Timeout || #peer{said = #{timeout := Timeout}} <- maps:values(All)].

%% Whether a partner has found that the writes which it lacks do not fit.
-spec is_any_full(peers()) -> boolean().
is_any_full(#peers{all = All}) ->
    lists:any(fun(Peer) -> is_partner(Peer) andalso map_get(does_not_fit, Peer#peer.said) end, maps:values(All)).

%% Whether a vector has all that the partners have acknowledged.
-spec is_covered(vector(), peers()) -> boolean().
is_covered(Vector, #peers{all = All}) ->
    Lacks = fun(Peer) ->
        is_partner(Peer) andalso not cuckoo_filter_vector:covers(Vector, map_get(acked, Peer#peer.said))
    end,
    not lists:any(Lacks, maps:values(All)).

%% What each peer's heartbeat says of that peer. Heartbeats must not pile up for one that is silent.
-spec views(Own :: progress(), peers()) -> [{send | send_if_idle, pid(), map()}].
views(Progress, #peers{all = All}) ->
    [
        {how_to_send(Peer), Pid, #{awaits => Since =/= false, is_in_step => is_in_step(Peer, Progress)}}
     || {Pid, #peer{awaited = Since} = Peer} <- maps:to_list(All)
    ].

-spec how_to_send(#peer{}) -> send | send_if_idle.
how_to_send(#peer{is_silent = true}) -> send_if_idle;
how_to_send(#peer{is_silent = false}) -> send.

-spec is_partner(#peer{}) -> boolean().
is_partner(#peer{said = Said, is_silent = IsSilent, is_apart = IsApart}) ->
    Said =/= none andalso not IsSilent andalso not IsApart.

-spec is_overdue(Now :: integer(), peers()) -> boolean().
is_overdue(Now, #peers{all = All, config = #{timeout := Timeout}}) ->
    lists:any(fun(#peer{heard = Heard}) -> Now - Heard >= Timeout end, maps:values(All)).

%% Whether there is a peer that it has not heard yet, and that is still worth waiting for.
-spec is_meeting(peers()) -> boolean().
is_meeting(#peers{all = All}) ->
    lists:any(
        fun(#peer{said = Said, is_silent = IsSilent}) -> Said =:= none andalso not IsSilent end, maps:values(All)
    ).

-spec has_heard_all(peers()) -> boolean().
has_heard_all(#peers{all = All}) ->
    not lists:keymember(none, #peer.said, maps:values(All)).

-spec is_in_step(#peer{}, Own :: progress()) -> boolean().
is_in_step(#peer{awaited = Since, confirmed = Confirmed, said = #{awaits := true, progress := current}}, current) ->
    is_integer(Since) andalso Confirmed >= Since;
is_in_step(_, _) ->
    false.

-spec statuses(Own :: progress(), peers()) -> #{pid() => status()}.
statuses(Progress, #peers{all = All}) ->
    maps:map(fun(_, Peer) -> status(Peer, is_in_step(Peer, Progress)) end, All).

-spec status(#peer{}, IsInStep :: boolean()) -> status().
status(#peer{is_silent = true}, _) -> silent;
status(#peer{said = none}, _) -> meeting;
status(#peer{is_apart = true}, _) -> apart;
status(#peer{}, true) -> in_step;
status(#peer{is_too_slow = true}, false) -> too_slow;
status(#peer{said = #{progress := current}}, false) -> we_lack;
status(#peer{}, false) -> they_lack.

-spec expects_one_back(Now :: integer(), peers()) -> boolean().
expects_one_back(Now, #peers{last_loss = Loss}) ->
    Loss =/= none andalso Now - Loss < ?HOUR.

%% Returns whether a peer may be far behind, and those of this member's writes that every peer in step has.
-spec retention(progress(), cuckoo_filter_vector:origin(), vector(), Now :: integer(), peers()) ->
    {boolean(), vector()}.
retention(Progress, Own, Vector, Now, #peers{all = All} = Peers) ->
    InStep = [Peer || Peer <- maps:values(All), is_partner(Peer), is_in_step(Peer, Progress)],
    Meet = fun(#peer{said = #{origin := Origin, vector := Theirs}, confirmed = Confirmed}, Sum) ->
        cuckoo_filter_vector:meet(
            Sum, cuckoo_filter_vector:join(Theirs, (maps:with([Origin], Vector))#{Own => Confirmed})
        )
    end,
    {length(InStep) < map_size(All) orelse expects_one_back(Now, Peers), lists:foldl(Meet, Vector, InStep)}.

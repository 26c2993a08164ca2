%% How a member gets the writes that it lacks. It does one thing at a time, and picks the cheapest way that
%% works.
%%
%% - `replay': a peer's log has them, and it fetches them from there.
%% - `source': no log has them, or they do not fit. It calls its source (`cuckoo_filter_refill').
%% - `copy': it has no source. It takes a peer's copy byte for byte, and replays its own log over that.
%%   So an old snapshot undoes no delete, and the copy of a full filter always fits.
%% - `union': its own log does not reach back to that copy either. It adds its elements to the copy, and
%%   makes a mark so that all others take the result. Only here can deleted elements return. Only the
%%   first of the members unites, since several unions at once would each call for another.
-module(cuckoo_filter_catch_up).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([advance/1, replay/4, copy_message/3, united/3, unite_with/3, with_delay/3, lost/2, tick/1]).

-export_type([how/0]).

-import(cuckoo_filter_state, [emit/2, send/3, put_peer/2, vector/1, partners/1, said/2]).
-import(cuckoo_filter_state, [begin_episode/2, fail/2]).
-import(cuckoo_filter_vector, [covers/2]).

-define(MOST_KNOWN, 32).
%% Larger than the number of any write.
-define(ALL, (1 bsl 59 - 1)).

-type how() :: replay | copy | union | source.

%% Starts whatever is due.
-spec advance(#member{}) -> #member{}.
advance(#member{transfer = #copy{donor = Donor} = Copy, replica = Replica, peers = Peers} = Member) ->
    case cuckoo_filter_copy:is_complete(Copy) andalso {ok, cuckoo_filter_replica:is_free(Replica)} of
        {ok, true} -> advance(use_copy(cuckoo_filter_copy:finish(Member), map_get(Donor, Peers)));
        {ok, false} -> cuckoo_filter_state:nudge_later(Member);
        false -> Member
    end;
advance(#member{is_held = true} = Member) ->
    Member;
advance(#member{transfer = none, foreign = [{From, Filter} | Later]} = Member) ->
    unite(Filter, cuckoo_filter_log:new(#{}), {foreign, From}, Member#member{foreign = Later});
advance(#member{transfer = none, replica = #replica{need = missing, fill = none}} = Member) ->
    Member;
advance(#member{transfer = none, blocked = Blocked} = Before) ->
    Vector = vector(Before),
    Member = note_extras(Before#member{
        blocked = maps:filter(fun(Origin, Number) -> Number > cuckoo_filter_vector:get(Origin, Vector) end, Blocked)
    }),
    Partners = partners(Member),
    Logs = [Peer || Peer <- Partners, can_replay(Peer, Member)],
    Forced = [Peer || Peer <- Partners, has_what_does_not_fit(Peer, Member) orelse has_extras(Peer, Member)],
    Beyond = [Peer || Peer <- Partners, is_beyond_its_log(Peer, Member)],
    case {Logs, Forced ++ Beyond, may_try(Member)} of
        {[Peer | _], _, MayTry} when Forced =:= []; not MayTry -> fetch(Peer, Member);
        {_, [_ | _] = Donors, true} -> take_whole(Donors, Member);
        {[], [], true} -> make_up_for_the_lost(Member);
        _ -> Member
    end;
advance(Member) ->
    Member.

%% Calls the source for writes that were acknowledged by members which are gone, and that no peer has.
-spec make_up_for_the_lost(#member{}) -> #member{}.
make_up_for_the_lost(#member{needed = Needed} = Member) ->
    Available = lists:foldl(fun cuckoo_filter_vector:join/2, vector(Member), [
        said(vector, Peer)
     || Peer <- partners(Member)
    ]),
    case cuckoo_filter_state:has_source(Member) andalso not covers(Available, Needed) of
        true -> cuckoo_filter_refill:demand_now(Member);
        false -> Member
    end.

-spec can_replay(#peer{}, #member{}) -> boolean().
can_replay(Peer, Member) ->
    Peer#peer.is_worth_asking andalso covers(vector(Member), said(floor, Peer)) andalso
        not covers(wanted_from(Member), said(vector, Peer)).

%% The vector to fetch from. The member asks for nothing more from an origin whose next write did not fit.
-spec wanted_from(#member{}) -> cuckoo_filter_vector:vector().
wanted_from(#member{blocked = Blocked} = Member) ->
    maps:merge(vector(Member), maps:map(fun(_, _) -> ?ALL end, Blocked)).

%% Whether the peer has the final form of a write that did not fit here. Until a write is acknowledged, its
%% origin may still send it again without the hashes that did not fit.
-spec has_what_does_not_fit(#peer{}, #member{}) -> boolean().
has_what_does_not_fit(Peer, #member{blocked = Blocked} = Member) ->
    Origins = [said(origin, Each) || Each <- partners(Member)],
    IsFinal = fun({Origin, Number}) ->
        Key =
            case lists:member(Origin, Origins) of
                true -> acked;
                false -> vector
            end,
        cuckoo_filter_vector:get(Origin, said(Key, Peer)) >= Number
    end,
    lists:any(IsFinal, maps:to_list(Blocked)).

%% No log has what a source or a rebuild put in, so a new member takes a copy of that.
-spec has_extras(#peer{}, #member{}) -> boolean().
has_extras(Peer, #member{is_fresh = IsFresh} = Member) ->
    IsFresh andalso said(has_extras, Peer) andalso not cuckoo_filter_state:has_source(Member).

%% A rebuild changes only the node that it runs on. So a member takes no copy for the extras of a peer that it
%% has known without them, or beside an established member that has none.
-spec note_extras(#member{}) -> #member{}.
note_extras(#member{is_fresh = true, replica = #replica{filter = #cuckoo_filter{cluster = united}}} = Member) ->
    Heard = [Said || #peer{said = Said} <- partners(Member)],
    Plain = [Said || #{has_extras := false} = Said <- Heard],
    Known = lists:sublist(lists:uniq([Vm || #{vm := Vm} <- Plain] ++ Member#member.known_plain), ?MOST_KNOWN),
    IsFresh =
        lists:all(fun(Said) -> maps:get(is_fresh, Said, false) end, Plain) andalso
            [Vm || #{is_rebuilt := true, vm := Vm} <- Heard, lists:member(Vm, Known)] =:= [],
    Member#member{is_fresh = IsFresh, known_plain = Known};
note_extras(Member) ->
    Member.

%% Whether the member lacks writes that have left the peer's log. A third member's write that is not
%% acknowledged yet does not count, because it is most likely on its way here.
-spec is_beyond_its_log(#peer{}, #member{}) -> boolean().
is_beyond_its_log(#peer{said = #{origin := Origin, floor := Floor, acked := Acked}}, Member) ->
    not covers(vector(Member), cuckoo_filter_vector:meet(Floor, Acked#{Origin => ?ALL})).

%% The member waits after a failure. It also waits for a peer that it has met but not yet heard, whose log may
%% reach further back.
-spec may_try(#member{}) -> boolean().
may_try(#member{failure = {_, RetryAt, _}, now = Now}) when Now < RetryAt -> false;
may_try(Member) -> not cuckoo_filter_state:is_meeting(Member).

%%% Replays

-spec fetch(#peer{}, #member{}) -> #member{}.
fetch(Peer, #member{how = none} = Member) ->
    fetch(Peer, Member#member{how = replay});
fetch(#peer{pid = Pid}, #member{now = Now, pace = Pace} = Before) ->
    {Id, Member} = cuckoo_filter_state:next_id(Before),
    Fetch = {fetch, Id, wanted_from(Member), cuckoo_filter_pace:bytes(Pace)},
    send(Pid, Fetch, Member#member{transfer = {fetch, Id, Pid, Now}}).

-spec replay(#peer{}, pos_integer(), [#write{}], #member{}) -> #member{}.
replay(#peer{pid = Pid}, Id, Writes, #member{transfer = {fetch, Id, Pid, Asked}, now = Now} = Before) ->
    Weight = lists:sum(lists:map(fun cuckoo_filter_log:weight/1, Writes)),
    Pace = cuckoo_filter_pace:answered(Weight, Now - Asked, Before#member.pace),
    Member = cuckoo_filter_inbox:deliver(cuckoo_filter_log:shift(Writes, Now), Before#member{
        transfer = none, pace = Pace
    }),
    case vector(Member) =:= vector(Before) of
        false -> Member#member{progressed = Now};
        true when Member#member.blocked =/= Before#member.blocked; Member#member.is_held -> Member;
        true -> put_peer((map_get(Pid, Member#member.peers))#peer{is_worth_asking = false}, Member)
    end;
replay(_, _, _, Member) ->
    Member.

%%% Whole copies

-spec take_whole([#peer{}], #member{}) -> #member{}.
take_whole(Peers, Member) ->
    case cuckoo_filter_state:has_source(Member) of
        true -> cuckoo_filter_refill:demand_now(Member);
        false -> choose_donor([Peer || Peer <- Peers, said(can_donate, Peer)], Member)
    end.

%% Prefers a donor whose copy can simply replace this one, then one that no rebuild has changed, and then one that
%% is not catching up itself.
-spec choose_donor([#peer{}], #member{}) -> #member{}.
choose_donor([], Member) ->
    Member;
choose_donor(Peers, #member{shape = Shape} = Member) ->
    Rank = fun(#peer{said = #{vector := Vector, progress := Progress}, heard = Heard} = Peer) ->
        {can_replace(Vector, Peer, Member), not is_rebuilt(Peer), Progress =:= current, Heard, Peer}
    end,
    Ranked = [Rank(Peer) || Peer <- Peers, cuckoo_filter_mismatch:in_common(Shape, said(shape, Peer)) =:= copies],
    case Ranked =/= [] andalso lists:max(Ranked) of
        false ->
            fail(incompatible, Member);
        {true, _, _, _, Donor} ->
            cuckoo_filter_copy:start(Donor, begin_episode(copy, Member));
        {false, _, _, _, Donor} ->
            case may_unite(Member) of
                true -> cuckoo_filter_copy:start(Donor, begin_episode(union, Member));
                false -> Member
            end
    end.

%% Whether a copy with this vector, and this member's log, have all that this member has. A rebuild may have left
%% out elements whose writes the donor still counts.
-spec can_replace(cuckoo_filter_vector:vector(), Donor :: #peer{}, #member{}) -> boolean().
can_replace(Vector, Donor, #member{replica = #replica{extras = Extras}, is_fresh = IsFresh} = Member) ->
    Extras =/= own andalso (IsFresh orelse not is_rebuilt(Donor)) andalso
        covers(Vector, cuckoo_filter_state:floor(Member)).

-spec is_rebuilt(#peer{}) -> boolean().
is_rebuilt(#peer{said = Said}) ->
    maps:get(is_rebuilt, Said, false).

%% If an earlier member also needs this one's copy, that member makes the union and this one takes the result.
-spec may_unite(#member{}) -> boolean().
may_unite(#member{shape = Shape} = Member) ->
    WillUnite = fun(Peer) ->
        said(origin, Peer) < cuckoo_filter_state:origin(Member) andalso
            not covers(said(vector, Peer), cuckoo_filter_state:floor(Member)) andalso
            cuckoo_filter_mismatch:in_common(said(shape, Peer), Shape) =:= copies
    end,
    not lists:any(WillUnite, partners(Member)).

-spec copy_message(pid(), cuckoo_filter_protocol:message(), #member{}) -> #member{}.
copy_message(Pid, Message, Member) ->
    or_fail(cuckoo_filter_copy:message(Pid, Message, Member)).

-spec or_fail({ok, #member{}} | {error, term(), #member{}}) -> #member{}.
or_fail({ok, Member}) -> Member;
or_fail({error, Reason, Member}) -> fail(Reason, Member).

-spec use_copy(tuple(), Donor :: #peer{}) -> #member{}.
use_copy({error, Reason, Member}, _) ->
    fail(Reason, Member);
use_copy({ok, Filter, History, #member{replica = #replica{log = Log, extras = Own} = Replica} = Before}, Donor) ->
    Vector = cuckoo_filter_vector:translate(
        cuckoo_filter_log:vector(History), cuckoo_filter_log:folds(History), cuckoo_filter_log:folds(Log)
    ),
    Extras =
        case said(has_extras, Donor) of
            true when Own =:= none -> shared;
            _ -> Own
        end,
    Member = Before#member{replica = Replica#replica{extras = Extras}},
    case {covers(vector(Member), Vector) andalso not Member#member.is_fresh, can_replace(Vector, Donor, Member)} of
        %% The donor made that snapshot earlier, for another member, and it is too old to help.
        {true, _} ->
            fail(outdated, Member);
        {_, true} ->
            install(Filter, History, begin_episode(copy, Member));
        {_, false} ->
            case may_unite(Member) of
                true -> unite(Filter, History, peer, begin_episode(union, Member));
                false -> fail(outdated, Member)
            end
    end.

-spec install(#cuckoo_filter{}, cuckoo_filter_log:log(), #member{}) -> #member{}.
install(Filter, History, Member) ->
    case rebase(Filter, History, Member) of
        {ok, Rebased} -> Rebased;
        {error, Reason} -> fail(Reason, Member)
    end.

-spec rebase(#cuckoo_filter{}, cuckoo_filter_log:log(), #member{}) -> {ok, #member{}} | {error, term()}.
rebase(Filter, History, #member{replica = Replica, now = Now} = Member) ->
    case cuckoo_filter_replica:rebase(Filter, History, Now, Replica) of
        {ok, Blind, Rebased} ->
            Done = Member#member{is_fresh = false, failure = none, blocked = #{}, progressed = Now},
            Next = cuckoo_filter_folding:follow_log(Done#member{replica = Rebased}),
            {ok,
                cuckoo_filter_heartbeat:announce(
                    cuckoo_filter_inbox:deliver([], cuckoo_filter_inbox:make_up_for(Blind, Next))
                )};
        Error ->
            Error
    end.

%%% Unions

%% Queues a union with the elements of a member of version 0.3. `From' gets `ok' once this member has them.
-spec unite_with(term(), #cuckoo_filter{}, #member{}) -> #member{}.
unite_with(From, Filter, #member{foreign = Foreign} = Member) ->
    Member#member{foreign = Foreign ++ [{From, Filter}]}.

%% Unites into the copy that was received, so that a union that does not fit leaves the filter in use as it was.
-spec unite(#cuckoo_filter{}, cuckoo_filter_log:log(), peer | {foreign, term()}, #member{}) -> #member{}.
unite(
    #cuckoo_filter{ref = Target} = Filter,
    History,
    For,
    #member{replica = #replica{filter = #cuckoo_filter{ref = Ref}}} = Before
) ->
    {Id, Member} = cuckoo_filter_state:next_id(Before),
    Work = fun() ->
        {ok, Own, _} = ?IN_TURN(copy_as(Ref, Ref)),
        case cuckoo_filter_wait:holding(Own, cuckoo_filter_nif:unite(Target, Own)) of
            ok ->
                cuckoo_filter_nif:set_label(Target, cuckoo_filter_nif:label(Own)),
                {ok, {Filter, History}};
            Error ->
                Error
        end
    end,
    emit({work, Id, Work}, Member#member{transfer = {union, Id, For}}).

-spec united(pos_integer(), {ok, {#cuckoo_filter{}, cuckoo_filter_log:log()}} | {error, term()}, #member{}) ->
    #member{}.
united(Id, Result, #member{transfer = {union, Id, For}} = Before) ->
    Member = emit(collect, Before#member{transfer = none}),
    case {For, finish_union(Result, Member)} of
        {peer, {ok, United}} -> cuckoo_filter_state:report(united, United);
        {peer, {error, Reason}} -> fail(Reason, Member);
        {{foreign, From}, {ok, United}} -> emit({reply, From, ok}, United);
        {{foreign, From}, Error} -> emit({reply, From, Error}, Member)
    end.

-spec finish_union({ok, tuple()} | {error, term()}, #member{}) -> {ok, #member{}} | {error, term()}.
finish_union({ok, {#cuckoo_filter{ref = Ref} = Filter, Theirs}}, #member{replica = #replica{log = Log}} = Member) ->
    case cuckoo_filter_replica:read_label(cuckoo_filter_nif:label(Ref)) of
        {Own, _, _} ->
            History = cuckoo_filter_log:unite(cuckoo_filter_log:up_to(Own, Log), Theirs),
            mark(rebase(Filter, History, Member));
        unknown ->
            {error, outdated}
    end;
finish_union(Error, _) ->
    Error.

-spec mark({ok, #member{}} | {error, term()}) -> {ok, #member{}} | {error, term()}.
mark({ok, #member{replica = #replica{extras = own} = Replica} = Member}) ->
    mark({ok, Member#member{replica = Replica#replica{extras = shared}}});
mark({ok, #member{replica = Shared} = Member}) ->
    {ok, Member#member{replica = cuckoo_filter_replica:mark(Shared)}};
mark(Error) ->
    Error.

%%% Time and loss

%% Adds the time that an answer spent on its way to the ages in it, so that a pause revives no element.
-spec with_delay(cuckoo_filter_protocol:message(), non_neg_integer(), #member{}) -> cuckoo_filter_protocol:message().
with_delay({replay, Id, Writes}, Delay, #member{transfer = {fetch, Id, _, Asked}} = Member) ->
    {replay, Id, cuckoo_filter_log:shift(Writes, -sure_delay(Delay, Asked, Member))};
with_delay({offer, Id, Export, LogSize, Size, Age}, Delay, #member{transfer = #copy{asked = Asked}} = Member) ->
    {offer, Id, Export, LogSize, Size, Age + sure_delay(Delay, Asked, Member)};
with_delay(Message, _, _) ->
    Message.

%% The part of a delay that is certain. Too large a figure would expire elements early, and the peer's clock may
%% have drifted or stood still.
-spec sure_delay(non_neg_integer(), Asked :: integer(), #member{}) -> non_neg_integer().
sure_delay(Delay, Asked, #member{now = Now, config = #{tolerance := Tolerance}}) ->
    max(min(Delay, Now - Asked) - Tolerance, 0).

-spec lost(pid(), #member{}) -> #member{}.
lost(Pid, #member{transfer = #copy{donor = Pid}} = Member) ->
    cuckoo_filter_state:end_episode({error, no_copy}, cuckoo_filter_copy:abandon(Member));
lost(Pid, #member{transfer = {fetch, _, Pid, _}} = Member) ->
    Member#member{transfer = none};
lost(_, Member) ->
    Member.

-spec tick(#member{}) -> #member{}.
tick(#member{transfer = {fetch, _, Pid, Asked}, now = Now, peers = Peers, pace = Pace} = Member) ->
    case Now - Asked >= cuckoo_filter_state:timeout(Member) of
        true ->
            put_peer((map_get(Pid, Peers))#peer{is_worth_asking = false}, Member#member{
                transfer = none, pace = cuckoo_filter_pace:slowest(Pace)
            });
        false ->
            Member
    end;
tick(#member{transfer = #copy{}} = Member) ->
    or_fail(cuckoo_filter_copy:tick(Member));
%% Tries again the writes that did not fit. After a failure there may be room by now, and an origin that has not
%% acknowledged its write may have missed the refusal.
tick(#member{transfer = none, failure = Failure} = Member) ->
    IsFinal = lists:any(fun(Peer) -> has_what_does_not_fit(Peer, Member) end, partners(Member)),
    case may_try(Member) andalso (Failure =/= none orelse not IsFinal) of
        true -> Member#member{blocked = #{}};
        false -> Member
    end;
tick(Member) ->
    Member.

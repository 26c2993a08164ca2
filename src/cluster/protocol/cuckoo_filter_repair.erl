%% How a member gets the writes that it lacks. It does one thing at a time, and picks the cheapest way that works.
%%
%% - `replay': a peer's log has them, and it fetches them from there.
%% - `source': no log has them, or they do not fit. The replica then needs its source (`cuckoo_filter_refill').
%% - `copy': it has no source. It takes a peer's copy byte for byte, and replays its own log over that.
%%   So an old snapshot undoes no delete, and the copy of a full filter always fits.
%% - `union': its own log does not reach back to that copy either. It adds its elements to the copy, and
%%   makes a mark so that all others take the result. Only here can deleted elements return. Only the
%%   first of the members unites, since several unions at once would each call for another.
-module(cuckoo_filter_repair).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([new/1, handle/4, replayed/6, heard/2, avoid/2, block/2, unblock/1, activity/1, is_idle/1]).

-export_type([repair/0, event/0]).

%% The weight of the writes in one replay. Applying more would hold up the member's own writes.
-define(LARGEST_FETCH, (2 bsl 20)).
%% Larger than the number of any write.
-define(ALL, (1 bsl 59 - 1)).

-record(repair, {
    config :: cuckoo_filter_message:config(),
    last_id = 0 :: non_neg_integer(),
    transfer = none :: none | {fetch, pid()} | {copy, cuckoo_filter_copy:copy()} | union,
    %% When it last asked for a replay, and for how much.
    asked = 0 :: integer(),
    pace :: cuckoo_filter_pace:pace(),
    %% For each origin, its write that found no room.
    blocked = #{} :: cuckoo_filter_vector:vector(),
    %% The peers whose last replay brought nothing. They are asked again after their next heartbeat.
    unhelpful = [] :: [pid()]
}).

-opaque repair() :: #repair{}.
-type event() ::
    advance
    | tick
    | {message, pid(), cuckoo_filter_message:message(), Delay :: non_neg_integer()}
    | {lost, pid()}
    | {united, Id :: pos_integer(), Result :: term()}.
-type context() :: #{
    now := integer(),
    peers := [partner()],
    partners := [partner()],
    needed := cuckoo_filter_vector:vector(),
    %% Whether the filter began empty, and has had nothing but writes.
    is_fresh := boolean(),
    %% Whether a clear is waiting for a save.
    is_held := boolean(),
    %% Whether the replica needs its source, and the fill has not begun.
    is_waiting_for_source := boolean(),
    has_failed := boolean(),
    %% The member waits after a failure. It also waits for a peer that it has met but not yet heard, whose log may
    %% reach further back.
    may_try := boolean(),
    _ => _
}.
-type result() :: {cuckoo_filter_message:effects(), replica(), repair()}.
-type partner() :: cuckoo_filter_peers:partner().
-type replica() :: cuckoo_filter_replica:replica().

-spec new(cuckoo_filter_message:config()) -> repair().
new(#{least_piece := Least} = Config) ->
    #repair{config = Config, pace = cuckoo_filter_pace:new(Least, ?LARGEST_FETCH)}.

-spec activity(repair()) -> cuckoo_filter_message:activity().
activity(#repair{transfer = none}) -> peers;
activity(#repair{transfer = {fetch, Pid}}) -> {replay, Pid};
activity(#repair{transfer = {copy, Copy}}) -> cuckoo_filter_copy:activity(Copy);
activity(#repair{transfer = union}) -> union.

-spec is_idle(repair()) -> boolean().
is_idle(#repair{transfer = Transfer, blocked = Blocked, unhelpful = Unhelpful}) ->
    Transfer =:= none andalso map_size(Blocked) =:= 0 andalso Unhelpful =:= [].

%% Call this after a peer's heartbeat.
-spec heard(pid(), repair()) -> repair().
heard(Pid, #repair{unhelpful = Unhelpful} = Repair) -> Repair#repair{unhelpful = Unhelpful -- [Pid]}.

%% Call this after a replay that has brought nothing.
-spec avoid(pid(), repair()) -> repair().
avoid(Pid, #repair{unhelpful = Unhelpful} = Repair) -> Repair#repair{unhelpful = [Pid | Unhelpful]}.

-spec block(#write{}, repair()) -> repair().
block(#write{origin = Origin, number = Number}, #repair{blocked = Blocked} = Repair) ->
    Repair#repair{blocked = Blocked#{Origin => Number}}.

-spec unblock(repair()) -> repair().
unblock(Repair) -> Repair#repair{blocked = #{}}.

-spec handle(event(), context(), replica(), repair()) -> result().
handle(advance, Context, Replica, Repair) ->
    advance(Context, Replica, Repair);
handle(tick, #{now := Now}, Replica, #repair{transfer = {fetch, Pid}, config = #{timeout := Timeout}} = Repair) when
    Now - Repair#repair.asked >= Timeout
->
    {[], Replica, avoid(Pid, Repair#repair{transfer = none})};
handle(tick, #{now := Now} = Context, Replica, #repair{transfer = {copy, Copy}} = Repair) ->
    go_on(cuckoo_filter_copy:tick(Now, map_get(heard, donor(Copy, Context)), Copy), Replica, Repair);
%% Tries again the writes that did not fit. After a failure there may be room by now, and an origin that has not
%% acknowledged its write may have missed the refusal.
handle(tick, #{may_try := true, has_failed := HasFailed} = Context, Replica, #repair{transfer = none} = Repair) ->
    case HasFailed orelse with_what_does_not_fit(Context, Repair) =:= [] of
        true -> {[], Replica, unblock(Repair)};
        false -> {[], Replica, Repair}
    end;
handle({message, Pid, Message, Delay}, #{now := Now}, Replica, #repair{transfer = {copy, Copy}} = Repair) ->
    Sure = fun(Asked) -> sure_delay(Delay, Now - Asked, Repair) end,
    go_on(
        cuckoo_filter_copy:message({Pid, Message}, Sure, Now, cuckoo_filter_replica:filter(Replica), Copy),
        Replica,
        Repair
    );
handle({lost, Pid}, _, Replica, Before) ->
    Repair = heard(Pid, Before),
    case activity(Repair) of
        {replay, Pid} -> {[], Replica, Repair#repair{transfer = none}};
        {copy, Pid, _, _} -> {[collect, episode({ends, {error, no_copy}})], Replica, Repair#repair{transfer = none}};
        _ -> {[], Replica, Repair}
    end;
handle({united, Id, Result}, #{now := Now}, Replica, #repair{last_id = Id, transfer = union} = Before) ->
    Repair = Before#repair{transfer = none},
    case finish_union(Result, Now, Replica) of
        {ok, Blind, United} ->
            {[collect, {signal, {rebased, Blind}}, {report, united}], cuckoo_filter_replica:mark(United), Repair};
        {error, Reason} ->
            {[collect, episode({fails, Reason})], Replica, Repair}
    end;
handle(_, _, Replica, Repair) ->
    {[], Replica, Repair}.

-spec episode(cuckoo_filter_episode:step()) -> {signal, cuckoo_filter_message:signal()}.
episode(Step) -> {signal, {episode, Step}}.

%% The part of an answer's delay that is certain. It is added to the ages in the answer, so that a pause revives no
%% element. Too large a figure would expire elements early, and the peer's clock may have drifted or stood still.
-spec sure_delay(non_neg_integer(), SinceAsked :: integer(), repair()) -> non_neg_integer().
sure_delay(Delay, Elapsed, #repair{config = #{tolerance := Tolerance}}) ->
    max(min(Delay, Elapsed) - Tolerance, 0).

%%% Choosing a way

-spec advance(context(), replica(), repair()) -> result().
advance(#{now := Now} = Context, Replica, #repair{transfer = {copy, Copy}} = Repair) ->
    case cuckoo_filter_copy:activity(Copy) of
        {copy, _, Size, Size} ->
            use_copy(
                cuckoo_filter_replica:is_free(Replica) andalso cuckoo_filter_copy:finish(Now, Copy),
                Context,
                Replica,
                Repair
            );
        _ ->
            {[], Replica, Repair}
    end;
advance(#{is_held := IsHeld}, Replica, #repair{transfer = Transfer} = Repair) when IsHeld; Transfer =/= none ->
    {[], Replica, Repair};
advance(#{is_waiting_for_source := true}, Replica, Repair) ->
    {[], Replica, Repair};
advance(Context, Replica, #repair{blocked = Blocked} = Repair) ->
    Vector = cuckoo_filter_replica:vector(Replica),
    Still = maps:filter(fun(Origin, Number) -> Number > cuckoo_filter_vector:get(Origin, Vector) end, Blocked),
    choose(Context, Replica, Repair#repair{blocked = Still}).

%% A third member's write that is not acknowledged yet does not count as beyond a log, because it is most likely on
%% its way here.
-spec choose(context(), replica(), repair()) -> result().
choose(#{partners := Partners, may_try := MayTry} = Context, Replica, #repair{blocked = Blocked} = Repair) ->
    Vector = cuckoo_filter_replica:vector(Replica),
    %% The member asks for nothing more from an origin whose next write did not fit.
    Wanted = maps:merge(Vector, maps:map(fun(_, _) -> ?ALL end, Blocked)),
    Logs = [
        Pid
     || #{pid := Pid, floor := Floor, vector := Theirs} <- Partners,
        not lists:member(Pid, Repair#repair.unhelpful),
        cuckoo_filter_vector:covers(Vector, Floor) andalso not cuckoo_filter_vector:covers(Wanted, Theirs)
    ],
    Forced = with_what_does_not_fit(Context, Repair) ++ with_unlogged(Context, Replica),
    Beyond = [
        Partner
     || #{origin := Origin, floor := Floor, acked := Acked} = Partner <- Partners,
        not cuckoo_filter_vector:covers(Vector, cuckoo_filter_vector:meet(Floor, Acked#{Origin => ?ALL}))
    ],
    case {Logs, Forced ++ Beyond, MayTry andalso {ok, cuckoo_filter_replica:has_source(Replica)}} of
        {[Pid | _], _, _} when Forced =:= []; not MayTry -> fetch(Pid, Wanted, map_get(now, Context), Replica, Repair);
        {_, [_ | _], {ok, true}} ->
            {[], cuckoo_filter_replica:lack(Replica), Repair};
        {_, [_ | _] = Donors, {ok, false}} ->
            choose_donor([D || #{can_donate := true} = D <- Donors], Context, Replica, Repair);
        {[], [], {ok, true}} ->
            {[], make_up_for_the_lost(Context, Replica), Repair};
        _ ->
            {[], Replica, Repair}
    end.

%% It needs its source for writes that were acknowledged by members which are gone, and that no peer has.
-spec make_up_for_the_lost(context(), replica()) -> replica().
make_up_for_the_lost(#{partners := Partners, needed := Needed}, Replica) ->
    Available = lists:foldl(fun cuckoo_filter_vector:join/2, cuckoo_filter_replica:vector(Replica), [
        Vector
     || #{vector := Vector} <- Partners
    ]),
    case cuckoo_filter_vector:covers(Available, Needed) of
        true -> Replica;
        false -> cuckoo_filter_replica:lack(Replica)
    end.

%% The partners that have the final form of a write that did not fit here. Until a write is acknowledged, its origin
%% may still send it again without the hashes that did not fit.
-spec with_what_does_not_fit(context(), repair()) -> [partner()].
with_what_does_not_fit(#{partners := Partners}, #repair{blocked = Blocked}) ->
    HasFinal = fun(#{acked := Acked, vector := Vector}) ->
        Final = maps:merge(
            Vector, maps:from_list([{O, cuckoo_filter_vector:get(O, Acked)} || #{origin := O} <- Partners])
        ),
        lists:any(fun({Origin, Number}) -> cuckoo_filter_vector:get(Origin, Final) >= Number end, maps:to_list(Blocked))
    end,
    [Partner || map_size(Blocked) > 0, Partner <- Partners, HasFinal(Partner)].

%% No log has what a source put in, so a fresh member takes a copy of that. A rebuilt filter may lack elements that the
%% others have, so it counts only if there is no other.
-spec with_unlogged(context(), replica()) -> [partner()].
with_unlogged(#{partners := Partners, is_fresh := IsFresh}, Replica) ->
    [
        Partner
     || IsFresh andalso not cuckoo_filter_replica:has_source(Replica),
        #{has_extras := true} = Partner <- Partners,
        not is_rebuilt(Partner) orelse lists:all(fun is_rebuilt/1, Partners)
    ].

%%% Replays

%% After a pause or an unanswered request it starts slowly again, because the link may have become worse.
-spec fetch(pid(), cuckoo_filter_vector:vector(), integer(), replica(), repair()) -> result().
fetch(Pid, Wanted, Now, Replica, #repair{last_id = Last, config = #{timeout := Timeout}} = Repair) ->
    Pace =
        case Now - Repair#repair.asked >= Timeout of
            true -> cuckoo_filter_pace:slowest(Repair#repair.pace);
            false -> Repair#repair.pace
        end,
    Effects = [episode(fetches), {send, Pid, {fetch, Last + 1, Wanted, cuckoo_filter_pace:bytes(Pace)}}],
    {Effects, Replica, Repair#repair{last_id = Last + 1, transfer = {fetch, Pid}, asked = Now, pace = Pace}}.

%% Returns the writes with their times on this node's clock, if they are the ones that it is waiting for.
-spec replayed(pid(), pos_integer(), [#write{}], Delay :: non_neg_integer(), integer(), repair()) ->
    {[#write{}], repair()} | unasked.
replayed(Pid, Id, Writes, Delay, Now, #repair{last_id = Id, transfer = {fetch, Pid}, asked = Asked} = Repair) ->
    Weight = lists:sum(lists:map(fun cuckoo_filter_log:weight/1, Writes)),
    Aged = cuckoo_filter_log:shift(Writes, Now - sure_delay(Delay, Now - Asked, Repair)),
    {Aged, Repair#repair{transfer = none, pace = cuckoo_filter_pace:answered(Weight, Now - Asked, Repair#repair.pace)}};
replayed(_, _, _, _, _, _) ->
    unasked.

%%% Whole copies

%% Prefers a donor whose copy can simply replace this one, then one that no rebuild has changed, and then one that
%% is not catching up itself.
-spec choose_donor([partner()], context(), replica(), repair()) -> result().
choose_donor([], _, Replica, Repair) ->
    {[], Replica, Repair};
choose_donor(Donors, #{now := Now} = Context, Replica, #repair{last_id = Last, config = Config} = Repair) ->
    Ranked = [
        {can_replace(Vector, Donor, Replica), not is_rebuilt(Donor), Progress =:= current, Heard, Donor}
     || #{shape := Shape, vector := Vector, progress := Progress, heard := Heard} = Donor <- Donors,
        cuckoo_filter_shape:in_common(cuckoo_filter_replica:shape(Replica), Shape) =:= copies
    ],
    Start = fun(How, #{pid := Pid}) ->
        {ok, Effects, Copy} = cuckoo_filter_copy:start(Last + 1, Pid, Now, Config),
        {[episode({takes, How}) | Effects], Replica, Repair#repair{last_id = Last + 1, transfer = {copy, Copy}}}
    end,
    case {Ranked =/= [] andalso lists:max(Ranked), may_unite(Context, Replica)} of
        {false, _} -> {[episode({fails, incompatible})], Replica, Repair};
        {{true, _, _, _, Donor}, _} -> Start(copy, Donor);
        {{false, _, _, _, Donor}, true} -> Start(union, Donor);
        {_, false} -> {[], Replica, Repair}
    end.

%% Whether a copy with this vector, and this member's log, have all that this member has. A rebuild may have left
%% out elements whose writes the donor still counts.
-spec can_replace(cuckoo_filter_vector:vector(), Donor :: partner(), replica()) -> boolean().
can_replace(Vector, Donor, Replica) ->
    not is_rebuilt(Donor) andalso cuckoo_filter_vector:covers(Vector, cuckoo_filter_replica:floor(Replica)).

-spec is_rebuilt(partner()) -> boolean().
is_rebuilt(Partner) -> map_get(is_rebuilt, Partner).

%% If an earlier member also needs this one's copy, that member makes the union and this one takes the result.
-spec may_unite(context(), replica()) -> boolean().
may_unite(#{partners := Partners}, Replica) ->
    WillUnite = fun(#{origin := Origin, vector := Vector, shape := Shape}) ->
        Origin < cuckoo_filter_replica:origin(Replica) andalso
            not cuckoo_filter_vector:covers(Vector, cuckoo_filter_replica:floor(Replica)) andalso
            cuckoo_filter_shape:in_common(Shape, cuckoo_filter_replica:shape(Replica)) =:= copies
    end,
    not lists:any(WillUnite, Partners).

-spec donor(cuckoo_filter_copy:copy(), context()) -> partner().
donor(Copy, #{peers := Peers}) ->
    hd([Peer || #{pid := Pid} = Peer <- Peers, Pid =:= element(2, cuckoo_filter_copy:activity(Copy))]).

-spec go_on({ok, [cuckoo_filter_message:effect()], cuckoo_filter_copy:copy()} | {error, term()}, replica(), repair()) ->
    result().
go_on({ok, Effects, Copy}, Replica, Repair) ->
    {Effects, Replica, Repair#repair{transfer = {copy, Copy}}};
go_on({error, Reason}, Replica, #repair{transfer = {copy, Copy}} = Repair) ->
    {cuckoo_filter_copy:abandon(Copy) ++ [episode({fails, Reason})], Replica, Repair#repair{transfer = none}}.

%% It gets `false' while a save has the filter.
-spec use_copy(
    {ok, #cuckoo_filter{}, cuckoo_filter_log:log()} | {error, term()} | false, context(), replica(), repair()
) -> result().
use_copy(false, _, Replica, Repair) ->
    {[{signal, nudge}], Replica, Repair};
use_copy({error, _} = Error, _, Replica, Repair) ->
    go_on(Error, Replica, Repair);
use_copy({ok, Filter, History}, #{now := Now} = Context, Replica, #repair{transfer = {copy, Copy}} = Repair) ->
    Donor = donor(Copy, Context),
    Vector = cuckoo_filter_vector:translate(
        cuckoo_filter_log:vector(History),
        cuckoo_filter_log:folds(History),
        cuckoo_filter_log:folds(cuckoo_filter_replica:log(Replica))
    ),
    HasUnlogged = cuckoo_filter_replica:has_unlogged(Replica) orelse map_get(has_extras, Donor),
    %% The donor may have made that snapshot earlier, for another member.
    IsOfUse =
        map_get(is_fresh, Context) orelse
            not cuckoo_filter_vector:covers(cuckoo_filter_replica:vector(Replica), Vector),
    case IsOfUse andalso {can_replace(Vector, Donor, Replica), may_unite(Context, Replica)} of
        {true, _} ->
            case cuckoo_filter_replica:rebase(Filter, History, HasUnlogged, Now, Replica) of
                {ok, Blind, Rebased} ->
                    Signals = [episode({takes, copy}), {signal, {rebased, Blind}}],
                    {cuckoo_filter_copy:abandon(Copy) ++ Signals, Rebased, Repair#repair{transfer = none}};
                Error ->
                    go_on(Error, Replica, Repair)
            end;
        {false, true} ->
            {Work, _, Uniting} = unite(Filter, {History, HasUnlogged}, Replica, Repair),
            {cuckoo_filter_copy:abandon(Copy) ++ [episode({takes, union}) | Work], Replica, Uniting};
        _ ->
            go_on({error, outdated}, Replica, Repair)
    end.

%%% Unions

%% Unites into the copy that was received, so that a union that does not fit leaves the filter in use as it was.
-spec unite(#cuckoo_filter{}, {cuckoo_filter_log:log(), HasUnlogged :: boolean()}, replica(), repair()) -> result().
unite(#cuckoo_filter{ref = Target} = Filter, History, Replica, #repair{last_id = Last} = Repair) ->
    #cuckoo_filter{ref = Ref} = cuckoo_filter_replica:filter(Replica),
    Work = fun() ->
        {ok, Own, _} = ?IN_TURN(copy_as(Ref, Ref)),
        case cuckoo_filter_wait:holding(Own, cuckoo_filter_nif:unite(Target, Own)) of
            ok -> {ok, {Filter, cuckoo_filter_label:read(cuckoo_filter_nif:label(Own)), History}};
            Error -> Error
        end
    end,
    {[{work, {union, Last + 1}, Work}], Replica, Repair#repair{last_id = Last + 1, transfer = union}}.

-spec finish_union({ok, tuple()} | {error, term()}, integer(), replica()) ->
    {ok, [#write{}], replica()} | {error, term()}.
finish_union({ok, {Filter, {Then, _, _}, {Theirs, HasUnlogged}}}, Now, Replica) ->
    History = cuckoo_filter_log:unite(cuckoo_filter_log:up_to(Then, cuckoo_filter_replica:log(Replica)), Theirs),
    cuckoo_filter_replica:rebase(Filter, History, HasUnlogged, Now, Replica);
finish_union({ok, {_, unknown, _}}, _, _) ->
    {error, outdated};
finish_union(Error, _, _) ->
    Error.

%% When a member calls its source, and what it does with the writes that arrive meanwhile.
%%
%% A row is committed before its key is added. So a fill has every add that was made before it began,
%% and stands in for a copy: the member counts all the writes that it had heard of by then. The fill
%% goes into a second filter. Later adds go into both, and later deletes are repeated at the end.
%%
%% A member that is lost without a shutdown may have committed rows that nobody heard of. Those who
%% knew it *suspect* that, and when they next meet a member they make a `refresh' write that names it.
%% It may only be cut off, and commit more. So they name it once more when they meet a VM that may be its replacement.
%% Each member that gets the write waits a timeout for the lost one to return, and then takes its turn.
%% Until it has filled, it has a *debt*: the members that it has met since the loss do not count for its callers.
-module(cuckoo_filter_refill).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([advance/1, done/3, demand_now/1, demands/2, lost/2, refresh/2, fill_for/2, meet/2, status/1]).

-export_type([status/0, demand/0]).

-import(cuckoo_filter_state, [emit/2, vector/1, partners/1, said/2]).

%% A member waits no longer than this for its turn, and a caller's refresh replaces a fill of this age.
-define(LONGEST_WAIT, 60000).

-type status() :: no_source | {idle | wanted | running, Filled :: cuckoo_filter_vector:vector(), ok | {error, term()}}.

%% A reason to fill: a lost VM, or a caller's refresh.
-type demand() :: {Lost :: non_neg_integer() | asked, Since :: integer()}.

-spec status(#member{}) -> status().
status(#member{filled = {Vector, Result}, replica = #replica{fill = Fill}} = Member) ->
    case cuckoo_filter_state:has_source(Member) of
        false -> no_source;
        true when Fill =/= none -> {running, Vector, Result};
        true when Member#member.demands =/= [], Member#member.failure =:= none -> {wanted, Vector, Result};
        true -> {idle, Vector, Result}
    end.

%%% Reasons to fill

%% Call this when the member lacks writes that no log can give it.
-spec demand_now(#member{}) -> #member{}.
demand_now(#member{replica = #replica{fill = none} = Replica} = Member) ->
    Member#member{replica = cuckoo_filter_replica:label(Replica#replica{need = missing})};
demand_now(Member) ->
    Member.

%% Returns the member's reasons to fill, with those that these refresh writes add.
-spec demands([binary()], #member{}) -> [demand()].
demands(Refreshes, #member{demands = Demands, now = Now} = Member) ->
    Causes = fun
        (<<>>) -> [asked];
        (Lost) -> cuckoo_filter_replica:unpack(Lost)
    end,
    New = [{Cause, Now} || Lost <- Refreshes, cuckoo_filter_state:has_source(Member), Cause <- Causes(Lost)],
    lists:ukeysort(1, Demands ++ New).

-spec lost(#peer{}, #member{}) -> #member{}.
lost(#peer{said = #{vm := Vm, seniority := {false, _}}, is_apart = false}, #member{suspects = Suspects} = Member) ->
    case cuckoo_filter_state:has_source(Member) of
        true -> Member#member{suspects = lists:usort([Vm | Suspects])};
        false -> Member
    end;
lost(#peer{}, Member) ->
    Member.

%% Call this on meeting a member. It returns the lost VMs that a refresh must name, packed for that.
-spec meet(#peer{}, #member{}) -> {binary(), #member{}}.
meet(_, #member{replica = #replica{filter = #cuckoo_filter{cluster = united}}} = Member) ->
    {<<>>, Member};
meet(#peer{said = #{vm := Met}}, #member{suspects = Suspects, named = Named, debts = Debts} = Before) ->
    Missing = missing(Before) -- [Met | present(Before)],
    Unreplaced = [Vm || Vm <- Missing, lists:member(Vm, Suspects), lists:member(Met, maps:get(Vm, Debts, []))],
    Lost = Missing -- [Vm || Vm <- Named, lists:member(Vm, Unreplaced)],
    Member = Before#member{suspects = Unreplaced, named = Unreplaced},
    case lists:member(?NO_VM, Suspects) of
        true -> {cuckoo_filter_replica:pack(Lost), demand_now(Member)};
        false -> {cuckoo_filter_replica:pack(Lost), Member}
    end.

%% The VMs that are lost or silent.
-spec missing(#member{}) -> [non_neg_integer()].
missing(#member{suspects = Suspects} = Member) ->
    Peers = cuckoo_filter_state:peers(Member),
    lists:usort([Vm || #peer{is_silent = true, said = #{vm := Vm, seniority := {false, _}}} <- Peers] ++ Suspects).

%% A debt begins when a VM goes missing, or a refresh names it. It ends when that VM returns, or with the fill.
-spec note_debts(#member{}) -> #member{}.
note_debts(#member{debts = Debts, demands = Demands, replica = #replica{fill = Fill}, suspects = Suspects} = Member) ->
    Paying = [Demand || Fill =/= none, Demand <- Fill#fill.demands],
    Owed = lists:usort(missing(Member) ++ [Vm || {Vm, _} <- Demands ++ Paying, Vm =/= asked]) -- present(Member),
    Known = Suspects ++ [Vm || #peer{said = #{vm := Vm}} <- cuckoo_filter_state:peers(Member)],
    Member#member{debts = maps:merge(maps:from_keys(Owed -- [?NO_VM], Known), maps:with(Owed, Debts))}.

-spec present(#member{}) -> [non_neg_integer()].
present(#member{config = #{vm := Own}} = Member) ->
    [Own | [said(vm, Peer) || Peer <- partners(Member)]].

%% Call this after the member's own refresh write. `From' is answered when every member in step has filled.
-spec refresh(term(), #member{}) -> #member{}.
refresh(From, #member{refreshing = Refreshing} = Member) ->
    Own = maps:with([cuckoo_filter_state:origin(Member)], vector(Member)),
    Member#member{refreshing = [{From, Own, {after_fill, Member#member.last_id}} | Refreshing]}.

%% Fills to get writes that were missed from members of version 0.3. `From' is answered after the fill.
-spec fill_for(term(), #member{}) -> #member{}.
fill_for(From, #member{refreshing = Refreshing, demands = Demands, now = Now} = Member) ->
    Caller = {From, local, {after_fill, Member#member.last_id}},
    Member#member{refreshing = [Caller | Refreshing], demands = lists:ukeysort(1, [{asked, Now} | Demands])}.

%%% Filling

-spec advance(#member{}) -> #member{}.
advance(#member{replica = #replica{filter = #cuckoo_filter{cluster = united}}} = Member) ->
    Member;
advance(Member) ->
    note_debts(answer(step(drop_returned(Member)))).

-spec drop_returned(#member{}) -> #member{}.
drop_returned(#member{demands = Demands} = Member) ->
    Present = present(Member),
    Member#member{demands = [Demand || {Vm, _} = Demand <- Demands, not lists:member(Vm, Present)]}.

-spec step(#member{}) -> #member{}.
step(#member{replica = #replica{fill = #fill{id = Id, is_void = true}}} = Member) ->
    step(finish(ok, emit({cancel, Id}, Member)));
step(#member{replica = #replica{fill = #fill{id = Id, began = Began} = Fill} = Replica, demands = Demands} = Member) ->
    case lists:keyfind(asked, 1, Demands) of
        {asked, Since} when Since - Began >= ?LONGEST_WAIT ->
            Unmet = lists:ukeysort(1, Demands ++ Fill#fill.demands),
            step(emit({cancel, Id}, Member#member{replica = Replica#replica{fill = none}, demands = Unmet}));
        _ ->
            Member
    end;
step(#member{replica = #replica{need = refresh} = Replica, demands = []} = Member) ->
    Member#member{replica = cuckoo_filter_replica:label(Replica#replica{need = none})};
step(#member{replica = #replica{need = none}, demands = []} = Member) ->
    Member;
step(Member) ->
    case is_due(Member) of
        true -> start(Member);
        false -> Member
    end.

-spec is_due(#member{}) -> boolean().
is_due(#member{replica = #replica{need = Need}, demands = Demands, failure = Failure, now = Now} = Member) ->
    IsAsked = lists:keymember(asked, 1, Demands),
    IsResting = Failure =/= none andalso Now < element(2, Failure) andalso not IsAsked,
    IsEarly = is_early(Member) orelse (Member#member.released =:= meeting andalso not IsAsked),
    not IsResting andalso not IsEarly andalso (Need =:= missing orelse IsAsked orelse is_its_turn(Member)).

%% A starting member waits until its peers have heard it. One fill then covers their writes, and any refresh
%% that they make on meeting it.
-spec is_early(#member{}) -> boolean().
is_early(#member{phase = Phase, phase_began = Began, now = Now} = Member) ->
    IsUnheard = lists:any(fun(Peer) -> not said(accepts, Peer) end, partners(Member)),
    cuckoo_filter_state:is_meeting(Member) orelse
        (IsUnheard andalso Phase =:= joining andalso Now - Began < cuckoo_filter_state:timeout(Member)).

-spec is_its_turn(#member{}) -> boolean().
is_its_turn(#member{demands = Demands, now = Now} = Member) ->
    Waited = Now - lists:min([Since || {_, Since} <- Demands]),
    IsAhead = fun(Peer) ->
        case said(fill, Peer) of
            {running, _, _} -> true;
            {wanted, _, _} -> said(origin, Peer) < cuckoo_filter_state:origin(Member);
            _ -> false
        end
    end,
    Waited >= cuckoo_filter_state:timeout(Member) andalso
        (Waited >= ?LONGEST_WAIT orelse not lists:any(IsAhead, partners(Member))).

-spec start(#member{}) -> #member{}.
start(#member{replica = #replica{need = none} = Replica} = Member) ->
    start(Member#member{replica = Replica#replica{need = refresh}});
start(#member{replica = #replica{log = Log, need = Need} = Replica, demands = Demands, now = Now} = Before) ->
    {Id, Member} = cuckoo_filter_state:next_id(Before),
    case target(Member) of
        {ok, Target} ->
            Heard = [Member#member.needed | [said(vector, Peer) || Peer <- partners(Member)]],
            Raised =
                case Need of
                    missing -> lists:foldl(fun cuckoo_filter_log:raise/2, Log, Heard);
                    refresh -> Log
                end,
            Vector = cuckoo_filter_log:vector(Raised),
            Fill = #fill{id = Id, target = Target, began = Now, demands = Demands, vector = Vector},
            Filling = Replica#replica{log = Raised, fill = Fill},
            Started = Member#member{replica = cuckoo_filter_replica:label(Filling), demands = [], blocked = #{}},
            case Need =:= missing andalso not Member#member.is_fresh of
                true -> emit({fill, Id, Target}, cuckoo_filter_state:begin_episode(source, Started));
                false -> emit({fill, Id, Target}, Started)
            end;
        {error, Reason} ->
            cuckoo_filter_state:fail(Reason, Member#member{demands = after_failure(Demands, Now)})
    end.

%% A caller's refresh would be tried again at once, so it gives way to a demand that waits for the pause.
-spec after_failure([demand()], Began :: integer()) -> [demand()].
after_failure(Unmet, Began) ->
    lists:ukeysort(1, [{?NO_VM, Began} | lists:keydelete(asked, 1, Unmet)]).

%% A new filter has nothing that the fill must replace, and needs no second one.
-spec target(#member{}) -> {ok, #cuckoo_filter{}} | {error, term()}.
target(#member{is_fresh = true, replica = #replica{filter = Filter}}) ->
    {ok, Filter#cuckoo_filter{name = undefined, cluster = false}};
target(#member{replica = Replica}) ->
    cuckoo_filter_replica:blank(Replica).

%% Call this when the source has returned.
-spec done(pos_integer(), term(), #member{}) -> #member{}.
done(Id, Returned, #member{replica = #replica{fill = #fill{id = Id, is_void = false} = Fill} = Replica} = Member) ->
    #fill{target = Target, deleted = Deleted, mirrored = Mirrored} = Fill,
    case cuckoo_filter_fill:verdict(Returned, Target, fun() -> Mirrored end) of
        returned_a_list ->
            done(Id, ok, cuckoo_filter_state:report(returned_a_list, Member));
        ok ->
            _ = cuckoo_filter_batch:of_hashes(delete, Target, maps:keys(Deleted)),
            report_undone(Fill, finish(cuckoo_filter_replica:take_over(Target, Replica), Member));
        Error ->
            finish(Error, Member)
    end;
done(_, _, Member) ->
    Member.

-spec report_undone(#fill{}, #member{}) -> #member{}.
report_undone(#fill{blind = Blind}, #member{replica = Replica} = Member) ->
    case lists:flatmap(fun(Write) -> cuckoo_filter_replica:contained(Write, Replica) end, Blind) of
        [] -> Member;
        _ -> cuckoo_filter_state:report(deletes_undone, Member)
    end.

-spec finish(ok | {error, term()}, #member{}) -> #member{}.
finish(Result, #member{replica = #replica{fill = Fill, need = Need} = Replica} = Before) ->
    #member{now = Now, is_fresh = IsFresh} = Before,
    #fill{id = Id, began = Began, vector = Vector} = Fill,
    Note = fun
        ({From, Write, {after_fill, Earlier}}) when Earlier < Id -> {From, Write, Result};
        (Caller) -> Caller
    end,
    Refreshing = lists:map(Note, Before#member.refreshing),
    Member = emit(collect, Before#member{
        replica = Replica#replica{fill = none}, filled = {Vector, Result}, refreshing = Refreshing
    }),
    case Result of
        ok ->
            Left =
                if
                    Member#member.demands =:= [] -> none;
                    true -> refresh
                end,
            Filled = cuckoo_filter_replica:label(Replica#replica{fill = none, need = Left, extras = shared}),
            Paid = [Vm || {Vm, _} <- Fill#fill.demands, not lists:keymember(Vm, 1, Member#member.demands)],
            Debts = maps:without(Paid, Member#member.debts),
            report(Need, IsFresh, Now - Began, ok, Member#member{
                replica = Filled, is_fresh = false, failure = none, progressed = Now, debts = Debts
            });
        {error, Reason} when IsFresh, Member#member.phase =:= joining ->
            Error =
                case Reason of
                    {source_failed, _} -> Result;
                    _ -> {error, {source_failed, Reason}}
                end,
            emit({joined, Error}, report(Need, IsFresh, Now - Began, Error, Member#member{phase = stopped}));
        {error, Reason} ->
            Unmet = after_failure(Fill#fill.demands, Began),
            Again = Member#member{demands = lists:ukeysort(1, Unmet ++ Member#member.demands)},
            cuckoo_filter_state:fail(Reason, report(Need, IsFresh, Now - Began, Result, Again))
    end.

%% A fill that catches up is reported when its episode ends.
-spec report(refresh | missing, boolean(), integer(), ok | {error, term()}, #member{}) -> #member{}.
report(_, true, Duration, Result, Member) ->
    cuckoo_filter_state:report({filled, fill, Duration, Result}, Member);
report(refresh, _, Duration, Result, Member) ->
    cuckoo_filter_state:report({filled, rebuild, Duration, Result}, Member);
report(missing, _, _, _, Member) ->
    Member.

%% Answers the callers for whom this member has filled, and every member in step too.
-spec answer(#member{}) -> #member{}.
answer(#member{refreshing = Refreshing} = Member) ->
    Answer = fun({From, Write, Own} = Caller, Each) ->
        Awaited = [Peer || #peer{awaited = Since} = Peer <- partners(Member), Since =/= false],
        Results = [Own | [theirs(Write, said(fill, Peer)) || Peer <- Awaited]],
        case {lists:keymember(after_fill, 1, Results), [Error || {error, _} = Error <- Results]} of
            {true, _} -> Each#member{refreshing = [Caller | Each#member.refreshing]};
            {false, Errors} -> emit({reply, From, hd(Errors ++ [ok])}, Each)
        end
    end,
    lists:foldl(Answer, Member#member{refreshing = []}, Refreshing).

-spec theirs(cuckoo_filter_vector:vector() | local, status()) -> ok | {error, term()} | {after_fill, 0}.
theirs(Write, Status) when Write =:= local; Status =:= no_source ->
    ok;
theirs(Write, {_, Filled, Result}) ->
    case cuckoo_filter_vector:covers(Filled, Write) of
        true -> Result;
        false -> {after_fill, 0}
    end.

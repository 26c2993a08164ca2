%% When a member calls its source.
%%
%% A row is committed before its key is added. So a fill has every add that was made before it began, and stands in for
%% a copy: the member counts all the writes that it had heard of by then. `cuckoo_filter_mirror' has the later ones.
%%
%% A member that is lost without a shutdown may have committed rows that nobody heard of. So the members that knew it
%% make a `refresh' write that names it, when they next meet a member. It may only be cut off, and commit more, so they
%% name it once more when they meet a VM that may be its replacement. After such a write the members wait a timeout for
%% the lost one to return, and then reload from the source one at a time. Until a member has reloaded, the members that
%% it has met since the loss do not count for its callers. `cuckoo_filter_attendance' deals with a node that no member
%% ever knew.
-module(cuckoo_filter_refill).

-include("../../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([new/4, handle/4, status/2, uncounted/2, vouches_for/1, has_source/1, is_filling/1, will_fill/1, is_idle/1]).

-export_type([refill/0, event/0, status/0]).

%% In a refresh, this stands for a lost VM that can never return.
-define(NO_VM, 0).
%% A member waits no longer than this for its turn, and a caller's refresh replaces a fill of this age.
-define(LONGEST_WAIT, 60000).

%% It has the reasons that it meets, and the member's vector when the source was called.
-record(fill, {began :: integer(), demands :: [demand()], vector :: vector()}).

-record(refill, {
    config :: cuckoo_filter_message:config(),
    %% The lost VMs, and those of them that a refresh has named already.
    suspects = [] :: [vm()],
    named = [] :: [vm()],
    %% For each lost VM since whose loss it has not reloaded, the VMs that it knew before the loss.
    losses = #{} :: #{vm() => [vm()]},
    attendance :: cuckoo_filter_attendance:attendance(),
    demands = [] :: [demand()],
    last_id = 0 :: non_neg_integer(),
    fill = none :: #fill{} | none,
    filled = {#{}, ok} :: {vector(), ok | {error, term()}},
    %% The callers of a refresh, each with its write and the result of this member's fill, if that has ended.
    callers = [] :: [{From :: term(), Write :: vector(), {after_fill, non_neg_integer()} | ok | {error, term()}}]
}).

-opaque refill() :: #refill{} | no_source.
-type event() ::
    advance
    | {lost | met, cuckoo_filter_heartbeat:heartbeat()}
    %% A refresh write has been applied.
    | {refreshed, Lost :: binary()}
    %% `From' is answered when this member has filled. With a write, the partners that have it must have filled too.
    | {await, From :: term(), Write :: vector()}
    %% A caller has asked whether it is ready for so many members.
    | {doubted, pos_integer()}
    | {done, Id :: pos_integer(), cuckoo_filter_fill:outcome()}.
-type context() :: #{
    now := integer(),
    peers := [cuckoo_filter_peers:partner()],
    partners := [cuckoo_filter_peers:partner()],
    needed := vector(),
    is_fresh := boolean(),
    seniority := cuckoo_filter_lifecycle:seniority(),
    %% Whether the pause after a failure is over.
    may_retry := boolean(),
    %% Whether it is still meeting peers. One fill should cover them all.
    is_early := boolean(),
    _ => _
}.
-type status() :: no_source | {idle | wanted | running, Filled :: vector(), ok | {error, term()}}.
%% A reason to fill: a lost VM, or a caller's refresh.
-type demand() :: {Lost :: vm() | asked, Since :: integer()}.
-type result() :: {cuckoo_filter_message:effects(), replica(), refill()}.
-type replica() :: cuckoo_filter_replica:replica().
-type vector() :: cuckoo_filter_vector:vector().
-type vm() :: non_neg_integer().

%% If nothing is known of the filter's contents, the member asks all members to fill when it meets the first.
-spec new(cuckoo_filter_message:config(), known | unknown, replica(), Now :: integer()) -> refill().
new(#{has_owner := false}, _, _, _) ->
    no_source;
new(#{timeout := Timeout} = Config, Knowledge, Replica, Now) ->
    Attendance = cuckoo_filter_attendance:new(maps:get(vouches_for, Config, infinity), Timeout, Now),
    Refill = #refill{config = Config, attendance = Attendance, suspects = [?NO_VM || Knowledge =:= unknown]},
    case cuckoo_filter_replica:has_source(Replica) andalso cuckoo_filter_replica:need(Replica) of
        false -> no_source;
        none -> Refill#refill{filled = {cuckoo_filter_replica:vector(Replica), ok}};
        refresh -> Refill#refill{demands = [{?NO_VM, Now}], losses = #{?NO_VM => []}};
        missing -> Refill
    end.

-spec status(HasFailed :: boolean(), refill()) -> status().
status(_, no_source) -> no_source;
status(_, #refill{fill = #fill{}, filled = {Vector, Result}}) -> {running, Vector, Result};
status(false, #refill{demands = [_ | _], filled = {Vector, Result}}) -> {wanted, Vector, Result};
status(_, #refill{filled = {Vector, Result}}) -> {idle, Vector, Result}.

%% The peers that it has met since a loss for which it has not yet filled.
-spec uncounted([cuckoo_filter_peers:partner()], refill()) -> [pid()].
uncounted(_, no_source) ->
    [];
uncounted(Peers, #refill{losses = Losses}) ->
    lists:usort([Pid || Known <- maps:values(Losses), #{pid := Pid, vm := Vm} <- Peers, not lists:member(Vm, Known)]).

-spec vouches_for(refill()) -> pos_integer() | infinity.
vouches_for(no_source) -> infinity;
vouches_for(#refill{attendance = Attendance}) -> cuckoo_filter_attendance:vouches_for(Attendance).

-spec has_source(refill()) -> boolean().
has_source(Refill) -> Refill =/= no_source.

-spec is_filling(refill()) -> boolean().
is_filling(Refill) -> Refill =/= no_source andalso Refill#refill.fill =/= none.

-spec will_fill(refill()) -> boolean().
will_fill(Refill) -> is_filling(Refill) orelse (Refill =/= no_source andalso Refill#refill.demands =/= []).

-spec is_idle(refill()) -> boolean().
is_idle(Refill) -> Refill =:= no_source orelse Refill#refill.demands ++ Refill#refill.callers =:= [].

%% Call this only if there is a source.
-spec handle(event(), context(), replica(), refill()) -> result().
handle(advance, Context, Replica, #refill{demands = Demands} = Before) ->
    Present = present(Context, Before),
    Open = Before#refill{
        demands = [Demand || {Vm, _} = Demand <- Demands, not lists:member(Vm, Present)],
        attendance = cuckoo_filter_attendance:note(
            lists:usort(Present), map_get(now, Context), Before#refill.attendance
        )
    },
    {Effects, Changed, Stepped} = step(Context, Replica, Open),
    {Answers, Refill} = answer(Context, Stepped),
    {Effects ++ Answers, Changed, note_losses(Context, Refill)};
handle({lost, #{vm := Vm, seniority := {false, _}}}, _, Replica, #refill{suspects = Suspects} = Refill) ->
    {[], Replica, Refill#refill{suspects = lists:usort([Vm | Suspects])}};
handle({met, #{vm := Vm, seniority := {Rank, _}}}, Context, Replica, Refill) when Rank =/= unowned ->
    meet(Vm, Context, Replica, Refill);
handle({refreshed, <<>>}, #{now := Now}, Replica, Refill) ->
    {[], Replica, demand([{asked, Now}], Refill)};
handle({refreshed, Lost}, #{now := Now}, Replica, Refill) ->
    {[], Replica, demand([{Vm, Now} || <<Vm:64>> <= Lost], Refill)};
handle({doubted, Members}, #{now := Now}, Replica, #refill{config = #{timeout := Timeout}} = Refill) ->
    IsDue = Members > vouches_for(Refill) andalso not will_fill(Refill),
    {[], Replica, demand([{?NO_VM, Now - Timeout} || IsDue], Refill)};
handle({await, From, Write}, _, Replica, #refill{callers = Callers, last_id = Last} = Refill) ->
    {[], Replica, Refill#refill{callers = [{From, Write, {after_fill, Last}} | Callers]}};
handle({done, Id, Outcome}, Context, Replica, #refill{last_id = Id, fill = #fill{}} = Refill) ->
    {Result, First, Taken} = cuckoo_filter_replica:finish_fill(Outcome, Replica),
    {Effects, Filled, Finished} = finish(Result, Context, Taken, Refill),
    {First ++ Effects, Filled, Finished};
handle(_, _, Replica, Refill) ->
    {[], Replica, Refill}.

%%% Reasons to fill

-spec demand([demand()], refill()) -> refill().
demand(New, #refill{demands = Demands} = Refill) ->
    Refill#refill{demands = lists:ukeysort(1, Demands ++ New)}.

%% The refresh comes before the heartbeat that answers the peer, so a first fill there makes up for it.
-spec meet(vm(), context(), replica(), refill()) -> result().
meet(Met, Context, Replica, #refill{suspects = Suspects, named = Named, losses = Losses} = Refill) ->
    Missing = missing(Context, Refill) -- present(Context, Refill),
    Unreplaced = [Vm || Vm <- Missing, lists:member(Vm, Suspects), lists:member(Met, maps:get(Vm, Losses, []))],
    Lost = Missing -- [Vm || Vm <- Named, lists:member(Vm, Unreplaced)],
    Effects = [{signal, {refresh, cuckoo_filter_hashes:pack(Lost)}} || Lost =/= []],
    case lists:member(?NO_VM, Suspects) of
        true ->
            {Effects, cuckoo_filter_replica:lack(Replica), Refill#refill{suspects = Unreplaced, named = Unreplaced}};
        false ->
            {Effects, Replica, Refill#refill{suspects = Unreplaced, named = Unreplaced}}
    end.

%% The VMs that are lost or silent.
-spec missing(context(), refill()) -> [vm()].
missing(#{peers := Peers}, #refill{suspects = Suspects}) ->
    lists:usort([Vm || #{is_silent := true, vm := Vm, seniority := {false, _}} <- Peers] ++ Suspects).

%% A VM whose owner has crashed is not back while it has only a stand-in.
-spec present(context(), refill()) -> [vm()].
present(#{partners := Partners}, #refill{config = #{vm := Own}}) ->
    [Own | [Vm || #{vm := Vm} = Partner <- Partners, not cuckoo_filter_peers:is_stand_in(Partner)]].

%% A loss is noted when a VM goes missing, or a refresh names it. It is forgotten when that VM returns, or after the
%% fill.
-spec note_losses(context(), refill()) -> refill().
note_losses(#{peers := Peers} = Context, #refill{losses = Losses, demands = Demands, fill = Fill} = Refill) ->
    Named = [Vm || {Vm, _} <- Demands ++ [Demand || Fill =/= none, Demand <- Fill#fill.demands], Vm =/= asked],
    Lost = lists:usort(missing(Context, Refill) ++ Named) -- present(Context, Refill),
    Known = Refill#refill.suspects ++ [Vm || #{vm := Vm} <- Peers],
    Refill#refill{losses = maps:merge(maps:from_keys(Lost -- [?NO_VM], Known), maps:with(Lost, Losses))}.

%%% Filling

-spec step(context(), replica(), refill()) -> result().
step(Context, Replica, #refill{fill = #fill{began = Began} = Fill, last_id = Id, demands = Demands} = Refill) ->
    Cancel = fun({Effects, Changed, Next}, Then) ->
        {More, Last, Stepped} = step(Then, Changed, Next),
        {[{cancel, {fill, Id}} | Effects ++ More], Last, Stepped}
    end,
    Again = fun(Then) ->
        Unmet = demand(Fill#fill.demands, Refill#refill{fill = none}),
        Cancel({[], cuckoo_filter_replica:end_fill(failed, Replica), Unmet}, Then)
    end,
    IsMissing = cuckoo_filter_replica:need(Replica) =:= missing,
    case {cuckoo_filter_replica:is_fill_void(Replica), lists:keyfind(asked, 1, Demands)} of
        %% A clear is no substitute for a fill that the member has yet to be ready with.
        {true, _} when IsMissing -> Again(Context#{may_retry := true, is_early := false});
        {true, _} -> Cancel(finish(ok, Context, Replica, Refill), Context#{is_fresh := false, may_retry := true});
        {_, {asked, Since}} when Since - Began >= ?LONGEST_WAIT -> Again(Context);
        _ -> {[], Replica, Refill}
    end;
step(Context, Replica, #refill{demands = Demands} = Refill) ->
    case cuckoo_filter_replica:need(Replica) of
        refresh when Demands =:= [] -> {[], cuckoo_filter_replica:set_need(none, Replica), Refill};
        none when Demands =:= [] -> {[], Replica, Refill};
        Need -> start(is_due(Need, Context, Replica, Refill) andalso target(Context, Replica), Context, Replica, Refill)
    end.

-spec is_due(cuckoo_filter_label:need(), context(), replica(), refill()) -> boolean().
is_due(Need, #{is_early := IsEarly, may_retry := MayRetry} = Context, Replica, Refill) ->
    IsAsked = lists:keymember(asked, 1, Refill#refill.demands),
    IsWanted = Need =:= missing orelse is_its_turn(Context, Replica, Refill),
    not IsEarly andalso (IsAsked orelse (MayRetry andalso IsWanted)).

-spec is_its_turn(context(), replica(), refill()) -> boolean().
is_its_turn(#{now := Now, partners := Partners}, Replica, #refill{demands = Demands, config = #{timeout := Timeout}}) ->
    Waited = Now - lists:min([Since || {_, Since} <- Demands]),
    IsAhead = fun
        (#{fill := {running, _, _}}) -> true;
        (#{fill := {wanted, _, _}, origin := Origin}) -> Origin < cuckoo_filter_replica:origin(Replica);
        (#{}) -> false
    end,
    Waited >= Timeout andalso (Waited >= ?LONGEST_WAIT orelse not lists:any(IsAhead, Partners)).

%% A fresh filter has nothing that the fill must replace, and needs no second one.
-spec target(context(), replica()) -> {ok, #cuckoo_filter{}} | {error, term()}.
target(#{is_fresh := true}, Replica) ->
    Filter = cuckoo_filter_replica:filter(Replica),
    {ok, Filter#cuckoo_filter{name = undefined, cluster = false, is_filled = true}};
target(#{is_fresh := false}, Replica) ->
    cuckoo_filter_replica:successor(Replica).

-spec start({ok, #cuckoo_filter{}} | {error, term()} | false, context(), replica(), refill()) -> result().
start(false, _, Replica, Refill) ->
    {[], Replica, Refill};
start({error, Reason}, #{now := Now}, Replica, #refill{demands = Demands} = Refill) ->
    {[{signal, {episode, {fails, Reason}}}], Replica, after_failure(Demands, Now, Refill#refill{demands = []})};
start({ok, Target}, #{now := Now, partners := Partners} = Context, Before, #refill{last_id = Last} = Refill) ->
    {Signals, Replica} =
        case cuckoo_filter_replica:need(Before) of
            missing ->
                Heard = [map_get(needed, Context) | [Vector || #{vector := Vector} <- Partners]],
                {
                    [{signal, {episode, {takes, source}}} || not map_get(is_fresh, Context)],
                    cuckoo_filter_replica:raise(Heard, Before)
                };
            _ ->
                {[], cuckoo_filter_replica:set_need(refresh, Before)}
        end,
    Fill = #fill{began = Now, demands = Refill#refill.demands, vector = cuckoo_filter_replica:vector(Replica)},
    Began = [{report, {began, Work}} || Work <- work(Context, Replica)],
    Undone = [{report, deletes_undone} || map_get(is_fresh, Context), may_keep_deleted(Last, Before, Replica)],
    Effects = Signals ++ Began ++ Undone ++ [{signal, unblock}, {fill, {fill, Last + 1}, Target}],
    {Effects, cuckoo_filter_replica:begin_fill(Target, Replica), Refill#refill{
        last_id = Last + 1, fill = Fill, demands = []
    }}.

%% A fill in place keeps what an earlier attempt or another member has added. The writes that the member has just
%% counted, and not applied, may have deleted that.
-spec may_keep_deleted(Attempts :: non_neg_integer(), Before :: replica(), replica()) -> boolean().
may_keep_deleted(Attempts, Before, Replica) ->
    Had = cuckoo_filter_replica:vector(Before),
    (Attempts > 0 orelse maps:remove(cuckoo_filter_replica:origin(Before), Had) =/= #{}) andalso
        Had =/= cuckoo_filter_replica:vector(Replica) andalso
        cuckoo_filter_nif:size((cuckoo_filter_replica:filter(Before))#cuckoo_filter.ref) > 0.

%% A caller's refresh would be tried again at once, so it gives way to a demand that waits for the pause.
-spec after_failure(Unmet :: [demand()], Began :: integer(), refill()) -> refill().
after_failure(Unmet, Began, #refill{demands = Later} = Refill) ->
    demand(Later, Refill#refill{demands = [{?NO_VM, Began} | lists:keydelete(asked, 1, Unmet)]}).

%% What the events call a fill. One that catches up is reported when its episode ends.
-spec work(context(), replica()) -> [fill | rebuild].
work(#{is_fresh := true}, _) -> [fill];
work(#{is_fresh := false}, Replica) -> [rebuild || cuckoo_filter_replica:need(Replica) =:= refresh].

-spec finish(ok | {error, term()}, context(), replica(), refill()) -> result().
finish(Result, #{now := Now, is_fresh := IsFresh} = Context, Replica, Before) ->
    #refill{last_id = Id, demands = Later} = Before,
    #fill{began = Began, demands = Demands, vector = Vector} = Before#refill.fill,
    Note = fun
        ({From, Write, {after_fill, Earlier}}) when Earlier < Id -> {From, Write, Result};
        (Caller) -> Caller
    end,
    Refill = Before#refill{fill = none, filled = {Vector, Result}, callers = lists:map(Note, Before#refill.callers)},
    Report = fun(What) ->
        [
            collect,
            {report, {source, What}}
            | [{report, {filled, Work, Now - Began, What}} || Work <- work(Context, Replica)]
        ]
    end,
    case Result of
        ok ->
            Signals = [{signal, Signal} || Signal <- [not_fresh, progressed, {episode, succeeds}]],
            Met = [Vm || {Vm, _} <- Demands, not lists:keymember(Vm, 1, Later)],
            Filled = cuckoo_filter_replica:end_fill({ok, Later =/= []}, Replica),
            {Report(ok) ++ Signals, Filled, Refill#refill{
                losses = maps:without(Met, Refill#refill.losses),
                attendance = cuckoo_filter_attendance:filled(Began, Refill#refill.attendance)
            }};
        {error, Reason} when IsFresh, element(1, map_get(seniority, Context)) =:= true ->
            Error = cuckoo_filter_fill:start_error(Reason),
            {Report(Error) ++ [{signal, {stop, Error}}], cuckoo_filter_replica:end_fill(failed, Replica), Refill};
        {error, Reason} ->
            %% A filter that is full cannot be filled in place again.
            Spoiled = [{signal, not_fresh} || IsFresh, Reason =:= not_enough_space],
            Effects = Report(Result) ++ Spoiled ++ [{signal, {episode, {fails, Reason}}}],
            {Effects, cuckoo_filter_replica:end_fill(failed, Replica), after_failure(Demands, Began, Refill)}
    end.

%% Answers the callers for whom this member has filled, and every partner that it awaits too.
-spec answer(context(), refill()) -> {[cuckoo_filter_message:effect()], refill()}.
answer(#{partners := Partners}, #refill{callers = Callers} = Refill) ->
    Judge = fun({From, Write, Own} = Caller) ->
        Results = [Own | [theirs(Write, Status) || #{is_awaited := true, fill := Status} <- Partners]],
        case lists:keymember(after_fill, 1, Results) of
            true -> {waits, Caller};
            false -> {reply, From, hd([Error || {error, _} = Error <- Results] ++ [ok])}
        end
    end,
    Verdicts = lists:map(Judge, Callers),
    {[Reply || {reply, _, _} = Reply <- Verdicts], Refill#refill{callers = [Caller || {waits, Caller} <- Verdicts]}}.

-spec theirs(vector(), status()) -> ok | {error, term()} | {after_fill, 0}.
theirs(Write, Status) when Write =:= #{}; Status =:= no_source ->
    ok;
theirs(Write, {_, Filled, Result}) ->
    case cuckoo_filter_vector:covers(Filled, Write) of
        true -> Result;
        false -> {after_fill, 0}
    end.

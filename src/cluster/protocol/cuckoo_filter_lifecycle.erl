%% A member's start and its shutdown. It has a phase:
%%
%% - `joining': it looks for members and catches up. A new filter has no name yet, unless the owner does not wait.
%% - `joined': the filter has its name. The start waits until the others count the member as in step.
%% - `serving'.
%% - `leaving': it waits until a peer has caught up, as long as that is making progress. If none has, it also tries
%%   to reach the peers that it has lost.
%% - `closing': it takes no more writes, and waits until a peer has the last ones.
%% - `stopped': a peer has everything, or the start has failed.
%% - `left': no peer has everything. The member goes on numbering writes until its owner has saved them.
%%
%% A *stand-in* is a member without an owner, which makes its node's writes while no owner runs. Its VM may exit at any
%% moment. So it is never ready and calls no source, and the others do not count it, hand over to it, or miss it.
-module(cuckoo_filter_lifecycle).

-include("../../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([new/3, note/3, advance/2, phase/1, context/4, seniority/1]).
-export([has_owner/1, has_caught_up/1, is_fresh/1, is_settled/1, may_be_ready/1, takes_writes/2]).

-export_type([lifecycle/0, note/0, seniority/0]).

-record(lifecycle, {
    config :: cuckoo_filter_message:config(),
    phase = joining :: phase(),
    began :: integer(),
    progressed :: integer(),
    %% Whether the filter began empty, and has had nothing but writes: no snapshot, copy or fill.
    is_fresh :: boolean(),
    has_caught_up = false :: boolean(),
    unanswered = 1 :: non_neg_integer(),
    %% In a shutdown: whether it may connect to the nodes of lost peers, or since when it is trying to.
    reach = never :: never | may | {since, integer()}
}).

-opaque lifecycle() :: #lifecycle{}.
-type phase() :: joining | joined | serving | leaving | closing | stopped | left.
%% Orders the members by their start. `true' is for one that is joining with a filter that nobody uses yet, and
%% `unowned' for a stand-in. Both are later than any other.
-type seniority() :: {boolean() | unowned, Born :: cuckoo_filter_vector:origin()}.
-type note() :: progressed | not_fresh | stop | {leave, boolean()} | {unanswered, non_neg_integer()}.
-type context() :: #{
    now := integer(),
    progress := cuckoo_filter_peers:progress(),
    partners := [cuckoo_filter_peers:partner()],
    pids := [pid()],
    lost := [pid()],
    is_meeting := boolean(),
    has_heard_all := boolean(),
    failure := none | {error, term()},
    does_not_fit := boolean(),
    origin := cuckoo_filter_vector:origin(),
    vector := cuckoo_filter_vector:vector(),
    acked := cuckoo_filter_vector:vector(),
    is_writing := boolean(),
    is_donating := boolean(),
    _ => _
}.
-type result() :: {cuckoo_filter_message:effects(), lifecycle()}.

-spec new(cuckoo_filter_message:config(), IsFresh :: boolean(), integer()) -> lifecycle().
new(Config, IsFresh, Now) ->
    #lifecycle{config = Config, began = Now, progressed = Now, is_fresh = IsFresh}.

-spec phase(lifecycle()) -> phase().
phase(#lifecycle{phase = Phase}) -> Phase.

%% Whether `advance/2' has nothing to do.
-spec is_settled(lifecycle()) -> boolean().
is_settled(#lifecycle{phase = Phase} = Lifecycle) -> Phase =:= serving andalso has_caught_up(Lifecycle).

-spec has_owner(lifecycle()) -> boolean().
has_owner(#lifecycle{config = #{has_owner := HasOwner}}) -> HasOwner.

-spec has_caught_up(lifecycle()) -> boolean().
has_caught_up(#lifecycle{has_caught_up = HasCaughtUp}) -> HasCaughtUp.

-spec is_fresh(lifecycle()) -> boolean().
is_fresh(#lifecycle{is_fresh = IsFresh}) -> IsFresh.

-spec seniority(lifecycle()) -> seniority().
seniority(#lifecycle{config = #{has_owner := false, born := Born}}) ->
    {unowned, Born};
seniority(#lifecycle{phase = Phase, config = #{born := Born, is_named := IsNamed}}) ->
    {Phase =:= joining andalso not IsNamed, Born}.

-spec may_be_ready(lifecycle()) -> boolean().
may_be_ready(#lifecycle{phase = Phase} = Lifecycle) ->
    lists:member(Phase, [joined, serving, leaving]) andalso has_caught_up(Lifecycle).

%% A stand-in first gives itself half a timeout to catch up, and as long to get in step. Otherwise its adds would reach
%% no other member before they return, and its deletes would not have seen the latest adds.
-spec takes_writes(Now :: integer(), lifecycle()) -> boolean().
takes_writes(Now, #lifecycle{phase = Phase, began = Began, config = #{has_owner := false, timeout := Timeout}}) ->
    Phase =:= serving orelse Now - Began >= Timeout div 2;
takes_writes(_, #lifecycle{}) ->
    true.

%% What the other parts need to know of it. A starting member waits a timeout for the connected nodes to answer. It
%% waits as long to be heard before it calls its source, so that one fill covers any refresh that meeting it causes.
-spec context(integer(), IsMeetingAPeer :: boolean(), [cuckoo_filter_peers:partner()], lifecycle()) -> map().
context(Now, IsMeetingAPeer, Partners, #lifecycle{phase = Phase, config = Config} = Lifecycle) ->
    IsStarting = Phase =:= joining andalso Now - Lifecycle#lifecycle.began < map_get(timeout, Config),
    IsMeeting = IsMeetingAPeer orelse (IsStarting andalso Lifecycle#lifecycle.unanswered > 0),
    #{
        is_joining => Phase =:= joining,
        is_fresh => is_fresh(Lifecycle),
        is_meeting => IsMeeting,
        is_early => IsMeeting orelse (IsStarting andalso [Pid || #{pid := Pid, accepts := false} <- Partners] =/= []),
        seniority => seniority(Lifecycle)
    }.

-spec note(note(), integer(), lifecycle()) -> lifecycle().
note(progressed, Now, Lifecycle) -> Lifecycle#lifecycle{progressed = Now};
note(not_fresh, _, Lifecycle) -> Lifecycle#lifecycle{is_fresh = false};
note(stop, Now, Lifecycle) -> enter(stopped, Now, Lifecycle);
note({leave, true}, Now, Lifecycle) -> note({leave, false}, Now, Lifecycle#lifecycle{reach = may});
note({leave, false}, Now, Lifecycle) -> enter(leaving, Now, Lifecycle#lifecycle{progressed = Now});
note({unanswered, Count}, _, Lifecycle) -> Lifecycle#lifecycle{unanswered = Count}.

-spec enter(phase(), integer(), lifecycle()) -> lifecycle().
enter(Phase, Now, Lifecycle) ->
    Lifecycle#lifecycle{phase = Phase, began = Now}.

%% The work of any member counts as progress, unless that member has found that the writes which it lacks do not fit.
-spec advance(context(), lifecycle()) -> result().
advance(#{now := Now, partners := Partners} = Context, Before) ->
    Lifecycle = Before#lifecycle{has_caught_up = has_caught_up(Before) orelse catches_up(Context, Before)},
    case [Member || #{progress := working, does_not_fit := false} = Member <- [Context | Partners]] of
        [_ | _] -> step(Context, note(progressed, Now, Lifecycle));
        [] -> step(Context, Lifecycle)
    end.

%% A member has caught up when it has all that some other member has, or knows that there is no other member.
-spec catches_up(context(), lifecycle()) -> boolean().
catches_up(#{progress := current, is_meeting := false, partners := Partners} = Context, Lifecycle) ->
    HasHeardAll = Lifecycle#lifecycle.unanswered =:= 0 andalso map_get(has_heard_all, Context),
    HasHeardAll orelse [Pid || #{pid := Pid, seniority := {false, _}} <- Partners] =/= [];
catches_up(_, _) ->
    false.

-spec step(context(), lifecycle()) -> result().
step(
    #{now := Now, progress := Progress} = Context,
    #lifecycle{phase = joining, config = #{timeout := Timeout}} = Lifecycle
) ->
    HasGivenUp =
        Progress =:= stuck andalso (has_failed(Context) orelse Now - Lifecycle#lifecycle.progressed >= 2 * Timeout),
    case not map_get(is_meeting, Context) andalso (Progress =:= current orelse HasGivenUp) of
        true ->
            {Effects, Joined} = step(Context, enter(joined, Now, Lifecycle)),
            {[{signal, publish} | Effects], Joined};
        false ->
            {[{signal, nudge}], Lifecycle}
    end;
step(
    #{now := Now, progress := Progress} = Context,
    #lifecycle{phase = joined, config = #{timeout := Timeout}} = Lifecycle
) ->
    IsSettled = fun(#{progress := Theirs, is_in_step := Agrees, keeps_step := KeepsStep}) ->
        Theirs =:= stuck orelse (Agrees andalso KeepsStep andalso Progress =:= current)
    end,
    HasGivenUp = Progress =:= stuck orelse Now - Lifecycle#lifecycle.began >= Timeout,
    case HasGivenUp orelse lists:all(IsSettled, map_get(partners, Context)) of
        true -> {[{joined, ok}], enter(serving, Now, Lifecycle)};
        false -> {[{signal, nudge}], Lifecycle}
    end;
step(#{partners := Partners, vector := Vector} = Context, #lifecycle{phase = Phase} = Lifecycle) when
    Phase =:= leaving; Phase =:= closing
->
    %% Writes wait for such a peer, so it will have the last ones too.
    Acked = cuckoo_filter_vector:meet(map_get(acked, Context), Vector),
    case [Partner || #{is_awaited := true} = Partner <- Partners, has_all(Partner, Acked, Context)] of
        [_ | _] -> close(Context, Lifecycle#lifecycle{phase = closing});
        [] -> reach(Context, Lifecycle#lifecycle{phase = leaving})
    end;
step(_, Lifecycle) ->
    {[], Lifecycle}.

%% `outdated' and `no_copy' do not count, because another donor or a newer snapshot may work at once.
-spec has_failed(context()) -> boolean().
has_failed(#{failure := {error, Reason}}) -> Reason =/= outdated andalso Reason =/= no_copy;
has_failed(#{partners := Partners}) -> lists:any(fun(#{does_not_fit := IsFull}) -> IsFull end, Partners).

-spec has_all(cuckoo_filter_peers:partner(), cuckoo_filter_vector:vector(), context()) -> boolean().
has_all(#{progress := Progress, vector := Theirs, confirmed := Confirmed}, Vector, #{origin := Own}) ->
    Progress =:= current andalso
        cuckoo_filter_vector:covers(cuckoo_filter_vector:join(Theirs, #{Own => Confirmed}), Vector).

%% Something may have disconnected this node although the others still run, as libcluster does in a deploy.
-spec reach(context(), lifecycle()) -> result().
reach(#{now := Now, lost := [_ | _] = Lost, vector := Vector}, #lifecycle{reach = may} = Lifecycle) when
    Vector =/= #{}
->
    {[{reach, Lost}, {signal, nudge}], Lifecycle#lifecycle{reach = {since, Now}, progressed = Now}};
reach(Context, Lifecycle) ->
    wait_or_give_up(Context, Lifecycle).

%% Says goodbye only if a peer has everything. Without a goodbye, members with a source count this one as lost,
%% and rebuild to get what it alone had.
-spec close(context(), lifecycle()) -> result().
close(#{now := Now, partners := Partners, vector := Vector, is_writing := IsWriting} = Context, Lifecycle) ->
    case not IsWriting andalso lists:any(fun(Partner) -> has_all(Partner, Vector, Context) end, Partners) of
        true ->
            {
                [{send, Pid, goodbye} || Pid <- map_get(pids, Context)] ++ [{left, handed_over}],
                enter(stopped, Now, Lifecycle)
            };
        false ->
            wait_or_give_up(Context, Lifecycle)
    end.

-spec wait_or_give_up(context(), lifecycle()) -> result().
wait_or_give_up(
    #{now := Now, is_donating := IsDonating} = Context, #lifecycle{config = Config, reach = Reach} = Lifecycle
) ->
    #{timeout := Timeout, patience := Patience} = Config,
    IsReaching = is_tuple(Reach) andalso Now - element(2, Reach) < Timeout,
    IsAlone = map_get(partners, Context) =:= [] andalso not IsDonating andalso not map_get(is_meeting, Context),
    Waited = Now - Lifecycle#lifecycle.progressed,
    case
        not IsReaching andalso (IsAlone orelse Waited >= Patience orelse (Waited >= 2 * Timeout andalso not IsDonating))
    of
        true -> {[{left, alone}], enter(left, Now, Lifecycle)};
        false -> {[{signal, nudge}], Lifecycle}
    end.

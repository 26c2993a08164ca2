%% Whether a member has caught up and is ready, and which peers count for its callers. It only reads the other parts.
-module(cuckoo_filter_readiness).

-include("../../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([progress/1, standing/2, is_up_to_date/1]).

-export_type([parts/0, standing/0, status/0]).

%% The parts of `cuckoo_filter_protocol', each under the name of its module.
-type parts() :: #{atom() => term()}.
-type standing() :: #{
    is_ready := boolean(),
    %% The member lacks acknowledged writes, and no peer has them.
    is_stranded := boolean(),
    peers := #{pid() => status()},
    stand_ins := [pid()],
    %% Peers that do not count for callers even if they are in step.
    uncounted := [pid()],
    %% It is not ready for more members than this until it has called its source, and it may be about to.
    vouches_for := pos_integer() | infinity,
    will_fill := boolean(),
    %% Whether an `add_new' must add a key that it finds.
    repeats_adds := boolean()
}.
%% For a peer that is in step, how it and this member last caught up.
-type status() ::
    {in_step, Theirs :: cuckoo_filter_episode:how() | none, Own :: cuckoo_filter_episode:how() | none}
    | {apart, IsEarlier :: boolean(), cuckoo_filter:owner_error()}
    | cuckoo_filter_peers:status().

-spec progress(parts()) -> cuckoo_filter_peers:progress().
progress(#{replica := Replica, repair := Repair, refill := Refill, inbox := Inbox} = Parts) ->
    Activity = cuckoo_filter_repair:activity(Repair),
    NeedsSource = cuckoo_filter_replica:need(Replica) =:= missing,
    {IsFilling, IsHeld} = {cuckoo_filter_refill:is_filling(Refill), cuckoo_filter_inbox:is_held(Inbox)},
    HasAll = cuckoo_filter_peers:is_covered(cuckoo_filter_replica:vector(Replica), map_get(peers, Parts)),
    HasFailed = cuckoo_filter_episode:failure(map_get(episode, Parts)) =/= none,
    if
        Activity =:= union; element(1, Activity) =:= copy; NeedsSource, IsFilling -> working;
        NeedsSource -> stuck;
        %% Writers wait for a member whose save holds up their clear, so it stays in step.
        HasAll -> current;
        IsHeld -> stuck;
        element(1, Activity) =:= replay, not HasFailed -> behind;
        true -> stuck
    end.

-spec standing(cuckoo_filter_peers:progress(), parts()) -> standing().
standing(Progress, #{replica := Replica, peers := Peers, mismatch := Mismatch, episode := Episode} = Parts) ->
    Heard = cuckoo_filter_peers:all(Peers),
    Explain = fun(#{pid := Pid, how := How} = Peer, Sum) ->
        case Sum of
            #{Pid := in_step} -> Sum#{Pid := {in_step, How, cuckoo_filter_episode:how(Episode)}};
            #{Pid := apart} -> Sum#{Pid := cuckoo_filter_mismatch:status(Peer, Replica, Mismatch)};
            #{} -> Sum
        end
    end,
    Refill = map_get(refill, Parts),
    StandIns = [Pid || #{pid := Pid} = Peer <- Heard, cuckoo_filter_peers:is_stand_in(Peer)],
    #{
        is_ready => cuckoo_filter_lifecycle:has_owner(map_get(lifecycle, Parts)) andalso is_up_to_date(Parts),
        is_stranded => Progress =:= current andalso not has_all_acknowledged(Parts),
        peers => lists:foldl(Explain, cuckoo_filter_peers:statuses(Progress, Peers), Heard),
        stand_ins => StandIns,
        uncounted => StandIns ++ cuckoo_filter_refill:uncounted(Heard, Refill),
        vouches_for => cuckoo_filter_refill:vouches_for(Refill),
        will_fill => cuckoo_filter_refill:will_fill(Refill),
        repeats_adds => repeats_adds(Heard, Replica, Refill)
    }.

%% The key may be left from a deleted row, and a fill on any member may have begun before its new row was committed. In
%% a window an add also makes its key live longer, so there it is repeated only while a fill is known of.
-spec repeats_adds([cuckoo_filter_peers:partner()], cuckoo_filter_replica:replica(), cuckoo_filter_refill:refill()) ->
    boolean().
repeats_adds(Heard, Replica, Refill) ->
    cuckoo_filter_replica:has_source(Replica) andalso
        (not cuckoo_filter_replica:has_ttl(Replica) orelse cuckoo_filter_refill:will_fill(Refill) orelse
            [Pid || #{pid := Pid, fill := {State, _, _}} <- Heard, State =/= idle] =/= []).

%% Whether the member is ready, or would be if it had an owner.
-spec is_up_to_date(parts()) -> boolean().
is_up_to_date(#{replica := Replica, peers := Peers, mismatch := Mismatch, lifecycle := Lifecycle} = Parts) ->
    has_all_acknowledged(Parts) andalso cuckoo_filter_lifecycle:may_be_ready(Lifecycle) andalso
        cuckoo_filter_replica:need(Replica) =/= missing andalso
        not cuckoo_filter_mismatch:is_outsider(cuckoo_filter_peers:all(Peers), Replica, Mismatch).

-spec has_all_acknowledged(parts()) -> boolean().
has_all_acknowledged(#{replica := Replica, acks := Acks}) ->
    cuckoo_filter_vector:covers(cuckoo_filter_replica:vector(Replica), cuckoo_filter_acks:needed(Acks)).

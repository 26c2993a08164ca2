%% What a member tells each peer about itself: on every tick, and at once when it matters.
%%
%% A peer that sees a higher vector asks for what it lacks. Nothing else detects a missed write, so
%% lost, late and repeated messages, and the last writes of a dead member, need no rule of their own.
-module(cuckoo_filter_heartbeat).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([announce/1, ping/2, send_due/1, seniority/1]).

-export_type([heartbeat/0]).

%% A later version may add keys.
-type heartbeat() :: #{
    %% A later heartbeat has a higher count.
    count := pos_integer(),
    %% Identifies this run of the sender's VM, and so stays the same when its owner restarts.
    vm := non_neg_integer(),
    origin := cuckoo_filter_vector:origin(),
    %% Orders the members by their start. One that is joining is later than any that is not.
    seniority := {IsJoining :: boolean(), Born :: cuckoo_filter_vector:origin()},
    shape := cuckoo_filter_mismatch:shape(),
    timeout := pos_integer(),
    vector := cuckoo_filter_vector:vector(),
    floor := cuckoo_filter_vector:vector(),
    acked := cuckoo_filter_vector:vector(),
    archives := cuckoo_filter_vector:vector(),
    has_extras := boolean(),
    can_donate := boolean(),
    %% Version 0.4 sends none of the next three. `can_queue' means that a busy connection drops no piece of a copy.
    is_rebuilt => boolean(),
    is_fresh => boolean(),
    can_queue => true,
    does_not_fit := boolean(),
    progress := cuckoo_filter_standing:progress(),
    how := cuckoo_filter_catch_up:how() | none,
    fill := cuckoo_filter_refill:status(),
    %% The sender's folds, oldest first, unless the receiver has made the same ones.
    folds := [cuckoo_filter_vector:fold()],
    %% The next fields say how the sender sees the receiver.
    has_heard := boolean(),
    accepts := boolean(),
    awaits := boolean(),
    is_in_step := boolean(),
    wants_answer := boolean(),
    _ => _
}.

%% Makes a heartbeat due to every peer.
-spec announce(#member{}) -> #member{}.
announce(Member) ->
    cuckoo_filter_state:map_peers(fun(Peer) -> Peer#peer{told = none} end, Member#member{is_calm = false}).

%% Makes a heartbeat due to these peers, and asks them to answer at once.
-spec ping([pid()], #member{}) -> #member{}.
ping(Pids, Member) ->
    Ping = fun(#peer{pid = Pid} = Peer) ->
        case lists:member(Pid, Pids) of
            true -> Peer#peer{told = ping};
            false -> Peer
        end
    end,
    cuckoo_filter_state:map_peers(Ping, Member#member{is_calm = false}).

-spec send_due(#member{}) -> #member{}.
send_due(#member{phase = Phase} = Member) ->
    Progress = cuckoo_filter_standing:progress(Member),
    Shared = {Progress, cuckoo_filter_refill:status(Member), Phase =:= joining, Member#member.shape, Member#member.how},
    Send = fun(#peer{pid = Pid, told = Told, is_accepted = Accepts, awaited = Since} = Peer, Each) ->
        Own = #{
            accepts => Accepts,
            awaits => Since =/= false,
            is_in_step => cuckoo_filter_standing:is_in_step(Peer, Progress)
        },
        case {Shared, Own} of
            Told ->
                Each;
            News ->
                {Count, Next} = cuckoo_filter_state:next_id(cuckoo_filter_state:put_peer(Peer#peer{told = News}, Each)),
                Heartbeat = maps:merge(heartbeat(Progress, Member), Own#{
                    count => Count,
                    has_heard => Peer#peer.said =/= none,
                    wants_answer => Told =:= ping,
                    folds => folds_for(Peer#peer.said, Member)
                }),
                case Peer#peer.is_silent of
                    true -> cuckoo_filter_state:emit({send_if_idle, Pid, {heartbeat, Heartbeat}}, Next);
                    false -> cuckoo_filter_state:send(Pid, {heartbeat, Heartbeat}, Next)
                end
        end
    end,
    lists:foldl(Send, Member, cuckoo_filter_state:peers(Member)).

-spec heartbeat(cuckoo_filter_standing:progress(), #member{}) -> map().
heartbeat(Progress, #member{config = #{vm := Vm}, replica = Replica} = Member) ->
    Vector = cuckoo_filter_state:vector(Member),
    #{
        vm => Vm,
        origin => Replica#replica.origin,
        seniority => seniority(Member),
        shape => Member#member.shape,
        timeout => cuckoo_filter_state:timeout(Member),
        vector => Vector,
        floor => cuckoo_filter_state:floor(Member),
        acked => cuckoo_filter_vector:meet(Member#member.acked, Vector),
        archives => Member#member.archives,
        has_extras => Replica#replica.extras =/= none,
        can_donate => Replica#replica.need =/= missing,
        is_rebuilt => Replica#replica.extras =:= own,
        is_fresh => Member#member.is_fresh,
        can_queue => true,
        does_not_fit => cuckoo_filter_state:does_not_fit(Member),
        progress => Progress,
        how => Member#member.how,
        fill => cuckoo_filter_refill:status(Member)
    }.

-spec folds_for(heartbeat() | none, #member{}) -> [cuckoo_filter_vector:fold()].
folds_for(#{archives := Same}, #member{archives = Same}) -> [];
folds_for(_, #member{replica = #replica{log = Log}}) -> cuckoo_filter_log:folds(Log).

-spec seniority(#member{}) -> {boolean(), cuckoo_filter_vector:origin()}.
seniority(#member{phase = Phase, config = #{born := Born, is_live := IsLive}}) ->
    {Phase =:= joining andalso not IsLive, Born}.

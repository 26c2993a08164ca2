%% Where a member stands: whether it has caught up, whom its writes wait for, who is in step with it,
%% and whether it is ready.
-module(cuckoo_filter_standing).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([progress/1, await/2, update/1, is_in_step/2, standing/1]).

-export_type([progress/0, standing/0, cause/0]).

-import(cuckoo_filter_state, [vector/1, partners/1, said/2]).

%% A member that is `behind' lacks writes that a log will give it in a moment. One that is `working' is taking a
%% copy or calling its source. One that is `stuck' needs to do so, but is waiting for another member, for a save,
%% or after a failure.
-type progress() :: current | behind | working | stuck.
-type cause() ::
    meeting | silent | too_slow | they_lack | we_lack | {apart, IsEarlier :: boolean(), cuckoo_filter:owner_error()}.
-type standing() :: #{
    is_ready := boolean(),
    %% The member lacks acknowledged writes, and no peer has them.
    is_stranded := boolean(),
    %% Peers that do not count for callers even if they are in step: see `cuckoo_filter_refill'.
    uncounted := [pid()],
    %% For a peer that is in step, how it and this member last caught up.
    peers := #{
        pid() =>
            {in_step, Theirs :: cuckoo_filter_catch_up:how() | none, Own :: cuckoo_filter_catch_up:how() | none}
            | cause()
    }
}.

-spec progress(#member{}) -> progress().
progress(#member{transfer = #copy{}}) ->
    working;
progress(#member{transfer = {union, _, _}}) ->
    working;
progress(#member{replica = #replica{need = missing, fill = #fill{}}}) ->
    working;
progress(#member{replica = #replica{need = missing}}) ->
    stuck;
progress(#member{is_held = true}) ->
    stuck;
progress(#member{transfer = Transfer} = Member) ->
    Vector = vector(Member),
    case [Peer || Peer <- partners(Member), not cuckoo_filter_vector:covers(Vector, said(acked, Peer))] of
        [] -> current;
        _ when Transfer =/= none, Member#member.failure =:= none -> behind;
        _ -> stuck
    end.

%% Makes writes wait for a peer from now on, if it has caught up.
-spec await(#peer{}, #member{}) -> #peer{}.
await(#peer{awaited = false, said = #{progress := current}} = Peer, Member) ->
    case cuckoo_filter_state:is_partner(Peer) of
        true -> Peer#peer{awaited = cuckoo_filter_state:own_number(Member), is_too_slow = false};
        false -> Peer
    end;
await(Peer, _) ->
    Peer.

%% Decides again which peers the member's writes wait for.
-spec update(#member{}) -> #member{}.
update(#member{acked = Acked} = Member) ->
    Own = cuckoo_filter_vector:get(cuckoo_filter_state:origin(Member), Acked),
    Update = fun(Peer) ->
        case cuckoo_filter_state:is_partner(Peer) andalso said(progress, Peer) of
            current when Peer#peer.confirmed >= Own -> await(Peer, Member);
            Progress when Progress =:= current; Progress =:= behind -> Peer;
            _ -> Peer#peer{awaited = false}
        end
    end,
    cuckoo_filter_state:map_peers(Update, Member).

%% Two members are in step if each waits for the other's confirmations, and has all that the other has
%% acknowledged.
-spec is_in_step(#peer{}, progress()) -> boolean().
is_in_step(#peer{awaited = Since, confirmed = Confirmed, said = #{awaits := true, progress := current}}, current) ->
    is_integer(Since) andalso Confirmed >= Since;
is_in_step(_, _) ->
    false.

-spec standing(#member{}) -> standing().
standing(#member{peers = Peers} = Member) ->
    Progress = progress(Member),
    #{
        is_ready => is_ready(Member),
        is_stranded => Progress =:= current andalso
            not cuckoo_filter_vector:covers(vector(Member), Member#member.needed),
        uncounted => [
            Pid
         || Known <- maps:values(Member#member.debts),
            #peer{pid = Pid, said = #{vm := Vm}} <- maps:values(Peers),
            not lists:member(Vm, Known)
        ],
        peers => maps:map(fun(_, Peer) -> of_peer(Peer, Progress, Member) end, Peers)
    }.

-spec of_peer(#peer{}, progress(), #member{}) -> {in_step, term(), term()} | cause().
of_peer(#peer{is_silent = true}, _, _) ->
    silent;
of_peer(#peer{said = none}, _, _) ->
    meeting;
%% The later member decides about other options, and cannot have done so yet.
of_peer(#peer{is_apart = true, is_earlier = false, said = #{has_heard := false}}, _, _) ->
    meeting;
of_peer(#peer{is_apart = true, is_earlier = IsEarlier, pid = Pid} = Peer, _, Member) ->
    {apart, IsEarlier, cuckoo_filter_mismatch:reason(Pid, said(shape, Peer), Member)};
of_peer(#peer{said = #{progress := Theirs, how := How}} = Peer, Progress, Member) ->
    case is_in_step(Peer, Progress) of
        true -> {in_step, How, Member#member.how};
        false when Peer#peer.is_too_slow -> too_slow;
        false when Theirs =/= current -> they_lack;
        false -> we_lack
    end.

-spec is_ready(#member{}) -> boolean().
is_ready(#member{phase = Phase, replica = #replica{need = Need}} = Member) ->
    lists:member(Phase, [joined, serving, leaving]) andalso not Member#member.is_new andalso Need =/= missing andalso
        Member#member.released =/= lacking andalso
        cuckoo_filter_vector:covers(vector(Member), Member#member.needed) andalso
        not lists:any(fun(Peer) -> has_other_options(Peer, Member) end, cuckoo_filter_state:peers(Member)).

%% Of two members whose options do not match, the later one is not ready. With `discard' it is in step all the same.
-spec has_other_options(#peer{}, #member{}) -> boolean().
has_other_options(
    #peer{is_earlier = true, is_apart = IsApart} = Peer, #member{config = Config, shape = Shape} = Member
) ->
    IsApart orelse
        (map_get(on_mismatch, Config) =:= discard andalso not cuckoo_filter_state:has_source(Member) andalso
            cuckoo_filter_mismatch:in_common(Shape, said(shape, Peer)) =/= copies);
has_other_options(#peer{}, _) ->
    false.

%% What becomes of two members whose filters differ.
%%
%% The one that started later decides, by its `on_mismatch', whenever they first hear each other. If it cannot give way
%% or accept the difference, the two are *apart*: never in step, and the later one is not ready. If they hash alike,
%% they still store each other's new adds.
-module(cuckoo_filter_mismatch).

-include("../../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([new/1, judge/5, forget/2, accepts/2, status/3, is_outsider/3]).

-export_type([mismatch/0]).

-record(mismatch, {
    config :: cuckoo_filter_message:config(),
    %% For each peer, whether it started before this member, and whether this one accepts its options.
    peers = #{} :: #{pid() => {IsEarlier :: boolean(), IsAccepted :: boolean()}},
    has_adopted = false :: boolean()
}).

-opaque mismatch() :: #mismatch{}.
%% `without' means together, but without the elements that the other has so far.
-type verdict() :: together | without | apart.
-type context() :: #{
    now := integer(), is_joining := boolean(), seniority := cuckoo_filter_lifecycle:seniority(), _ => _
}.
-type result() :: {verdict(), cuckoo_filter_message:effects(), replica(), mismatch()}.
-type replica() :: cuckoo_filter_replica:replica().

-spec new(cuckoo_filter_message:config()) -> mismatch().
new(Config) -> #mismatch{config = Config}.

-spec forget(pid(), mismatch()) -> mismatch().
forget(Pid, #mismatch{peers = Peers} = Mismatch) -> Mismatch#mismatch{peers = maps:remove(Pid, Peers)}.

-spec accepts(pid(), mismatch()) -> boolean().
accepts(Pid, #mismatch{peers = Peers}) -> element(2, maps:get(Pid, Peers, {false, false})).

%% Runs for each heartbeat. Which member started earlier is decided only once, because the peer will soon stop joining.
%% Members that have once been together stay so, although one of their filters may grow.
-spec judge(pid(), cuckoo_filter_heartbeat:heartbeat(), context(), replica(), mismatch()) -> result().
judge(Pid, #{shape := Theirs} = Said, Context, Before, #mismatch{peers = Peers} = Earlier) ->
    IsEarlier =
        case {Peers, Context} of
            {#{Pid := {Decided, _}}, #{is_joining := false}} -> Decided;
            {_, #{seniority := Own}} -> map_get(seniority, Said) < Own
        end,
    Shape = cuckoo_filter_replica:shape(Before),
    {Verdict, Effects, Replica, Mismatch} =
        case {cuckoo_filter_shape:in_common(Shape, Theirs), accepts(Pid, Earlier)} of
            {Common, true} when Common =/= nothing -> {together, [], Before, Earlier};
            _ when IsEarlier -> decide(Pid, Theirs, Context, Before, Earlier);
            {Common, _} -> {follow(Common, cuckoo_filter_shape:in_common(Theirs, Shape), Said), [], Before, Earlier}
        end,
    Judged = Mismatch#mismatch{peers = Peers#{Pid => {IsEarlier, Verdict =/= apart}}},
    case Verdict of
        without ->
            {Verdict, [{signal, not_fresh} | Effects], cuckoo_filter_replica:raise([map_get(vector, Said)], Replica),
                Judged};
        _ ->
            {Verdict, Effects, Replica, Judged}
    end.

%% The earlier member goes by the later one's decision, unless they are alike.
-spec follow(cuckoo_filter_shape:in_common(), cuckoo_filter_shape:in_common(), cuckoo_filter_heartbeat:heartbeat()) ->
    together | apart.
follow(copies, copies, _) -> together;
follow(Common, _, #{accepts := true}) when Common =/= nothing -> together;
follow(_, _, _) -> apart.

%% Makes the later member's decision. A stand-in keeps its filter, and only has to get its writes across.
-spec decide(pid(), cuckoo_filter_shape:shape(), context(), replica(), mismatch()) -> result().
decide(Pid, Theirs, Context, Replica, #mismatch{config = #{on_mismatch := Action, options := Options}} = Mismatch) ->
    #{grow := Grow} = Shape = cuckoo_filter_replica:shape(Replica),
    %% A cluster that was given `grow' keeps the table that it had, though a new filter would get a wider one.
    Growing = Theirs#{grow := Grow},
    Fits = Grow =/= false orelse not map_get(has_grown, Theirs),
    case
        {
            cuckoo_filter_shape:in_common(Shape, Theirs),
            cuckoo_filter_replica:has_source(Replica),
            cuckoo_filter_shape:allows(Options, Growing),
            Context
        }
    of
        {copies, _, _, _} ->
            {together, [], Replica, Mismatch};
        {writes, true, _, _} ->
            {together, [], Replica, Mismatch};
        {writes, _, _, #{seniority := {unowned, _}}} ->
            {together, [], Replica, Mismatch};
        {writes, _, true, _} when Fits -> adopt(Growing, writes, Context, Replica, Mismatch);
        {Common, _, _, _} when Action =:= keep -> adopt(Theirs, Common, Context, Replica, Mismatch);
        {writes, _, _, _} when Action =:= discard -> {without, [], Replica, Mismatch};
        {_, _, _, #{seniority := {true, _}}} when Action =:= stop ->
            {apart, [{signal, {stop, {error, reason(Pid, Theirs, Replica)}}}], Replica, Mismatch};
        _ ->
            {apart, [], Replica, Mismatch}
    end.

%% Moves to a filter of the other member's shape, if this member's log has all that is needed to fill it.
-spec adopt(cuckoo_filter_shape:shape(), writes | nothing, context(), replica(), mismatch()) -> result().
adopt(#{hash_function := Hashing} = Shape, Common, #{now := Now}, Replica, #mismatch{config = Config} = Mismatch) ->
    #{options := Options, timing := Timing} = Config,
    #cuckoo_filter{name = Name} = cuckoo_filter_replica:filter(Replica),
    Fun =
        case Hashing of
            custom -> maps:get(hash_function, Options, undefined);
            builtin -> undefined
        end,
    %% Once the filter has its name, callers hash their elements by its seed.
    CanRehash =
        cuckoo_filter_replica:vector(Replica) =:= #{} andalso Name =:= undefined andalso
            (Fun =/= undefined orelse Hashing =:= builtin),
    Make = fun() ->
        New = cuckoo_filter_handle:new(
            map_get(capacity, Shape), cuckoo_filter_options:like(Shape#{hash_function := Fun})
        ),
        cuckoo_filter_expiry:keep(New, Timing),
        New
    end,
    MayMove = not Mismatch#mismatch.has_adopted andalso (Common =:= writes orelse CanRehash),
    case MayMove andalso cuckoo_filter_replica:move_to(Make, Now, Replica) of
        {ok, Moved} ->
            {together, [{signal, publish} || Name =/= undefined], Moved, Mismatch#mismatch{has_adopted = true}};
        _ ->
            {apart, [], Replica, Mismatch}
    end.

-spec reason(pid(), cuckoo_filter_shape:shape(), replica()) -> cuckoo_filter:owner_error().
reason(Pid, Theirs, Replica) ->
    Own = maps:without([buckets, has_grown], cuckoo_filter_replica:shape(Replica)),
    {bad_member, node(Pid), {options_differ, cuckoo_filter_shape:between(Own, Theirs)}}.

%% What to say of a peer that is apart. The later member decides, and cannot have done so before it has heard this one.
-spec status(cuckoo_filter_peers:partner(), replica(), mismatch()) ->
    meeting | {apart, IsEarlier :: boolean(), cuckoo_filter:owner_error()}.
status(#{pid := Pid, shape := Shape, has_heard := HasHeard}, Replica, #mismatch{peers = Peers}) ->
    case map_get(Pid, Peers) of
        {false, _} when not HasHeard -> meeting;
        {IsEarlier, _} -> {apart, IsEarlier, reason(Pid, Shape, Replica)}
    end.

%% Of two members whose options do not match, the later one is not ready. With `discard' it is in step all the same.
-spec is_outsider([cuckoo_filter_peers:partner()], replica(), mismatch()) -> boolean().
is_outsider(Heard, Replica, #mismatch{peers = Peers, config = #{on_mismatch := Action}}) ->
    Discards = Action =:= discard andalso not cuckoo_filter_replica:has_source(Replica),
    Own = cuckoo_filter_replica:shape(Replica),
    Differs = fun(#{pid := Pid, is_apart := IsApart, shape := Shape}) ->
        element(1, map_get(Pid, Peers)) andalso
            (IsApart orelse
                (Discards andalso cuckoo_filter_shape:in_common(Own, Shape) =/= copies))
    end,
    lists:any(Differs, Heard).

%% What `on_mismatch' makes of a member whose copy cannot be united with this one.
-module(cuckoo_filter_mismatch).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([judge/4, adopt/2, reason/3]).

%% Only a `first' start, of a filter that was not live, can give way, and only an `empty' one change its shape.
-type stage() :: empty | first | running.

-export_type([stage/0]).

-spec judge(pid(), cuckoo_filter_cluster:welcome(), stage(), #owner{}) ->
    catch_up | nothing_to_take | do_without | adopt | stop | out_of_step.
judge(Peer, #{shape := Theirs, is_new := IsNew} = Welcome, Stage, #owner{name = Name} = Owner) ->
    Mine = cuckoo_filter_copy:own_shape(Name),
    case {cuckoo_filter_copy:compare(Mine, Theirs), Owner#owner.cluster, Owner#owner.on_mismatch} of
        {Common, sourced, _} when Common =/= nothing -> catch_up;
        {copies, _, _} when IsNew -> nothing_to_take;
        {copies, _, _} -> catch_up;
        {_, _, stop} when Stage =/= running -> stop;
        {writes, _, discard} when Stage =/= running -> do_without;
        {Common, _, Action} ->
            case Action =:= keep andalso Stage =:= empty andalso can_adopt(Peer, Welcome, Mine, Owner) of
                true -> adopt;
                false when Common =:= writes, IsNew -> do_without;
                false -> out_of_step
            end
    end.

%% Of two that start together only one gives way, or they would swap.
-spec can_adopt(pid(), cuckoo_filter_cluster:welcome(), cuckoo_filter_cluster:shape(), #owner{}) -> boolean().
can_adopt(Peer, #{shape := #{grow := Grow, hash_function := Hashing}, is_starting := IsStarting}, Mine, #owner{cluster = Cluster}) ->
    (not IsStarting orelse node(Peer) < node()) andalso
        (Grow =:= false orelse Cluster =:= sourced) andalso
        (Hashing =:= builtin orelse map_get(hash_function, Mine) =:= custom).

%% Replaces an empty copy with one of that shape.
-spec adopt(cuckoo_filter_cluster:shape(), #owner{}) -> ok.
adopt(#{capacity := Capacity, hash_function := Hashing} = Shape, #owner{options = Options} = Owner) ->
    Fun = if Hashing =:= custom -> map_get(hash_function, Options); true -> undefined end,
    Filter = cuckoo_filter_handle:new(Capacity, cuckoo_filter_options:like(Shape#{hash_function := Fun})),
    cuckoo_filter_expiry:keep(Filter, Owner#owner.timing),
    cuckoo_filter_copy:hide(Filter, Owner).

-spec reason(pid(), cuckoo_filter_cluster:shape(), #owner{}) -> cuckoo_filter:owner_error().
reason(Peer, Theirs, #owner{name = Name}) ->
    {bad_member, node(Peer), {options_differ, cuckoo_filter_shape:between(maps:remove(buckets, cuckoo_filter_copy:own_shape(Name)), Theirs)}}.

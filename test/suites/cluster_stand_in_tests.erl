%% A node whose owner has stopped, or is restarting, while its callers go on writing.
-module(cluster_stand_in_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_cluster, [on/2, call/3, name/1, start/2, stop/1, await/1, status/1, settle/1, found/2, logged/1]).
-import(deployment, [members/2]).

stand_in_test_() ->
    test_cluster:tests([
        fun its_writes_arrive_but_it_is_unready_and_uncounted/0,
        fun it_may_be_killed_beside_a_writer/0,
        fun it_ends_when_its_name_is_freed/0,
        fun its_window_expires/0,
        fun losing_it_costs_no_reload/0
    ]).

member(Node) ->
    on(Node, fun() -> cuckoo_filter_view:member(shared) end).

its_writes_arrive_but_it_is_unready_and_uncounted() ->
    [A, B] = Nodes = members(2, #{}),
    ok = call(B, add, [gone]),
    stop(A),
    ?assertEqual([ok, ok, ok], [call(A, add, [added]), call(A, add_new, [claimed]), call(A, delete, [gone])]),
    ?assertEqual([[true, true, false]], found(Nodes, [added, claimed, gone])),
    ?assertEqual([false, true, false], [call(A, ready, []), call(B, ready, []), call(B, ready, [2])]),
    ?assertEqual([name(B)], element(1, status(B))),
    ok = start(A, #{}),
    settle(Nodes),
    ?assertEqual([], on(A, fun() -> tl(supervisor:which_children(cuckoo_filter_sup)) end)).

it_may_be_killed_beside_a_writer() ->
    [A, _] = Nodes = members(2, #{}),
    test_cluster:write(A),
    stop(A),
    [
        begin
            test_cluster:await_writes(),
            on(A, fun() -> exit(cuckoo_filter_view:member(shared), kill) end)
        end
     || _ <- [1, 2, 3]
    ],
    ok = start(A, #{}),
    test_cluster:check(Nodes).

it_ends_when_its_name_is_freed() ->
    [A, B] = members(2, #{}),
    stop(A),
    ok = call(A, add, [a]),
    StandIn = member(A),
    ok = call(A, unregister, []),
    await(fun() -> not on(A, fun() -> is_process_alive(StandIn) end) end),
    ok = call(B, add, [b]),
    ?assertEqual(undefined, on(A, fun() -> cuckoo_filter_view:get(shared) end)).

its_window_expires() ->
    [A, _] = members(2, #{ttl => 300}),
    stop(A),
    ok = call(A, add, [brief]),
    ?assert(await(fun() -> not call(A, contains, [brief]) end)).

losing_it_costs_no_reload() ->
    Options = (test_cluster:source())#{cluster_timeout => 1000},
    [A, B] = members(2, Options),
    stop(A),
    ok = call(A, add, [late]),
    test_cluster:kill(A),
    C = deployment:boot(),
    deployment:keep_connected([B, C]),
    ok = start(C, Options),
    settle([B, C]),
    ?assertEqual({[1, 1], true}, {test_cluster:fills([B, C]), call(B, contains, [late])}),
    ?assertEqual([], [Line || "warning" ++ _ = Line <- logged(B)]).

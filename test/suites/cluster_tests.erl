%% One filter on several real nodes. Each member has a writer, unless a test starts it by hand.
-module(cluster_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [assert_raises/4, eventually/1, parallel/1]).
-import(test_cluster, [boot/0, on/2, call/3, name/1, connect/2, cut/2, mesh/1, kill/1, shut_down/1, start/2, stop/1]).
-import(test_cluster, [member/2, members/2, source/0, fills/1, await_writes/0, status/1, settle/1, missing/1, check/1]).
-import(test_cluster, [quiet/1, booted/1, names/1, found/2]).

cluster_test_() ->
    test_cluster:tests([
        fun every_write_reaches_every_member/0,
        fun nodes_without_a_member_are_no_obstacle/0,
        fun a_rolling_deploy_with_no_path_loses_nothing/0,
        fun a_rolling_deploy_can_raise_the_capacity/0,
        fun a_shutdown_waits_for_those_that_fetch_a_large_copy/0,
        fun nodes_that_connect_after_their_start_catch_up/0,
        fun a_node_can_become_distributed_after_its_start/0,
        fun a_killed_node_costs_nothing/0,
        fun a_frozen_node_is_left_behind_and_catches_up/0,
        fun survivors_meet_again_after_many_losses_at_once/0,
        fun a_split_heals_and_deletes_hold/0,
        fun a_split_whose_far_side_is_replaced_is_made_up_for/0,
        fun a_member_that_was_never_met_is_made_up_for/0,
        fun a_member_that_wrote_on_after_it_was_lost_is_made_up_for/0,
        fun survivors_share_what_a_lost_member_gave_only_some/0,
        fun a_copy_that_has_not_rotated_for_long_loses_no_new_element/0,
        fun a_start_returns_although_the_union_does_not_fit/0,
        fun all_may_start_at_once/0,
        fun any_of_its_processes_may_be_killed/0,
        fun a_refresh_gets_the_adds_of_every_node/0,
        fun a_full_member_refuses_for_all/0,
        fun calls_that_arrive_together_get_their_own_answers/0,
        fun on_mismatch_decides_about_another_shape/0,
        fun another_seed_is_never_in_step/0,
        fun one_of_racing_add_new_calls_wins/0,
        fun joins_do_not_change_when_elements_expire/0,
        fun a_source_that_fails_is_tried_again/0,
        fun compact_copies_are_united/0,
        fun a_snapshot_from_before_the_cluster_joins_it/0,
        fun the_writes_in_a_stored_label_reach_the_others/0,
        fun a_stored_filter_that_was_rebuilt_loses_nothing/0,
        fun messages_that_it_does_not_understand_are_logged_once/0
    ]).

every_write_reaches_every_member() ->
    [
        begin
            [A, B, C] = Nodes = quiet([Options, Options, Options]),
            ?assertEqual([{names(Nodes), []}], lists:usort(lists:map(fun test_cluster:status/1, Nodes))),
            ByHandle = fun(Call, Key) -> on(A, fun() -> cuckoo_filter:Call(cuckoo_filter:whereis(shared), Key) end) end,
            ok = ByHandle(add, a),
            ok = ByHandle(add_hash, ByHandle(hash, b)),
            ?assertEqual(
                [{error, already_exists}, ok, {error, already_exists}],
                call(B, add_new_many, [[a, {c, #{1 => <<>>}}, {c, #{1 => <<>>}}]])
            ),
            ok = call(C, add_many, [lists:seq(1, 5000)]),
            ?assertEqual({[[true, true, true]], true}, {found(Nodes, [a, b, 5000]), ByHandle(contains, 5000)}),
            ?assertEqual([ok, ok, [ok, {error, not_found}]], [
                call(B, delete, [a]), ByHandle(delete_hash, ByHandle(hash, b)), call(C, delete_many, [[1, 1]])
            ]),
            ?assertEqual({[[false, false, false]], [5000]}, {
                found(Nodes, [a, b, 1]), lists:usort([call(Node, size, []) || Node <- Nodes])
            }),
            ok = call(A, clear, []),
            ?assertEqual([0, 0, 0], [call(Node, size, []) || Node <- Nodes])
        end
     || Options <- [#{}, source(), #{hash_function => fun erlang:phash2/1, ttl => 3600000}]
    ].

nodes_without_a_member_are_no_obstacle() ->
    Bare = test_cluster:boot([]),
    Plain = boot(),
    ok = start(Plain, #{cluster => false}),
    A = member(#{}, [Bare, Plain]),
    check([A, member(#{}, [A, Bare, Plain])]),
    ?assertEqual(0, call(Plain, size, [])).

roll(Old, Options) ->
    lists:foldl(
        fun(_, [Oldest | Others] = Nodes) ->
            New = member(Options, Nodes),
            shut_down(Oldest),
            Others ++ [New]
        end,
        Old,
        Old
    ).

a_rolling_deploy_with_no_path_loses_nothing() ->
    check(roll(members(3, #{}), #{})).

a_rolling_deploy_can_raise_the_capacity() ->
    New = roll(members(3, source()), (source())#{capacity => 1000, grow => true}),
    Newer = roll(New, (source())#{capacity => 900000}),
    check(Newer),
    ?assertEqual({[1, 1, 1], 900000}, {fills(Newer), call(hd(Newer), capacity, [])}).

a_shutdown_waits_for_those_that_fetch_a_large_copy() ->
    Options = #{capacity => 5000000, ttl => 3600000},
    [A] = quiet([Options]),
    ok = on(A, fun() -> cuckoo_filter:add_many(shared, lists:seq(1, 1000000)) end),
    B = booted([A]),
    Stop = fun() ->
        eventually(fun() -> status(A) =/= {[name(A)], []} end),
        stop(A),
        test_cluster:signal("KILL", A)
    end,
    [ok, _] = parallel([fun() -> start(B, Options) end, Stop]),
    ?assertEqual([true], on(B, fun() -> lists:usort(cuckoo_filter:contains_many(shared, lists:seq(1, 1000000))) end)).

in_both_ways(Test) ->
    [test_cluster:run(fun() -> Test(Options()) end) || Options <- [fun() -> #{} end, fun test_cluster:source/0]].

nodes_that_connect_after_their_start_catch_up() ->
    in_both_ways(fun(Options) ->
        Nodes = [member(Options, []) || _ <- [1, 2, 3]],
        await_writes(),
        mesh(Nodes),
        check(Nodes)
    end).

a_node_can_become_distributed_after_its_start() ->
    [A] = members(1, #{}),
    Cookie = on(A, fun erlang:get_cookie/0),
    Late = fun() ->
        {ok, _} = cuckoo_filter:start_link(#{
            name => shared, capacity => 300000, fingerprint_size => 32, cluster => true
        }),
        ok = cuckoo_filter:add(shared, early),
        #{cluster := Alone} = cuckoo_filter:info(shared),
        {ok, _} = net_kernel:start(list_to_atom(peer:random_name() ++ "@127.0.0.1"), #{name_domain => longnames}),
        erlang:set_cookie(Cookie),
        true = net_kernel:connect_node(name(A)),
        eventually(fun() -> length(map_get(nodes, map_get(cluster, cuckoo_filter:info(shared)))) =:= 2 end),
        {Alone, cuckoo_filter:size(shared) > 60}
    end,
    Setup = "export ERL_FLAGS='-nocookie -connect_all false -kernel inet_dist_use_interface {127,0,0,1}'",
    ?assertEqual({#{nodes => [nonode@nohost], out_of_step => []}, true}, test_support:in_vm(Setup, Late)),
    ?assert(call(A, contains, [early])).

a_killed_node_costs_nothing() ->
    in_both_ways(fun(Options) ->
        [A, B, C] = members(3, Options),
        kill(C),
        check([A, B]),
        check([A, B, member(Options, [A, B])])
    end).

a_frozen_node_is_left_behind_and_catches_up() ->
    in_both_ways(fun(Options) ->
        [A, B, C] = Nodes = members(3, Options#{cluster_timeout => 500}),
        test_cluster:signal("STOP", C),
        %% More than the buffers between them hold.
        on(A, fun() ->
            spawn(fun() -> [{nobody, name(C)} ! binary:copy(<<0>>, 1 bsl 20) || _ <- lists:seq(1, 64)] end)
        end),
        ok = call(A, add, [late]),
        eventually(fun() -> [status(A), status(B)] =:= lists:duplicate(2, {names([A, B]), [name(C)]}) end),
        await_writes(),
        test_cluster:signal("CONT", C),
        check(Nodes)
    end).

survivors_meet_again_after_many_losses_at_once() ->
    [A, B | Others] = quiet(lists:duplicate(6, #{})),
    on(A, fun() -> [disconnect_node(name(Other)) || Other <- Others] end),
    eventually(fun() -> status(A) =:= {names([A, B]), []} end),
    lists:foreach(fun test_cluster:kill/1, Others),
    settle([A, B]).

a_split_heals_and_deletes_hold() ->
    [A, B, C] = Nodes = members(3, #{}),
    ok = call(A, add, [deleted]),
    cut(C, [A, B]),
    settle([A, B]),
    [ok, ok, ok] = [call(A, delete, [deleted]), call(A, add, [near]), call(C, add, [far])],
    ?assertEqual([[false, true, false], [true, false, true]], found(Nodes, [deleted, near, far])),
    await_writes(),
    mesh(Nodes),
    check(Nodes),
    ?assertEqual([[false, true, true]], found(Nodes, [deleted, near, far])).

a_split_whose_far_side_is_replaced_is_made_up_for() ->
    [A, B, C] = Nodes = members(3, source()),
    ?assertEqual([1, 1, 1], fills(Nodes)),
    cut(C, [A, B]),
    eventually(fun() -> missing(A) > 10 end),
    kill(C),
    New = [A, B, member(source(), [A, B])],
    check(New),
    ?assertEqual([2, 2, 1], fills(New)).

a_member_that_was_never_met_is_made_up_for() ->
    [Late] = quiet([source()]),
    [B] = quiet([source()]),
    A = member(source(), [B]),
    await_writes(),
    shut_down(A),
    connect(Late, [B]),
    settle([Late, B]),
    ?assertEqual({0, [1, 1]}, {missing(Late), fills([Late, B])}).

a_member_that_wrote_on_after_it_was_lost_is_made_up_for() ->
    [A, B, C] = quiet([source(), source(), source()]),
    cut(B, [A, C]),
    D = booted([B]),
    ok = start(D, source()),
    settle([B, D]),
    test_cluster:write(C),
    await_writes(),
    kill(C),
    mesh([A, B, D]),
    settle([A, B, D]),
    ?assertEqual([0, 0, 0], lists:map(fun test_cluster:missing/1, [A, B, D])).

survivors_share_what_a_lost_member_gave_only_some() ->
    [
        test_cluster:run(fun() ->
            [A, B] = members(2, #{}),
            C = member(#{}, [A]),
            eventually(fun() -> missing(B) > 10 end),
            Leave(C),
            kill(C),
            eventually(fun() -> missing(B) =:= 0 end),
            check([A, B])
        end)
     || Leave <- [
            fun(_) -> ok end,
            fun(C) ->
                on(C, fun() -> exit(whereis(writer), kill) end),
                stop(C)
            end
        ]
    ].

a_copy_that_has_not_rotated_for_long_loses_no_new_element() ->
    [A] = quiet([#{ttl => 3600000}]),
    ok = on(A, fun() ->
        sys:suspend(element(2, hd(supervisor:which_children(test_cluster)))),
        cuckoo_filter_nif:stop_clocks({36000000, os:system_time(millisecond) + 36000000}),
        cuckoo_filter:add(shared, a)
    end),
    B = booted([A]),
    ok = start(B, #{ttl => 3600000}),
    ?assert(call(B, contains, [a])).

a_start_returns_although_the_union_does_not_fit() ->
    Path = filename:join(get(folder), "f"),
    ok = cuckoo_filter:save(test_support:filled(300000, [{fingerprint_size, 32}], lists:seq(1, 300000)), Path),
    [A] = members(1, #{}),
    ok = call(A, add_many, [lists:seq(-50000, -1)]),
    B = booted([A]),
    ?assertEqual({ok, {[name(B)], [name(A)]}}, {start(B, #{path => Path}), status(B)}).

all_may_start_at_once() ->
    in_both_ways(fun(Options) ->
        Nodes = [boot() || _ <- [1, 2, 3, 4]],
        mesh(Nodes),
        Folder = get(folder),
        parallel([
            fun() ->
                put(folder, Folder),
                ok = start(Node, Options),
                test_cluster:write(Node)
            end
         || Node <- Nodes
        ]),
        check(Nodes)
    end).

any_of_its_processes_may_be_killed() ->
    in_both_ways(fun(Options) ->
        Nodes = members(3, Options),
        [test_cluster:crash(Node, Which) andalso check(Nodes) || Which <- [owner, member, registrar], Node <- tl(Nodes)]
    end).

a_refresh_gets_the_adds_of_every_node() ->
    Folder = get(folder),
    Source = fun(New) ->
        ok = test_cluster:fill(New, Folder),
        timer:sleep(100)
    end,
    [A | _] = Nodes = members(3, #{source => Source}),
    ?assertMatch({{ok, _}, [2, 2, 2]}, {call(A, refresh, []), fills(Nodes)}),
    check(Nodes).

a_full_member_refuses_for_all() ->
    [A, B] = quiet([source(), (source())#{capacity => 100}]),
    {error, {not_enough_space, [First | _]}} = call(A, add_many, [lists:seq(1, 1000)]),
    ?assertEqual({error, not_enough_space}, call(A, add, [First])),
    ?assertEqual([lists:duplicate(First - 1, true)], found([A, B], lists:seq(1, First - 1))),
    %% Two copies whose union does not fit.
    [C, D] = Halves = [hd(quiet([#{capacity => 100}])) || _ <- [1, 2]],
    [ok, ok] = [call(C, add_many, [lists:seq(1, 100)]), call(D, add_many, [lists:seq(101, 200)])],
    Owners = fun() -> [on(Node, fun() -> supervisor:which_children(test_cluster) end) || Node <- Halves] end,
    Before = Owners(),
    mesh(Halves),
    eventually(fun() -> map_get(refused, call(C, info, [])) > 1 end),
    ?assertEqual({{[name(C)], [name(D)]}, Before}, {status(C), Owners()}),
    [ok = call(Node, clear, []) || Node <- Halves],
    settle(Halves).

calls_that_arrive_together_get_their_own_answers() ->
    [A, _] = Nodes = quiet([#{capacity => 100}, #{capacity => 100}]),
    {error, {not_enough_space, [Refused | _]}} = call(A, add_many, [lists:seq(1, 1000)]),
    {Calls, Expected} = lists:unzip([
        {{add, 1}, ok},
        {{add_many, [2, Refused, 3]}, {error, {not_enough_space, [Refused, 3]}}},
        {{add, 4}, ok},
        {{add, Refused}, {error, not_enough_space}},
        {{delete, 5}, ok},
        {{delete_many, [5, 6]}, [{error, not_found}, ok]},
        {{add, 5}, ok}
    ]),
    ?assertEqual(Expected, on(A, fun() -> together(Calls) end)),
    ?assertEqual([[true, true, false]], found(Nodes, [4, 5, 6])).

%% The member finds all the calls in its mailbox, in this order.
together(Calls) ->
    Member = cuckoo_filter_view:member(shared),
    ok = sys:suspend(Member),
    Start = fun({Call, Argument}) ->
        {Pid, Monitor} = spawn_monitor(fun() -> exit(cuckoo_filter:Call(shared, Argument)) end),
        eventually(fun() -> process_info(Pid, monitors) =:= {monitors, [{process, Member}]} end),
        eventually(fun() -> process_info(Pid, status) =:= {status, waiting} end),
        Monitor
    end,
    Monitors = lists:map(Start, Calls),
    ok = sys:resume(Member),
    [
        receive
            {'DOWN', Monitor, _, _, Result} -> Result
        end
     || Monitor <- Monitors
    ].

on_mismatch_decides_about_another_shape() ->
    [A] = members(1, #{}),
    B = booted([A]),
    Larger = #{capacity => 600000, on_stop => free},
    ?assertEqual({error, {bad_member, name(A), {options_differ, [{capacity, 600000, 300000}]}}}, start(B, Larger)),
    ?assertError(badarg, call(B, size, [])),
    ok = start(B, Larger#{on_mismatch => keep}),
    ?assertEqual(300000, call(B, capacity, [])),
    check([A, B]),
    stop(B),
    ok = start(B, Larger#{on_mismatch => discard}),
    settle([A, B]),
    ?assertEqual({600000, true}, {call(B, capacity, []), missing(B) > 0}),
    %% Found after the start.
    cut(B, [A]),
    connect(B, [A]),
    settle([A, B]),
    ?assertEqual([ok, true], [call(A, add, [later]), call(B, contains, [later])]).

another_seed_is_never_in_step() ->
    [A] = members(1, source()),
    B = booted([A]),
    Other = (source())#{seed => 7, on_stop => free},
    ?assertEqual({error, {bad_member, name(A), {options_differ, [{seed, hidden, hidden}]}}}, start(B, Other)),
    ok = start(B, Other#{on_mismatch => discard}),
    Size = call(B, size, []),
    await_writes(),
    ?assertEqual({Size, {[name(A)], [name(B)]}, {[name(B)], [name(A)]}}, {call(B, size, []), status(A), status(B)}),
    stop(B),
    ok = start(B, Other#{on_mismatch => keep}),
    check([A, B]).

one_of_racing_add_new_calls_wins() ->
    [_, _, C] = Nodes = members(3, #{}),
    Race = fun(Keys, Beside) ->
        Won = fun() -> [Key || Key <- Keys, cuckoo_filter:add_new(shared, Key) =:= ok] end,
        lists:sort(lists:append(parallel([Beside | [fun() -> on(Node, Won) end || Node <- Nodes]])))
    end,
    ?assertEqual(lists:seq(1, 1000), Race(lists:seq(1, 1000), fun() -> [] end)),
    Restarts = fun() ->
        [timer:sleep(20) =:= ok andalso test_cluster:crash(C, owner) || _ <- [1, 2, 3]],
        []
    end,
    ?assertEqual(lists:seq(1001, 3000), lists:usort(Race(lists:seq(1001, 3000), Restarts))),
    check(Nodes),
    ?assertEqual([lists:duplicate(3000, true)], found(Nodes, lists:seq(1, 3000))).

%% Lateness is counted in the rotations of the node that stays, so a slow machine cannot cause it.
joins_do_not_change_when_elements_expire() ->
    Options = #{capacity => 1000, ttl => 3000, generations => 4, on_stop => free},
    [A, B, C] = quiet([Options, Options, Options]),
    Added = erlang:monotonic_time(millisecond),
    ok = call(A, add, [a]),
    %% The tag of the newest generation, in a snapshot's header, counts them modulo 4.
    put(rotations, 0),
    Rotations = fun() ->
        Before = get(rotations),
        put(rotations, Before + (binary:at(call(A, export, []), 65) - Before) band 3),
        get(rotations)
    end,
    First = Rotations(),
    Join = fun Join([Node, Next], Joins) ->
        stop(Node),
        ok = start(Node, Options),
        cut(A, [Next]),
        connect(A, [Next]),
        settle([A, B, C]),
        Count = Rotations() - First,
        Found = lists:append(found([A, B, C], [a])),
        ?assert(Found =:= [true] orelse erlang:monotonic_time(millisecond) - Added >= 3000, early),
        ?assert(Found =:= [false] orelse Count =< 4 + 1, late),
        if
            Found =:= [false] -> Joins;
            true -> Join([Next, Node], Joins + 1)
        end
    end,
    ?assert(Join([B, C], 0) > 8).

a_source_that_fails_is_tried_again() ->
    [A, B] = Nodes = members(2, source()),
    test_cluster:database(down),
    ?assertEqual({error, {source_failed, down}}, start(booted(Nodes), source())),
    cut(A, [B]),
    %% More than a log holds.
    [ok = on(A, fun() -> cuckoo_filter:add_many(shared, lists:seq(-100000, -1)) end) || _ <- lists:seq(1, 45)],
    await_writes(),
    mesh(Nodes),
    eventually(fun() -> hd(fills([B])) > 3 end),
    ?assertEqual({{[name(A)], [name(B)]}, [true, false]}, {status(A), [call(Node, ready, []) || Node <- Nodes]}),
    test_cluster:database(up),
    check(Nodes).

compact_copies_are_united() ->
    Compact = #{compact => true, fingerprint_size => undefined, false_positive_rate => 1.0e-12, ttl => 3600000},
    [A] = members(1, Compact),
    B = member(Compact, [A]),
    check([A, B, member(#{on_mismatch => keep, ttl => 3600000}, [A, B])]).

a_snapshot_from_before_the_cluster_joins_it() ->
    Path = filename:join(get(folder), "f"),
    ok = cuckoo_filter:save(test_support:filled(300000, [{fingerprint_size, 32}], [a, a, b]), Path),
    Nodes = quiet([#{}, #{path => Path}]),
    ?assertEqual({[[true, true]], [2, 2]}, {found(Nodes, [a, b]), [call(Node, size, []) || Node <- Nodes]}).

%% Version 0.6.0 wrote these files. `plain' has `kept' and `gone', and the other two began as copies of it.
from_fixtures(Names) ->
    Copy = fun(Name) ->
        Path = test_cluster:path(),
        [{ok, _} = file:copy(test_support:fixture("cluster/" ++ Name ++ End), Path ++ End) || End <- ["", ".cluster"]],
        #{path => Path, capacity => 100}
    end,
    Nodes = quiet(lists:map(Copy, Names)),
    settle(Nodes),
    Nodes.

%% Its node added `late' and deleted `gone' while it had no member.
the_writes_in_a_stored_label_reach_the_others() ->
    ?assertEqual([[true, true, false]], found(from_fixtures(["plain.cuckoo", "amended.cuckoo"]), [kept, late, gone])).

a_stored_filter_that_was_rebuilt_loses_nothing() ->
    ?assertEqual([[true, true]], found(from_fixtures(["plain.cuckoo", "rebuilt.cuckoo"]), [kept, rebuilt])).

messages_that_it_does_not_understand_are_logged_once() ->
    [A, _] = Nodes = members(2, #{}),
    Strange = [hello, {message, self(), 0, {heartbeat, #{}}}, {message, self(), 0, {unheard_of, 1, 2, 3}}],
    on(A, fun() -> [cuckoo_filter_view:member(shared) ! Message || Message <- Strange] end),
    Lines = fun() -> test_support:mentions("does not understand", test_cluster:logged(A)) end,
    test_cluster:await(fun() -> Lines() > 0 end),
    check(Nodes),
    ?assertEqual(1, Lines()).

what_would_change_one_copy_alone_is_refused_test_() ->
    test_support:owner_tests(lonely, [fun refusals/1]).

refusals(_) ->
    Options = #{name => lonely, capacity => 100, cluster => true, generations => 2},
    {ok, Owner} = cuckoo_filter:start_link(Options),
    {Snapshot, Other} = {
        cuckoo_filter:export(lonely), cuckoo_filter:new(100, [{generations, 2}, {fingerprint_size, 32}])
    },
    [
        assert_raises(badarg, 1, "one copy alone", fun() -> apply(cuckoo_filter, Call, Args) end)
     || F <- [lonely, cuckoo_filter:whereis(lonely)],
        {Call, Args} <- [
            {import, [F, Snapshot]},
            {merge_into, [F, Other]},
            {rotate, [F]},
            {add, [F, a, force]},
            {add_hash, [F, 1, force]},
            {register, [lonely, Other]},
            {register, [other, F]},
            {from_binary, [Snapshot, [{name, lonely}]]}
        ]
    ],
    [
        assert_raises(badarg, 1, "call refresh", fun() -> cuckoo_filter:rebuild(F, 100, fun(_) -> ok end) end)
     || F <- [lonely, cuckoo_filter:whereis(lonely)]
    ],
    [
        assert_raises(badarg, 2, "pid", fun() -> cuckoo_filter:add(lonely, {[#{a => E}]}) end)
     || E <- [self(), make_ref(), fun lists:sum/1, hd(erlang:ports())]
    ],
    assert_raises(badarg, 2, "hash/2", fun() -> cuckoo_filter:add_hash(lonely, -1) end),
    assert_raises(badarg, 2, "proper list", fun() -> cuckoo_filter:add_many(lonely, [a | b]) end),
    [
        assert_raises(badarg, 1, Words, fun() ->
            cuckoo_filter:child_spec(maps:merge(maps:remove(generations, Options), Bad))
        end)
     || {Words, Bad} <- [
            {"seed", #{seed => random}},
            {"legacy", #{legacy => '1.0'}},
            {"cluster must", #{cluster => yes}},
            {"cluster_timeout", #{cluster_timeout => 0}}
        ]
    ],
    ?assertMatch(#{size := 1, unique := true, cluster := #{out_of_step := []}}, cuckoo_filter:info(lonely)),
    ?assertMatch({ok, _}, cuckoo_filter:merge(lonely, Other)),
    gen_server:stop(Owner),
    ?assertMatch(#{cluster := false}, cuckoo_filter:info(cuckoo_filter:register(lonely, Other))).

%% Members with `wait: false' or a `refresh_interval', on OTP's default settings.
-module(cluster_refresh_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_cluster, [on/2, call/3, await/1, found/2, logged/1]).
-import(test_support, [mentions/2]).

refresh_test_() ->
    test_cluster:tests([
        fun members_start_while_their_source_is_down/0,
        fun a_member_starts_beside_a_frozen_one/0,
        fun a_first_fill_that_has_overflowed_can_succeed/0,
        fun a_member_with_other_options_starts_and_is_not_ready/0,
        fun each_member_refreshes_once_in_an_interval/0,
        fun an_empty_fill_is_logged_on_every_member/0
    ]).

nodes_on_defaults(Count) ->
    Nodes = [put(has_defaults, true) =/= true andalso test_cluster:boot() || _ <- lists:seq(1, Count)],
    test_cluster:mesh(Nodes),
    Nodes.

are_ready(Nodes) ->
    [call(Node, ready, []) || Node <- Nodes].

await_ready(Nodes) ->
    await(fun() -> lists:usort(are_ready(Nodes)) =:= [true] end).

%% The source does not have `own' and `gone'.
members_start_while_their_source_is_down() ->
    [A, B, C] = Nodes = nodes_on_defaults(3),
    test_cluster:database(down),
    Paths = [test_cluster:path() || _ <- Nodes],
    Options = (test_cluster:source())#{wait => false, save_interval => 10},
    [ok = test_cluster:start(Node, Options#{path => Path}) || {Node, Path} <- lists:zip(Nodes, Paths)],
    lists:foreach(fun test_cluster:write/1, Nodes),
    test_cluster:await_writes(),
    {ok, ok} = {call(A, add_many, [[own, gone]]), call(A, delete, [gone])},
    [test_cluster:crash(Node, Which) || {Node, Which} <- [{A, owner}, {B, member}, {C, registrar}, {A, member}]],
    await(fun() -> lists:min(test_cluster:fills(Nodes)) >= 3 end),
    ?assertEqual([false, false, false], are_ready(Nodes)),
    ?assertEqual([{error, not_ready}], lists:usort([call(Node, sync, []) || Node <- [A, B]])),
    ?assertEqual([], lists:filter(fun filelib:is_file/1, Paths)),
    ?assert(mentions("will try again. The source failed: down.", logged(C)) > 0),
    test_cluster:database(up),
    await(fun() -> call(A, ready, []) end),
    ?assertEqual({[[true, false]], ok}, {found([A], [own, gone]), call(A, sync, [])}),
    await_ready(Nodes),
    test_cluster:check(Nodes),
    await(fun() -> lists:all(fun filelib:is_file/1, Paths) end).

%% Only a copy has the element that the source has put in.
a_member_starts_beside_a_frozen_one() ->
    [A, B] = Nodes = nodes_on_defaults(2),
    Options = #{cluster_timeout => 30000, ttl => 600000},
    ok = test_cluster:start(A, Options#{source => fun(New) -> cuckoo_filter:add(New, filled) end}),
    ok = call(A, add, [earlier]),
    test_cluster:signal("STOP", A),
    Path = test_cluster:path(),
    ok = test_cluster:start(B, Options#{wait => false, path => Path, save_interval => 10}),
    ok = call(B, add, [own]),
    test_cluster:crash(B, owner),
    test_cluster:write(B),
    test_cluster:await_writes(),
    ?assertEqual({false, {error, not_ready}, false}, {call(B, ready, []), call(B, sync, []), filelib:is_file(Path)}),
    test_cluster:signal("CONT", A),
    await_ready([B]),
    ?assertEqual({[[true, true, true]], ok}, {found([B], [filled, earlier, own]), call(B, sync, [])}),
    test_cluster:check(Nodes).

a_first_fill_that_has_overflowed_can_succeed() ->
    [Node] = nodes_on_defaults(1),
    Source = fun(New) -> cuckoo_filter:add_many(New, lists:seq(1, persistent_term:get(rows, 1000))) end,
    ok = test_cluster:start(Node, #{wait => false, capacity => 100, source => Source, path => test_cluster:path()}),
    await(fun() -> mentions("will try again", logged(Node)) > 0 end),
    ?assertEqual({error, not_ready}, call(Node, sync, [])),
    on(Node, fun() -> persistent_term:put(rows, 10) end),
    await_ready([Node]),
    ?assertEqual({10, ok}, {call(Node, size, []), call(Node, sync, [])}).

a_member_with_other_options_starts_and_is_not_ready() ->
    [A, B] = Nodes = nodes_on_defaults(2),
    ok = test_cluster:start(A, #{}),
    ok = test_cluster:start(B, #{wait => false, seed => 1}),
    await(fun() -> mentions("has other options, so this member is not ready", logged(B)) > 0 end),
    ?assertEqual([true, false], are_ready(Nodes)).

each_member_refreshes_once_in_an_interval() ->
    [A, B, _] = Nodes = nodes_on_defaults(3),
    Interval = 300,
    [ok = test_cluster:start(Node, (test_cluster:source())#{refresh_interval => Interval}) || Node <- Nodes],
    lists:foreach(fun test_cluster:write/1, Nodes),
    ok = call(A, add, [not_in_the_source]),
    {Began, Before} = {erlang:monotonic_time(millisecond), test_cluster:fills(Nodes)},
    Since = fun() -> lists:zipwith(fun erlang:'-'/2, test_cluster:fills(Nodes), Before) end,
    await(fun() -> lists:min(Since()) >= 5 end),
    ?assert(lists:max(Since()) =< 1 + (erlang:monotonic_time(millisecond) - Began) div Interval),
    ?assertEqual([[false]], found(Nodes, [not_in_the_source])),
    test_cluster:crash(B, owner),
    test_cluster:database(down),
    await(fun() -> lists:all(fun(Node) -> mentions("The source failed: down.", logged(Node)) > 0 end, Nodes) end),
    test_cluster:check(Nodes),
    ?assertEqual([true, true, true], are_ready(Nodes)),
    ok = call(A, add, [not_in_the_source]),
    test_cluster:database(up),
    await(fun() -> found(Nodes, [not_in_the_source]) =:= [[false]] end),
    test_cluster:check(Nodes).

%% The filter that a source fills is freed too.
an_empty_fill_is_logged_on_every_member() ->
    [A | _] = Nodes = nodes_on_defaults(2),
    Source = fun(New) ->
        test_cluster:keep(log, binary_to_list(term_to_binary(New))),
        cuckoo_filter:add_many(New, lists:seq(1, persistent_term:get(rows, 1000)))
    end,
    [ok = test_cluster:start(Node, #{source => Source}) || Node <- Nodes],
    [on(Node, fun() -> persistent_term:put(rows, 0) end) || Node <- Nodes],
    {ok, _} = call(A, refresh, []),
    Warning = "had 1000 elements, and is now empty: its fill added nothing.",
    [
        begin
            await(fun() -> lists:any(fun(Line) -> lists:prefix("warning", Line) end, logged(Node)) end),
            ?assertEqual(1, mentions(Warning, logged(Node))),
            Filled = list_to_binary(lists:last([Bytes || [131 | _] = Bytes <- logged(Node)])),
            await(fun() -> not on(Node, fun() -> test_support:is_alive(Filled) end) end)
        end
     || Node <- Nodes
    ].

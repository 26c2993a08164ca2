%% Members that say they are ready are right.
-module(cluster_ready_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_cluster, [on/2, call/3, found/2, settle/1, await/1]).

ready_test_() ->
    test_cluster:tests([
        fun members_have_the_rows_of_a_node_that_never_connected/0,
        fun add_new_of_a_stale_key_reaches_a_fill_on_another_member/0,
        fun a_member_that_is_saving_stays_in_step_through_a_clear/0,
        fun a_refresh_gives_members_that_have_grown_one_table/0,
        fun a_member_that_cannot_take_the_others_width_says_what_to_give/0
    ]).

%% The node is the first that would have made them three.
members_have_the_rows_of_a_node_that_never_connected() ->
    Options = (test_cluster:source())#{cluster_timeout => 500},
    Nodes = test_cluster:quiet([Options, Options]),
    Alone = test_cluster:member(Options, []),
    test_cluster:await_writes(),
    timer:sleep(500),
    test_cluster:kill(Alone),
    Last = test_cluster:booted(Nodes),
    ok = test_cluster:start(Last, Options),
    settle([Last | Nodes]),
    ?assertEqual([1, 1], test_cluster:fills(Nodes)),
    [
        begin
            await(fun() -> call(Node, ready, [3]) end),
            ?assertEqual(0, test_cluster:missing(Node))
        end
     || Node <- Nodes
    ],
    ?assertEqual([2, 2], test_cluster:fills(Nodes)).

%% Only the second member fills, on its own timer, and it has read the rows before the key's row is committed.
add_new_of_a_stale_key_reaches_a_fill_on_another_member() ->
    Source = fun(_) ->
        persistent_term:get(is_slow, false) andalso register(fill, self()) andalso
            receive
                go -> ok
            end,
        ok
    end,
    [A, B] = Nodes = test_cluster:quiet([#{source => Source}, #{source => Source}]),
    settle(Nodes),
    ok = call(A, add_many, [[stale, staler, gone]]),
    on(B, fun() -> spawn(fun() -> {persistent_term:put(is_slow, true), cuckoo_filter_member:refill(shared)} end) end),
    await(fun() -> is_pid(on(B, fun() -> whereis(fill) end)) end),
    Exists = {error, already_exists},
    ?assertEqual({Exists, [ok, Exists]}, {call(A, add_new, [stale]), call(A, add_new_many, [[new, staler]])}),
    on(B, fun() -> fill ! go end),
    await(fun() -> not call(B, contains, [gone]) end),
    ?assertEqual([[true, true, true]], found(Nodes, [stale, staler, new])).

a_member_that_is_saving_stays_in_step_through_a_clear() ->
    [A, B] = Nodes = test_cluster:quiet([#{capacity => 5000000} || _ <- [1, 2]]),
    settle(Nodes),
    Export = fun Export() ->
        is_binary(cuckoo_filter:export(shared)) andalso timer:sleep(60) =:= ok andalso Export()
    end,
    on(B, fun() -> spawn(Export) end),
    [
        begin
            [ok, ok] = [call(A, clear, []), call(A, add, [Key])],
            ?assertEqual([false, true], call(B, contains_many, [[Key - 1, Key]]))
        end
     || Key <- lists:seq(1, 50)
    ].

%% Writers go on meanwhile. A new member starts small, and one that starts again takes its larger snapshot.
a_refresh_gives_members_that_have_grown_one_table() ->
    ok = file:write_file(filename:join(get(folder), "rows-0"), <<<<Key:64>> || Key <- lists:seq(1, 10000)>>),
    Options = (test_cluster:source())#{capacity => 100, grow => true, on_stop => free},
    Saved = Options#{path => test_cluster:path()},
    [A, B] = Nodes = test_cluster:quiet([Saved, Options]),
    Tables = fun() -> [map_get(tables, call(Node, info, [])) || Node <- Nodes] end,
    ?assertMatch({[7, 7], {ok, _}, [1, 1]}, {Tables(), call(A, refresh, []), Tables()}),
    lists:foreach(fun test_cluster:write/1, Nodes),
    [{_, {ok, _}} = {test_cluster:await_writes(), call(Node, refresh, [])} || Node <- [A, B, A, B]],
    test_cluster:check([test_cluster:member(Options, Nodes) | Nodes]),
    test_cluster:stop_writing([A]),
    [ok, ok] = [test_cluster:stop(A), test_cluster:start(A, Saved)],
    await(fun() -> call(A, ready, []) end),
    ?assertEqual({0, true}, {test_cluster:missing(A), call(A, capacity, []) > 10000}).

a_member_that_cannot_take_the_others_width_says_what_to_give() ->
    [A] = test_cluster:quiet([#{fingerprint_size => 16}]),
    Options = #{fingerprint_size => undefined, path => test_cluster:path(), on_stop => free},
    [B] = test_cluster:quiet([Options#{cluster => false, fingerprint_size => 32}]),
    [ok, ok, ok] = [call(B, add, [own]), test_cluster:stop(B), test_cluster:start(B, Options)],
    test_cluster:connect(A, [B]),
    await(fun() -> test_support:mentions("Give every member fingerprint_size 16", test_cluster:logged(B)) =:= 1 end),
    ?assertEqual({true, false, true}, {call(A, ready, []), call(B, ready, []), call(B, contains, [own])}).

%% On real nodes with OTP's default settings: a cluster beside other traffic, slow handlers, long round trips and
%% drifting clocks, with its writes and deletes going on through each fault.
-module(cluster_deployment_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [parallel/1, mentions/2]).
-import(test_cluster, [on/2, call/3, name/1, start/2, stop/1, kill/1, signal/2, await/1, status/1, settle/1, logged/1]).
-import(test_cluster, [names/1, path/0, source/0, missing/1, write/1, await_writes/0, check/1]).
-import(deployment, [boot/0, boot/1, members/2, members/3, keep_connected/1, isolate/2, rejoin/2, add_one_by_one/3]).

deployment_test_() ->
    test_cluster:tests([
        fun a_split_with_deletes_heals_while_the_writers_go_on/0,
        fun a_node_that_wrote_before_it_connected_joins/0,
        fun add_new_has_one_winner_beside_other_traffic/0,
        fun large_claims_on_many_filters_have_one_winner/0,
        fun callers_on_one_node_have_one_winner_when_the_home_is_frozen/0,
        fun callers_on_one_node_have_one_winner_when_their_owner_is_killed/0,
        fun deletes_hold_when_one_side_of_a_split_writes_much/0,
        fun deletes_hold_beside_many_large_batches/0,
        fun deletes_hold_through_writes_while_an_owner_restarts/0,
        fun a_delete_holds_if_its_add_was_made_while_the_owner_restarted/0,
        fun a_stand_ins_late_delete_spares_a_later_add/0,
        fun deletes_hold_for_a_member_that_restarts_far_behind/0,
        fun growing_filters_heal_by_a_replay/0,
        fun a_replacement_counts_only_after_the_rebuild/0,
        fun a_join_ends_over_a_long_round_trip/0,
        fun slow_handlers_hold_up_no_write/0,
        fun a_member_that_does_not_run_counts_no_other/0,
        fun a_disconnected_member_hands_over_in_its_shutdown/0,
        fun a_lone_shutdown_with_a_snapshot_is_no_error/0,
        fun a_restart_that_takes_longer_than_the_timeout_works_beside_writers/0,
        fun old_code_can_be_purged/0
    ]).

preloading_test_() ->
    Tests = [
        fun a_clear_behind_a_save_holds_up_no_write/0,
        fun a_stand_ins_clear_spares_later_adds_on_a_member_that_saves/0,
        fun a_clock_that_falls_behind_times_no_call_out/0
    ],
    test_support:needs(preloading, "slow disks and clocks in a cluster", test_cluster:tests(Tests)).

%% How many of the keys each node has.
counts(Nodes, Keys) ->
    [on(Node, fun() -> length([true || true <- cuckoo_filter:contains_many(shared, Keys)]) end) || Node <- Nodes].

all_have(Nodes, Keys) ->
    ?assertEqual([length(Keys) || _ <- Nodes], counts(Nodes, Keys)).

%% No delete of these was undone, and no member thinks that one may have been.
none_has(Nodes, Keys) ->
    ?assertEqual([0 || _ <- Nodes], counts(Nodes, Keys)),
    ?assertEqual(0, mentions("undone", lists:flatmap(fun test_cluster:logged/1, Nodes))).

keys(Tag, Count) ->
    [{Tag, Key} || Key <- lists:seq(1, Count)].

hows(Node) ->
    lists:usort([How || {[_, catch_up, _], _, #{how := How}} <- test_cluster:events(Node)]).

%%% Healing

%% Each side writes as much as it would in 25 seconds.
a_split_with_deletes_heals_while_the_writers_go_on() ->
    Pair = fun(Key) -> [ok, ok] = [cuckoo_filter:Call(shared, Key) || Call <- [add, delete]] end,
    Hurry = fun() ->
        parallel([fun() -> lists:foreach(Pair, keys({hurried, node(), Tag}, 1000)) end || Tag <- lists:seq(1, 25)])
    end,
    Meanwhile = fun(Nodes) -> parallel([fun() -> on(Node, Hurry) end || Node <- Nodes]) end,
    #{nodes := Nodes, kept := Kept, deleted := Deleted} = deployment:split(1000, Meanwhile),
    settle(Nodes),
    all_have(Nodes, Kept),
    none_has(Nodes, Deleted ++ lists:append([keys({hurried, Name, 1}, 1000) || Name <- names(Nodes)])).

a_node_that_wrote_before_it_connected_joins() ->
    #{nodes := Nodes, kept := Kept, deleted := Deleted} = deployment:late_node(1000, 3000),
    settle(Nodes),
    all_have(Nodes, Kept ++ lists:seq(1, 1000000, 100)),
    ?assertEqual([0, 0, 0], counts(Nodes, Deleted)).

growing_filters_heal_by_a_replay() ->
    [A, B] = Nodes = members(2, #{capacity => 700000, grow => true}),
    isolate(A, [B]),
    [ok = on(Node, fun() -> cuckoo_filter:add_many(shared, keys(node(), 650000)) end) || Node <- Nodes],
    rejoin(A, [B]),
    deployment:await_ready(Nodes),
    Has = fun() ->
        lists:usort([Is || Name <- names(Nodes), Is <- cuckoo_filter:contains_many(shared, keys(Name, 650000))])
    end,
    ?assertEqual([{[true], [replay]}, {[true], [replay]}], [{on(Node, Has), hows(Node)} || Node <- Nodes]).

a_join_ends_over_a_long_round_trip() ->
    #{nodes := [_, B] = Nodes, added := Added} = deployment:far_join(200, 20000),
    all_have(Nodes, lists:seq(-Added, -1) ++ lists:seq(1, 1200000, 100)),
    ?assertEqual([copy], [How || {[_, catch_up, _], _, #{how := How}} <- test_cluster:events(B), How =/= replay]).

%%% One winner

add_new_has_one_winner_beside_other_traffic() ->
    Nodes = members(3, #{}),
    deployment:traffic(Nodes, 4000000),
    #{won := Won, tried := Tried} = deployment:race(Nodes, 10, 3000),
    ?assertEqual({length(Tried), []}, {length(Won), ordsets:subtract(Tried, Won)}).

large_claims_on_many_filters_have_one_winner() ->
    Nodes = members(3, #{}),
    Names = lists:seq(1, 200),
    Spec = fun(Name) ->
        cuckoo_filter:child_spec(#{name => Name, capacity => 3000, fingerprint_size => 32, cluster => true})
    end,
    [
        on(Node, fun() -> [{ok, _} = supervisor:start_child(test_cluster, Spec(Name)) || Name <- Names] end)
     || Node <- Nodes
    ],
    Wins = fun(Name) -> length([ok || ok <- cuckoo_filter:add_new_many(Name, lists:seq(1, 2000))]) end,
    Race = fun() -> parallel([fun() -> Wins(Name) end || Name <- Names]) end,
    [Firsts, Seconds, Thirds] = parallel([fun() -> on(Node, Race) end || Node <- Nodes]),
    ?assertEqual([2000], lists:usort(lists:zipwith3(fun(X, Y, Z) -> X + Y + Z end, Firsts, Seconds, Thirds))).

callers_on_one_node_have_one_winner_when_the_home_is_frozen() ->
    [A, B] = members(2, #{cluster_timeout => 1000}),
    signal("STOP", B),
    ?assertEqual(keys(raced, 30), on(A, fun() -> race_here(fun() -> ok end) end)).

callers_on_one_node_have_one_winner_when_their_owner_is_killed() ->
    [A, B] = members(2, #{cluster_timeout => 1000}),
    Owner = test_cluster:owner(A),
    signal("STOP", B),
    ?assertEqual(
        keys(raced, 30),
        on(A, fun() ->
            race_here(fun() ->
                timer:sleep(300),
                exit(Owner, kill)
            end)
        end)
    ).

%% Twenty callers claim each key. Returns the keys that were won, once for each winner.
race_here(Meanwhile) ->
    Claim = fun(Key) -> fun() -> [Key || cuckoo_filter:add_new(shared, Key) =:= ok] end end,
    spawn(Meanwhile),
    lists:sort(lists:append(parallel([Claim(Key) || Key <- keys(raced, 30), _ <- lists:seq(1, 20)]))).

a_clock_that_falls_behind_times_no_call_out() ->
    Options = #{cluster_timeout => 1000},
    Nodes = [boot(), boot(#{env => deployment:preload("slow_clock.c")})],
    keep_connected(Nodes),
    [ok = start(Node, Options) || Node <- Nodes],
    Lag = fun() -> os:system_time(millisecond) - on(lists:last(Nodes), fun() -> os:system_time(millisecond) end) end,
    await(fun() -> Lag() > 940 orelse timer:sleep(100) =/= ok end),
    timer:sleep(1500),
    %% A claim that times out has two winners.
    #{won := Won, tried := Tried} = deployment:race(Nodes, 16, 1000),
    ?assertEqual(Tried, Won).

%%% Deletes

%% Returns the keys that it deletes: a hundred on each node, which all had.
delete_some(Nodes) ->
    [[ok] = lists:usort(call(Node, delete_many, [keys(name(Node), 100)])) || Node <- Nodes],
    lists:append([keys(Name, 100) || Name <- names(Nodes)]).

add_some(Nodes) ->
    [ok = call(Node, add_many, [keys(name(Node), 100)]) || Node <- Nodes].

deletes_hold_when_one_side_of_a_split_writes_much() ->
    [A, B] = Nodes = members(2, #{capacity => 600000}),
    add_some(Nodes),
    isolate(A, [B]),
    Deleted = delete_some(Nodes),
    %% More than the usual limit of the log.
    add_one_by_one(A, single, 100000),
    ok = on(A, fun() -> cuckoo_filter:add_many(shared, keys(batch, 450000)) end),
    rejoin(A, [B]),
    settle(Nodes),
    none_has(Nodes, Deleted).

deletes_hold_beside_many_large_batches() ->
    [A, B, _] = Nodes = members(3, #{capacity => 1000000}),
    Deleted = keys(deleted, 2000),
    ok = call(A, add_many, [Deleted]),
    Batches = fun() ->
        parallel([fun() -> cuckoo_filter:add_many(shared, keys(Tag, 2000)) end || Tag <- lists:seq(1, 400)])
    end,
    Deletes = fun() -> [cuckoo_filter:delete(shared, Key) || Key <- Deleted] end,
    ?assertEqual(
        [[ok], [ok]], parallel([fun() -> lists:usort(on(Node, Fun)) end || {Node, Fun} <- [{A, Batches}, {B, Deletes}]])
    ),
    none_has(Nodes, Deleted),
    all_have(Nodes, keys(400, 2000)).

deletes_hold_through_writes_while_an_owner_restarts() ->
    [A, B] = Nodes = members(2, #{}),
    add_some(Nodes),
    ok = call(A, add, [gone]),
    isolate(A, [B]),
    Deleted = delete_some(Nodes),
    Owner = test_cluster:owner(A),
    on(A, fun() ->
        ok = sys:suspend(test_cluster),
        exit(Owner, kill),
        await(fun() -> cuckoo_filter_view:member(shared) =:= none end),
        [ok, ok, ok, ok] = [
            cuckoo_filter:Call(shared, Key)
         || {Call, Key} <- [{add, new}, {delete, gone}, {add, brief}, {delete, brief}]
        ],
        ok = sys:resume(test_cluster)
    end),
    rejoin(A, [B]),
    settle(Nodes),
    all_have(Nodes, [new]),
    none_has(Nodes, [gone, brief | Deleted]).

%% A stand-in makes the add, and the delete races with the start of the member that replaces it.
a_delete_holds_if_its_add_was_made_while_the_owner_restarted() ->
    [A, _] = Nodes = members(2, #{}, #{round_trip => 40}),
    [
        begin
            stop(A),
            ok = call(A, add, [Key]),
            ?assertEqual([ok, ok], parallel([fun() -> call(A, delete, [Key]) end, fun() -> start(A, #{}) end])),
            settle(Nodes),
            ?assertEqual([[false]], test_cluster:found(Nodes, [Key]))
        end
     || Key <- [1, 2]
    ].

%% The delete reaches the other member only after its call has returned, and after an add there.
a_stand_ins_late_delete_spares_a_later_add() ->
    Options = #{cluster_timeout => 500},
    [A, B] = Nodes = members(2, Options),
    [
        begin
            ok = call(A, add_many, [[again, gone]]),
            stop(A),
            isolate(A, [B]),
            _ = call(A, Call, Args),
            ok = call(B, add, [again]),
            rejoin(A, [B]),
            await(fun() -> test_cluster:found(Nodes, [again, gone]) =:= [[true, false]] end),
            ok = start(A, Options),
            settle(Nodes),
            ?assertEqual([[true, false]], test_cluster:found(Nodes, [again, gone]))
        end
     || {Call, Args} <- [{delete_many, [[again, gone]]}, {clear, []}]
    ].

deletes_hold_for_a_member_that_restarts_far_behind() ->
    Options = #{path => path()},
    [A, B] = Old = [boot(), boot()],
    keep_connected(Old),
    [ok, ok] = [start(A, #{}), start(B, Options)],
    Deleted = keys(deleted, 100),
    ok = call(A, add_many, [Deleted]),
    test_cluster:shut_down(B),
    add_one_by_one(A, single, 100000),
    C = boot(),
    ok = start(C, Options),
    [ok] = lists:usort(call(C, delete_many, [Deleted])),
    keep_connected([A, C]),
    settle([A, C]),
    none_has([A, C], Deleted).

%%% Rebuilds

%% It goes on committing rows after `global' has made the other two meet again, and they have rebuilt for that.
a_replacement_counts_only_after_the_rebuild() ->
    Options = (source())#{cluster_timeout => 1000},
    [A, B, C] = Nodes = members(3, Options),
    lists:foreach(fun test_cluster:write/1, Nodes),
    isolate(C, [A, B]),
    timer:sleep(2500),
    await(fun() -> missing(A) > 10 end),
    kill(C),
    D = boot(),
    keep_connected([A, B, D]),
    ok = start(D, Options),
    IsReady = fun(Node) ->
        ?assert(call(Node, ready, [2])),
        call(Node, ready, [3]) andalso ?assertEqual(0, missing(Node)) =:= ok
    end,
    await(fun() -> [IsReady(A), IsReady(B)] =:= [true, true] end),
    check([A, B, D]).

%%% Nothing holds a member up

%% Each handler writes to the filter, and then waits until the test lets it go.
slow_handlers_hold_up_no_write() ->
    [A, B, C] = Nodes = members(3, #{cluster_timeout => 1000}),
    Hold = filename:join(get(folder), "hold"),
    ok = file:write_file(Hold, ""),
    Handler = fun(Kind) ->
        ok = cuckoo_filter:add(shared, {handled, Kind}),
        test_support:eventually(fun() -> not filelib:is_file(Hold) end)
    end,
    [on(Node, fun() -> persistent_term:put({handler, Kind}, Handler) end) || {Node, Kind} <- [{A, log}, {C, event}]],
    lists:foreach(fun test_cluster:write/1, Nodes),
    isolate(C, [A, B]),
    await_writes(),
    rejoin(C, [A, B]),
    await(fun() -> counts(Nodes, [{handled, log}, {handled, event}]) =:= [2, 2, 2] end),
    check(Nodes),
    ok = file:delete(Hold),
    await(fun() -> mentions("is back in step", logged(A)) > 0 end).

a_member_that_does_not_run_counts_no_other() ->
    [A, B] = Nodes = members(2, #{cluster_timeout => 500}),
    on(B, fun() -> sys:suspend(cuckoo_filter_view:member(shared)) end),
    ok = call(A, add, [missed]),
    await(fun() -> not call(B, ready, [2]) end),
    ?assertEqual({[0], true, {[name(B)], [name(A)]}}, {counts([B], [missed]), call(B, ready, []), status(B)}),
    on(B, fun() -> sys:resume(cuckoo_filter_view:member(shared)) end),
    await(fun() -> call(B, ready, [2]) end),
    all_have(Nodes, [missed]).

%% The clear is made on the node that saves, and then on the other.
a_clear_behind_a_save_holds_up_no_write() ->
    {Hold, [A, B] = Nodes} = with_slow_disks(#{}),
    Path = path(),
    [
        begin
            ok = call(A, add, [old]),
            ok = file:write_file(Hold, ""),
            Write = fun() ->
                timer:sleep(200),
                ?assertEqual([ok, ok], [call(Node, add, [name(Node)]) || Node <- Nodes]),
                all_have([A], [old]),
                Clearer =:= B andalso await(fun() -> status(B) =:= {[name(B)], [name(A)]} end),
                ?assertEqual(Clearer =:= A, call(A, ready, [2])),
                file:delete(Hold)
            end,
            Then = fun(Fun) -> fun() -> await_a_save(A) andalso Fun() end end,
            [ok, ok, ok] = parallel([
                fun() -> call(A, save, [Path]) end, Then(fun() -> call(Clearer, clear, []) end), Then(Write)
            ]),
            settle(Nodes),
            none_has(Nodes, [old])
        end
     || Clearer <- [A, B]
    ].

a_stand_ins_clear_spares_later_adds_on_a_member_that_saves() ->
    {Hold, [A, B]} = with_slow_disks(#{cluster_timeout => 500}),
    Path = path(),
    stop(B),
    ok = file:write_file(Hold, ""),
    ClearAndAdd = fun() ->
        await_a_save(A),
        ?assertEqual([ok, ok], [call(B, clear, []), call(B, add, [later])]),
        file:delete(Hold)
    end,
    [ok, ok] = parallel([fun() -> call(A, save, [Path]) end, ClearAndAdd]),
    ok = start(B, #{cluster_timeout => 500}),
    settle([A, B]),
    all_have([A, B], [later]).

%% Two members whose saves do not end while the file `Hold' exists.
with_slow_disks(Options) ->
    Hold = filename:join(get(folder), "hold"),
    {Hold, members(2, Options, #{env => [{"SLOW_WHILE", Hold} | deployment:preload("slow_disk.c")]})}.

await_a_save(Node) ->
    IsSaving = fun() -> cuckoo_filter_nif:next_turn_in(cuckoo_filter_handle:ref(shared)) =:= busy end,
    await(fun() -> on(Node, IsSaving) end).

%%% Shutdowns and upgrades

%% The other node disconnects it, as libcluster does with a node that has left DNS.
a_disconnected_member_hands_over_in_its_shutdown() ->
    [A, B, C] = Nodes = [boot() || _ <- [1, 2, 3]],
    test_cluster:mesh(Nodes),
    [ok = start(Node, #{}) || Node <- Nodes],
    [on(Node, fun() -> disconnect_node(name(C)) end) || Node <- [A, B]],
    await(fun() -> status(C) =:= {[name(C)], []} end),
    ok = call(C, add, [last]),
    test_cluster:shut_down(C),
    keep_connected([A, B]),
    settle([A, B]),
    all_have([A, B], [last]).

a_lone_shutdown_with_a_snapshot_is_no_error() ->
    [A] = members(1, #{path => path()}),
    ok = call(A, add, [a]),
    stop(A),
    ?assertMatch(["notice: cuckoo_filter shared has shut down with 1 elements" ++ _], logged(A)).

%% The new member takes a while to read the log, and finds calls waiting when it has.
a_restart_that_takes_longer_than_the_timeout_works_beside_writers() ->
    [Node] = members(1, #{cluster_timeout => 10}),
    add_one_by_one(Node, logged, 50000),
    write(Node),
    [{ok, true} = {timer:sleep(20), test_cluster:crash(Node, owner)} || _ <- [1, 2, 3]],
    check([Node]).

old_code_can_be_purged() ->
    [A, _] = Nodes = members(2, #{}),
    write(A),
    await_writes(),
    Reload = fun() ->
        Modules = [Module || {Module, _} <- code:all_loaded(), lists:prefix("cuckoo_filter", atom_to_list(Module))],
        [{module, _} = code:load_file(Module) || Module <- Modules],
        [await(fun() -> code:soft_purge(Module) end) || Module <- Modules]
    end,
    on(A, Reload),
    check(Nodes).

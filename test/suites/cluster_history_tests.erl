%% On real nodes: deletes hold, members in step agree, and catching up costs what was missed.
-module(cluster_history_tests).

-include_lib("eunit/include/eunit.hrl").

-export([slow_fill/2]).

-import(test_support, [parallel/1, mentions/2]).
-import(test_cluster, [
    on/2, call/3, name/1, cut/2, mesh/1, kill/1, signal/2, start/2, stop/1, member/2, source/0, fills/1
]).
-import(test_cluster, [
    quiet/1, booted/1, names/1, found/2, await/1, status/1, settle/1, missing/1, await_writes/0, path/0, logged/1
]).

history_test_() ->
    test_cluster:tests([
        fun a_late_clear_spares_newer_adds/0,
        fun a_deploy_after_a_burst_loses_nothing/0,
        fun survivors_of_a_burst_and_a_kill_exchange_deletes/0,
        fun claims_that_are_deleted_do_not_stick/0,
        fun a_raced_add_and_delete_end_alike/0,
        fun rows_pass_round_a_dead_link/0,
        fun a_delete_holds_through_a_restart_from_an_older_snapshot/0,
        fun a_delete_holds_through_a_restart_after_more_than_a_log/0,
        fun a_delete_holds_through_a_fill/0,
        fun long_splits_are_united_once/0,
        fun a_paused_member_brings_no_expired_key_back/0,
        fun survivors_of_a_kill_stay_in_step_with_a_hundred_filters/0,
        fun a_join_takes_one_copy_and_a_kill_none/0,
        fun starts_that_are_killed_in_their_fill_cost_the_others_nothing/0,
        fun a_batch_of_claims_waits_for_one_timeout/0,
        fun vectors_stay_small_through_many_restarts/0
    ]).

%% The ways in which each node has caught up.
hows(Nodes) ->
    [
        [How || {[cuckoo_filter, catch_up, stop], _, #{how := How, result := ok}} <- test_cluster:events(Node)]
     || Node <- Nodes
    ].

copies(Nodes) ->
    [length([How || How <- Hows, How =/= replay]) || Hows <- hows(Nodes)].

all(Value, Keys) ->
    [[Value || _ <- Keys]].

%% Makes the log forget all that came before, even at its higher limit.
outrun_the_log(Node) ->
    on(Node, fun() -> [ok = cuckoo_filter:add_many(shared, lists:seq(-2000, -1)) || _ <- lists:seq(1, 2200)] end).

a_late_clear_spares_newer_adds() ->
    [A, B, C] = Nodes = quiet(lists:duplicate(3, #{cluster_timeout => 300})),
    ok = call(A, add, [old]),
    cut(C, [A, B]),
    ok = call(A, clear, []),
    Keys = lists:seq(1, 1000),
    ?assertEqual(all(ok, Keys), [on(C, fun() -> [cuckoo_filter:add(shared, Key) || Key <- Keys] end)]),
    mesh(Nodes),
    settle(Nodes),
    ?assertEqual({all(true, Keys), [[false]]}, {found(Nodes, Keys), found(Nodes, [old])}).

%% The acknowledged keys of 135,000, added on all nodes at once.
burst(Nodes) ->
    Add = fun(Node, First) ->
        Chunks = [lists:seq(From, From + 499) || From <- lists:seq(First, First + 44999, 500)],
        fun() ->
            on(Node, fun() ->
                [Key || Keys <- Chunks, {Key, ok} <- lists:zip(Keys, cuckoo_filter:add_new_many(shared, Keys))]
            end)
        end
    end,
    Acknowledged = lists:append(parallel([Add(Node, 45000 * Place) || {Place, Node} <- lists:enumerate(Nodes)])),
    ?assert(100000 < length(Acknowledged) andalso length(Acknowledged) < 135000),
    Acknowledged.

a_deploy_after_a_burst_loses_nothing() ->
    Options = #{capacity => 100000},
    Old = quiet([Options, Options, Options]),
    Keys = burst(Old),
    Replace = fun(_, [Oldest | Others] = Nodes) ->
        New = booted(Nodes),
        ok = start(New, Options),
        test_cluster:shut_down(Oldest),
        Others ++ [New]
    end,
    New = lists:foldl(Replace, Old, Old),
    settle(New),
    ?assertEqual([[true]], lists:map(fun lists:usort/1, found(New, Keys))).

survivors_of_a_burst_and_a_kill_exchange_deletes() ->
    [A, B, C] = Nodes = quiet(lists:duplicate(3, #{capacity => 100000})),
    {Deleted, Kept} = lists:split(1000, burst(Nodes)),
    kill(C),
    ?assertEqual(all(ok, Deleted), [call(A, delete_many, [Deleted])]),
    ?assertEqual({all(false, Deleted), all(true, Kept), {names([A, B]), []}}, {
        found([A, B], Deleted), found([A, B], Kept), status(A)
    }).

claims_that_are_deleted_do_not_stick() ->
    Nodes = quiet([#{}, #{}, #{}]),
    Keys = lists:seq(1, 200),
    Worker = fun() ->
        [
            ok = cuckoo_filter:delete(shared, Key)
         || _ <- lists:seq(1, 5), {Key, ok} <- lists:zip(Keys, cuckoo_filter:add_new_many(shared, Keys))
        ]
    end,
    Won = parallel([fun() -> on(Node, Worker) end || Node <- Nodes, _ <- [1, 2]]),
    ?assert(length(lists:append(Won)) >= 200),
    ?assertEqual(all(false, Keys), found(Nodes, Keys)).

a_raced_add_and_delete_end_alike() ->
    [A, B, _] = Nodes = quiet([#{}, #{}, #{}]),
    Keys = lists:seq(1, 1000),
    ok = call(A, add_many, [Keys]),
    Other = name(B),
    on(A, fun() ->
        [
            parallel([
                fun() -> erpc:call(Other, cuckoo_filter, delete, [shared, Key]) end,
                fun() ->
                    erpc:call(Other, erlang, self, []),
                    cuckoo_filter:add(shared, Key)
                end
            ])
         || Key <- Keys
        ]
    end),
    ?assertMatch([_], found(Nodes, Keys)).

rows_pass_round_a_dead_link() ->
    [A, B] = quiet([source(), source()]),
    Writer = member(source(), [A]),
    await_writes(),
    on(Writer, fun() -> exit(whereis(writer), kill) end),
    stop(Writer),
    await(fun() -> missing(B) =:= 0 end),
    ?assertEqual([1, 1], fills([A, B])).

a_delete_holds_through_a_restart_from_an_older_snapshot() ->
    ?assertEqual([[replay], [replay]], restart_after_a_delete(fun(_) -> ok end)).

a_delete_holds_through_a_restart_after_more_than_a_log() ->
    ?assertEqual([[copy], [copy]], restart_after_a_delete(fun outrun_the_log/1)).

%% One key is deleted while a node is down, and one just before it is killed.
restart_after_a_delete(Meanwhile) ->
    Options = #{path => path(), save_interval => infinity},
    [A, B, C] = quiet([#{}, #{}, Options]),
    ok = call(A, add_many, [[first, second, kept]]),
    test_cluster:shut_down(C),
    ok = call(A, delete, [first]),
    Meanwhile(A),
    D = booted([A, B]),
    ok = start(D, Options),
    ok = call(B, delete, [second]),
    Hows = hows([D]),
    kill(D),
    E = booted([A, B]),
    ok = start(E, Options),
    ?assertEqual({[[false, false, true]], [0, 0]}, {found([A, B, E], [first, second, kept]), copies([A, B])}),
    Hows ++ hows([E]).

%% It reads its rows, and then waits until it may add them.
slow_fill(Filter, Folder) ->
    ok = file:write_file(filename:join(Folder, "filling"), ""),
    test_support:eventually(fun() -> filelib:is_file(filename:join(Folder, "go")) end),
    cuckoo_filter:add_many(Filter, [banned, unbanned]).

a_delete_holds_through_a_fill() ->
    [Filling, Go] = [filename:join(get(folder), File) || File <- ["filling", "go"]],
    Options = #{source => {?MODULE, slow_fill, [get(folder)]}},
    ok = file:write_file(Go, ""),
    [A] = quiet([Options]),
    [ok, ok] = [file:delete(File) || File <- [Filling, Go]],
    B = booted([A]),
    Delete = fun() ->
        await(fun() -> filelib:is_file(Filling) end),
        [ok, ok] = [call(A, delete, [unbanned]), call(A, add, [added])],
        file:write_file(Go, "")
    end,
    ?assertEqual([ok, ok], parallel([fun() -> start(B, Options) end, Delete])),
    ?assertEqual([[true, false, true]], found([A, B], [banned, unbanned, added])).

long_splits_are_united_once() ->
    [A, B, C] = Nodes = quiet([#{}, #{}, #{}]),
    cut(A, [B, C]),
    cut(B, [C]),
    [
        begin
            ok = call(Node, add, [name(Node)]),
            outrun_the_log(Node)
        end
     || Node <- Nodes
    ],
    mesh(Nodes),
    settle(Nodes),
    ?assertEqual(all(true, Nodes), found(Nodes, names(Nodes))),
    ?assertNotEqual(0, mentions("may have undone some deletes", lists:flatmap(fun test_cluster:logged/1, Nodes))).

a_paused_member_brings_no_expired_key_back() ->
    [A, B, C] = Nodes = quiet(lists:duplicate(3, #{ttl => 600, capacity => 1200, cluster_timeout => 300})),
    [Old, During, New] = [lists:seq(First, First + 499) || First <- [0, 1000, 2000]],
    ok = call(A, add_many, [Old]),
    signal("STOP", C),
    ok = call(A, add_many, [During]),
    timer:sleep(3000),
    signal("CONT", C),
    settle(Nodes),
    ?assertEqual(all(false, Old ++ During), found(Nodes, Old ++ During)),
    ?assertEqual(all(ok, New), [call(B, add_new_many, [New])]).

survivors_of_a_kill_stay_in_step_with_a_hundred_filters() ->
    [A, B, C] = Nodes = quiet([#{}, #{}, #{}]),
    Names = lists:seq(1, 100),
    Start = fun(Name) ->
        {ok, _} = supervisor:start_child(
            test_cluster, cuckoo_filter:child_spec(#{name => Name, capacity => 1000, cluster => true})
        )
    end,
    [on(Node, fun() -> lists:foreach(Start, Names) end) || Node <- Nodes],
    kill(C),
    Race = fun() ->
        [{Name, Key} || Key <- lists:seq(1, 10), Name <- Names, cuckoo_filter:add_new(Name, Key) =:= ok]
    end,
    [
        await(fun() ->
            on(Node, fun() -> lists:usort([map_get(cluster, cuckoo_filter:info(Name)) || Name <- Names]) end) =:=
                [#{nodes => names([A, B]), out_of_step => []}]
        end)
     || Node <- [A, B]
    ],
    Won = lists:append(parallel([fun() -> on(Node, Race) end || Node <- [A, B]])),
    ?assertEqual({1000, 1000}, {length(Won), length(lists:usort(Won))}),
    ?assertEqual([0, 0], [
        mentions(atom_to_list(name(Other)) ++ " is out of step", logged(Node))
     || {Node, Other} <- [{A, B}, {B, A}]
    ]).

a_join_takes_one_copy_and_a_kill_none() ->
    [A | _] = Old = quiet([#{}, #{}, #{}, #{}]),
    outrun_the_log(A),
    New = booted(Old),
    ok = start(New, #{}),
    ?assertEqual([0, 0, 0, 0, 1], copies(Old ++ [New])),
    kill(A),
    Survivors = tl(Old) ++ [New],
    settle(Survivors),
    ?assertEqual({[0, 0, 0, 1], [[true]]}, {copies(Survivors), found(Survivors, [-1])}).

starts_that_are_killed_in_their_fill_cost_the_others_nothing() ->
    Options = (source())#{cluster_timeout => 200},
    Old = quiet([Options, Options, Options]),
    Filling = filename:join(get(folder), "filling"),
    Slow = Options#{source => {?MODULE, slow_fill, [get(folder)]}},
    [
        begin
            New = booted(Old),
            spawn(fun() ->
                try
                    start(New, Slow)
                catch
                    exit:_ -> killed
                end
            end),
            await(fun() -> file:delete(Filling) =:= ok end),
            kill(New)
        end
     || _ <- [1, 2, 3]
    ],
    New = booted(Old),
    ok = start(New, Options),
    timer:sleep(1000),
    ?assertEqual([1, 1, 1, 1], fills([New | Old])).

a_batch_of_claims_waits_for_one_timeout() ->
    [A | Others] = quiet(lists:duplicate(5, #{cluster_timeout => 2000})),
    [signal("STOP", Node) || Node <- Others],
    Keys = lists:seq(1, 200),
    Claim = fun() ->
        Timer = erlang:start_timer(2 * 2000, self(), two_timeouts),
        {cuckoo_filter:add_new_many(shared, Keys), is_integer(erlang:read_timer(Timer))}
    end,
    ?assertEqual({hd(all(ok, Keys)), true}, on(A, Claim)).

vectors_stay_small_through_many_restarts() ->
    Options = #{cluster_timeout => 250, path => path(), save_interval => infinity},
    [A, B, C] = quiet([Options#{path := undefined}, Options#{path := undefined}, Options]),
    [ok = call(Node, add, [Key]) || {Node, Key} <- [{A, deleted}, {C, kept}]],
    test_cluster:shut_down(C),
    ok = call(A, delete, [deleted]),
    [
        begin
            stop(B),
            ok = start(B, Options#{path := undefined}),
            ok = call(B, add, [Count])
        end
     || Count <- lists:seq(1, 100)
    ],
    Origins = fun() ->
        map_size(
            cuckoo_filter_log:vector(
                element(1, cuckoo_filter_label:read(cuckoo_filter_nif:label(cuckoo_filter_handle:ref(shared))))
            )
        )
    end,
    await(fun() -> on(A, Origins) =< 35 andalso on(B, Origins) =< 35 end),
    D = booted([A, B]),
    ok = start(D, Options),
    ?assertEqual([[false | hd(all(true, lists:seq(0, 100)))]], found([A, B, D], [deleted, kept | lists:seq(1, 100)])).

%% Members that have journals, and are all killed at once.
-module(cluster_journal_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_cluster, [on/2, call/3, found/2]).

journal_test_() ->
    test_cluster:tests([
        fun members_that_saved_at_different_times_catch_up_by_replay/0,
        fun an_add_that_changed_nothing_still_wins_over_a_delete/0,
        fun a_save_says_how_many_bytes_it_wrote/0,
        fun a_sync_outlasts_the_loss_of_its_own_node/0,
        fun a_sync_gives_the_error_of_another_member/0,
        fun a_sync_passes_over_members_that_are_frozen_or_have_no_path/0
    ]).

kills_test_() ->
    test_support:needs(preloading, "clusters that are killed in their calls to the disk", [
        {timeout, 300, fun() -> journal_kills:together(Seed) end}
     || Seed <- [1, 2]
    ]).

options() ->
    [#{path => test_cluster:path(), save_interval => infinity} || _ <- [1, 2]].

%% Only these nodes save, as on their intervals.
save(Nodes) ->
    [ok = on(Node, fun save/0) || Node <- Nodes].

save() ->
    cuckoo_filter_request:sync_if_saved(shared).

restart(Nodes, Optionss) ->
    lists:foreach(fun test_cluster:kill/1, Nodes),
    Next = test_cluster:quiet(Optionss),
    test_cluster:settle(Next),
    Next.

%% One member's files are many records and a whole snapshot ahead of the other's, by more writes than a snapshot
%% without a journal keeps.
members_that_saved_at_different_times_catch_up_by_replay() ->
    [#{path := Path} | _] = Optionss = options(),
    [A, B] = Nodes = test_cluster:quiet(Optionss),
    ok = call(A, add_many, [[1, 2]]),
    save(Nodes),
    First = file:read_file(Path),
    ok = call(A, delete, [1]),
    on(A, fun() ->
        [
            {ok, ok} = {cuckoo_filter:add_many(shared, lists:seq(From, From + 9999)), save()}
         || From <- lists:seq(10000, 250000, 10000)
        ]
    end),
    ?assertNotEqual(First, file:read_file(Path)),
    [ok, ok] = [call(B, delete, [2]), call(A, add, [3])],
    save([A]),
    Next = restart(Nodes, Optionss),
    ?assertEqual([[false, false, true, true, true]], found(Next, [1, 2, 3, 10000, 259999])),
    ?assertEqual([replay], lists:usort([How || Node <- Next, {_, _, #{how := How}} <- test_cluster:events(Node)])).

an_add_that_changed_nothing_still_wins_over_a_delete() ->
    Optionss = options(),
    [A, B] = Nodes = test_cluster:quiet(Optionss),
    ok = call(A, add_many, [[1, 2]]),
    save(Nodes),
    test_cluster:cut(A, [B]),
    [ok, [ok, ok]] = [call(A, add, [1]), call(B, delete_many, [[1, 2]])],
    save(Nodes),
    ?assertEqual([[true, false]], found(restart(Nodes, Optionss), [1, 2])).

a_save_says_how_many_bytes_it_wrote() ->
    [#{path := Path} = Options | _] = options(),
    [Node] = test_cluster:quiet([Options]),
    [{ok, ok} = {call(Node, add, [Key]), call(Node, sync, [])} || Key <- [1, 2]],
    [Snapshot, Cluster, Journal] = [filelib:file_size(Path ++ Suffix) || Suffix <- ["", ".cluster", ".journal"]],
    ?assertEqual([Snapshot + Cluster, Journal], [Bytes || {_, #{bytes := Bytes}, _} <- test_cluster:events(Node)]).

a_sync_outlasts_the_loss_of_its_own_node() ->
    [_ | Others] = Optionss = [#{path => test_cluster:path(), save_interval => infinity} || _ <- [1, 2, 3]],
    [A | _] = Nodes = test_cluster:quiet(Optionss),
    test_cluster:settle(Nodes),
    ok = call(A, add_many, [lists:seq(1, 100)]),
    ok = call(A, sync, []),
    ?assertEqual([lists:duplicate(100, true)], found(restart(Nodes, Others), lists:seq(1, 100))).

a_sync_gives_the_error_of_another_member() ->
    Folder = test_cluster:path(),
    [A, B] = test_cluster:quiet([hd(options()), #{path => filename:join(Folder, "f"), save_interval => infinity}]),
    test_cluster:settle([A, B]),
    [ok, ok, ok] = [file:del_dir_r(Folder), file:write_file(Folder, ""), call(A, add, [1])],
    ?assertEqual({error, enotdir}, call(A, sync, [])),
    ok = file:delete(Folder),
    ?assertEqual(ok, call(A, sync, [])).

a_sync_passes_over_members_that_are_frozen_or_have_no_path() ->
    Common = #{cluster_timeout => 500},
    [A, B, _] = Nodes = test_cluster:quiet([maps:merge(Each, Common) || Each <- options()] ++ [Common]),
    test_cluster:settle(Nodes),
    [ok, ok] = [call(A, add, [1]), call(A, sync, [])],
    test_cluster:signal("STOP", B),
    Mailbox = fun() -> element(2, process_info(self(), messages)) end,
    ?assertEqual({ok, []}, on(A, fun() -> {cuckoo_filter:sync(shared), Mailbox()} end)).

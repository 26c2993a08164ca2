%% Members that have journals, and are all killed at once.
-module(cluster_journal_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_cluster, [on/2, call/3, found/2]).

journal_test_() ->
    test_cluster:tests([
        fun members_that_saved_at_different_times_catch_up_by_replay/0,
        fun an_add_that_changed_nothing_still_wins_over_a_delete/0,
        fun a_save_says_how_many_bytes_it_wrote/0
    ]).

kills_test_() ->
    test_support:needs(preloading, "clusters that are killed in their calls to the disk", [
        {timeout, 300, fun() -> journal_kills:together(Seed) end}
     || Seed <- [1, 2]
    ]).

options() ->
    [#{path => test_cluster:path(), journal => true, save_interval => infinity} || _ <- [1, 2]].

sync(Nodes) ->
    [ok = call(Node, sync, []) || Node <- Nodes].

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
    sync(Nodes),
    First = file:read_file(Path),
    ok = call(A, delete, [1]),
    on(A, fun() ->
        [
            {ok, ok} = {cuckoo_filter:add_many(shared, lists:seq(From, From + 9999)), cuckoo_filter:sync(shared)}
         || From <- lists:seq(10000, 250000, 10000)
        ]
    end),
    ?assertNotEqual(First, file:read_file(Path)),
    [ok, ok] = [call(B, delete, [2]), call(A, add, [3])],
    sync([A]),
    Next = restart(Nodes, Optionss),
    ?assertEqual([[false, false, true, true, true]], found(Next, [1, 2, 3, 10000, 259999])),
    ?assertEqual([replay], lists:usort([How || Node <- Next, {_, _, #{how := How}} <- test_cluster:events(Node)])).

an_add_that_changed_nothing_still_wins_over_a_delete() ->
    Optionss = options(),
    [A, B] = Nodes = test_cluster:quiet(Optionss),
    ok = call(A, add_many, [[1, 2]]),
    sync(Nodes),
    test_cluster:cut(A, [B]),
    [ok, [ok, ok]] = [call(A, add, [1]), call(B, delete_many, [[1, 2]])],
    sync(Nodes),
    ?assertEqual([[true, false]], found(restart(Nodes, Optionss), [1, 2])).

a_save_says_how_many_bytes_it_wrote() ->
    [#{path := Path} = Options | _] = options(),
    [Node] = test_cluster:quiet([Options]),
    [{ok, ok} = {call(Node, add, [Key]), call(Node, sync, [])} || Key <- [1, 2]],
    [Snapshot, Cluster, Journal] = [filelib:file_size(Path ++ Suffix) || Suffix <- ["", ".cluster", ".journal"]],
    ?assertEqual([Snapshot + Cluster, Journal], [Bytes || {_, #{bytes := Bytes}, _} <- test_cluster:events(Node)]).

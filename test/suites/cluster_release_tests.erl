%% Rolling deploys from versions 0.3.0 and 0.4.0, and back to them, against real builds from the repository's history.
%% `make test-cluster' builds those, and names their ebin folders in `EARLIER_RELEASE' and `PREVIOUS_RELEASE'.
-module(cluster_release_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_cluster, [on/2, call/3, connect/2, start/2, settle/1, await_writes/0, found/2]).

version_0_3_test_() ->
    beside("0.3.0", "EARLIER_RELEASE", [
        fun the_bridge_stops_when_the_last_old_node_has_gone/0, fun a_hello_that_was_overtaken_changes_nothing/0
    ]).

version_0_4_test_() ->
    beside("0.4.0", "PREVIOUS_RELEASE", [
        fun deletes_hold_through_a_split_and_copies_go_both_ways/0,
        fun either_release_deletes_for_a_node_without_an_owner/0,
        fun the_cluster_file_goes_up_and_back/0,
        fun files_with_a_journal_go_back_and_up/0,
        fun writes_without_a_member_are_not_overlooked_after_going_back/0
    ]).

beside(Version, Variable, More) ->
    Tests = [
        fun a_deploy_up_and_back_loses_nothing/0,
        fun a_deploy_with_a_source_loses_nothing/0,
        fun a_deploy_with_a_ttl_loses_nothing/0,
        fun a_deploy_keeps_the_shape_that_the_cluster_has/0,
        fun a_frozen_member_of_either_release_catches_up/0,
        fun a_snapshot_goes_up_and_back/0
    ],
    case os:getenv(Variable, "") of
        "" ->
            io:format(user, "Skipped: deploys from version ~s, as there is no history to build it from.~n", [Version]),
            [];
        Ebin ->
            {setup, fun() -> persistent_term:put(?MODULE, Ebin) end, test_cluster:tests(Tests ++ More)}
    end.

boot(old) -> test_cluster:boot([persistent_term:get(?MODULE)]);
boot(new) -> test_cluster:boot().

member(Release, Options, Others) ->
    Node = quiet(Release, Options, Others),
    test_cluster:write(Node),
    Node.

members(Releases, Options) ->
    lists:foldl(fun(Release, Others) -> Others ++ [member(Release, Options, Others)] end, [], Releases).

check(Nodes) ->
    await_writes(),
    settle(Nodes),
    ?assertEqual([0 || _ <- Nodes], lists:map(fun test_cluster:missing/1, Nodes)),
    ?assertEqual([], [Line || Node <- Nodes, "crash: " ++ _ = Line <- test_cluster:logged(Node)]).

%% Replaces each member in turn, and races claims among all after each step.
roll(Release, Options, Old) ->
    Step = fun(_, [Oldest | Others] = Nodes) ->
        New = member(Release, Options, Nodes),
        race([New | Nodes]),
        test_cluster:shut_down(Oldest),
        check([New | Others]),
        Others ++ [New]
    end,
    lists:foldl(Step, Old, Old).

%% A union with version 0.3 puts the other members out of step, which can be just after all have seemed to be in step.
%% Callers on several nodes may win meanwhile, so such a race is run again.
race(Nodes) ->
    settle(Nodes),
    Keys = [{erlang:unique_integer(), Number} || Number <- lists:seq(1, 100)],
    Others = fun() -> map_get(out_of_step, map_get(cluster, cuckoo_filter:info(shared))) end,
    Claim = fun() -> [{Key, cuckoo_filter:add_new(shared, Key), Others()} || Key <- Keys] end,
    Results = lists:append(test_support:parallel([fun() -> on(Node, Claim) end || Node <- Nodes])),
    Won = lists:sort([Key || {Key, ok, _} <- Results]),
    ?assertEqual(lists:sort(Keys), lists:usort(Won)),
    case lists:append([OutOfStep || {_, _, OutOfStep} <- Results]) of
        [] -> ?assertEqual(lists:sort(Keys), Won);
        _ -> race(Nodes)
    end.

up_and_back(Options) ->
    roll(old, Options, roll(new, Options, members([old, old, old], Options))).

a_deploy_up_and_back_loses_nothing() ->
    up_and_back(#{}).

a_deploy_with_a_source_loses_nothing() ->
    up_and_back(test_cluster:source()).

a_deploy_with_a_ttl_loses_nothing() ->
    up_and_back(#{ttl => 3600000}).

a_deploy_keeps_the_shape_that_the_cluster_has() ->
    [Old] = members([old], #{}),
    Refused = boot(new),
    connect(Refused, [Old]),
    ?assertMatch(
        {error, {bad_member, _, {options_differ, [{capacity, 1000, 300000}]}}}, start(Refused, #{capacity => 1000})
    ),
    [New] = roll(new, #{capacity => 1000, on_mismatch => keep}, [Old]),
    ?assertEqual({300000, true}, {call(New, capacity, []), call(New, ready, [])}).

a_frozen_member_of_either_release_catches_up() ->
    Nodes = members([old, new, new, old], #{cluster_timeout => 500}),
    [
        begin
            test_cluster:signal("STOP", Node),
            timer:sleep(1200),
            test_cluster:signal("CONT", Node),
            test_cluster:await(fun() ->
                settle(Nodes),
                lists:sum(lists:map(fun test_cluster:missing/1, Nodes)) =:= 0
            end)
        end
     || Node <- lists:sublist(Nodes, 2)
    ],
    check(Nodes),
    [ok, ok] = [call(Node, add, [Key]) || {Node, Key} <- lists:zip(lists:sublist(Nodes, 2), [a, b])],
    [ok, ok] = [call(Node, delete, [Key]) || {Node, Key} <- lists:zip(lists:sublist(Nodes, 2), [b, a])],
    ?assertEqual([[false, false]], found(Nodes, [a, b])).

a_snapshot_goes_up_and_back() ->
    Options = #{path => test_cluster:path(), ttl => 3600000},
    Life = fun(Release, Keys) ->
        Node = boot(Release),
        ok = start(Node, Options),
        ok = call(Node, add, [length(Keys)]),
        ?assertEqual([[true || _ <- Keys]], found([Node], Keys)),
        test_cluster:shut_down(Node),
        [length(Keys) | Keys]
    end,
    lists:foldl(Life, [], [old, new, old, new]).

quiet(Release, Options, Others) ->
    Node = boot(Release),
    connect(Node, Others),
    ok = start(Node, Options),
    Node.

deletes_hold_through_a_split_and_copies_go_both_ways() ->
    Old = quiet(old, #{}, []),
    Outrun = fun() -> [ok = cuckoo_filter:add_many(shared, lists:seq(1, 2000)) || _ <- lists:seq(1, 300)] end,
    on(Old, Outrun),
    New = quiet(new, #{}, [Old]),
    test_cluster:cut(Old, [New]),
    [[ok, ok] = [call(Node, delete, [Key]), call(Node, add, [-Key])] || {Node, Key} <- [{Old, 1}, {New, 2}]],
    connect(Old, [New]),
    settle([Old, New]),
    test_cluster:shut_down(Old),
    ?assertEqual([[false, false, true, true, true]], found([New, quiet(old, #{}, [New])], [1, 2, 3, -1, -2])).

either_release_deletes_for_a_node_without_an_owner() ->
    [
        begin
            [Stopped, Running] = members(Releases, #{}),
            ok = call(Stopped, add_many, [[gone, kept]]),
            test_cluster:stop(Stopped),
            ?assertEqual({ok, [[false, true]]}, {call(Stopped, delete, [gone]), found([Running], [gone, kept])})
        end
     || Releases <- [[new, old], [old, new]]
    ].

%% Each start is from a snapshot that has a key which the other member has deleted since.
the_cluster_file_goes_up_and_back() ->
    {Options, Other} = {#{path => test_cluster:path()}, quiet(new, #{}, [])},
    Life = fun(Release, Deleted) ->
        Node = quiet(Release, Options, [Other]),
        ?assertEqual([[false || _ <- Deleted]], found([Node, Other], Deleted)),
        ok = call(Node, add, [length(Deleted)]),
        test_cluster:shut_down(Node),
        ok = call(Other, delete, [length(Deleted)]),
        [length(Deleted) | Deleted]
    end,
    lists:foldl(Life, [], [old, new, old, new]).

%% Each life finds what the earlier ones have left. In the end a killed VM leaves a journal that version 0.4 does not
%% read, and that must not be applied to its snapshot.
files_with_a_journal_go_back_and_up() ->
    [
        begin
            Options = #{path => test_cluster:path(), journal => true, cluster => IsClustered},
            Life = fun(Release, Expected, Key, End) ->
                Node = quiet(Release, Options, []),
                ?assertEqual(Expected, [Each || Each <- lists:seq(1, 6), call(Node, contains, [Each])]),
                Release =:= new andalso call(Node, sync, []),
                ok = call(Node, add, [Key]),
                Release =:= new andalso call(Node, sync, []),
                test_cluster:End(Node)
            end,
            Life(new, [], 1, kill),
            Life(new, [1], 2, shut_down),
            Life(old, [1, 2], 3, shut_down),
            Life(new, [1, 2, 3], 4, kill),
            Life(old, [1, 2, 3], 5, shut_down),
            Life(new, [1, 2, 3, 5], 6, shut_down)
        end
     || IsClustered <- [false, true]
    ].

writes_without_a_member_are_not_overlooked_after_going_back() ->
    [
        begin
            {Path, Node} = {test_cluster:path(), quiet(new, #{}, [])},
            ok = call(Node, add, [numbered]),
            test_cluster:stop(Node),
            [ok, ok] = [call(Node, add, [unnumbered]), call(Node, save, [Path])],
            Other = quiet(new, #{}, []),
            Nodes = [Other, quiet(Release, #{path => Path}, [Other])],
            settle(Nodes),
            ?assertEqual([[true, true]], found(Nodes, [numbered, unnumbered]))
        end
     || Release <- [old, new]
    ].

the_bridge_stops_when_the_last_old_node_has_gone() ->
    New = member(new, #{}, []),
    Bridges = fun() ->
        [Pid || Pid <- chaos:ours(), element(1, proc_lib:translate_initial_call(Pid)) =:= cuckoo_filter_v03_bridge]
    end,
    [
        begin
            Old = member(old, #{}, [New]),
            check([New, Old]),
            ?assertMatch([_], on(New, Bridges)),
            test_cluster:shut_down(Old),
            test_cluster:await(fun() -> on(New, Bridges) =:= [] end)
        end
     || _ <- [1, 2]
    ],
    check([New]).

a_hello_that_was_overtaken_changes_nothing() ->
    [_, New] = Nodes = members([old, new], #{}),
    settle(Nodes),
    on(New, fun() ->
        {[Old], _, _} = cuckoo_filter_v03_view:members(shared),
        Shape = cuckoo_filter_shape:of_table(element(2, cuckoo_filter:whereis(shared))),
        Hello = {hello, #{round => 0, epoch => 1, shape => Shape, fetches => true}},
        {ok, _} = cuckoo_filter_cluster:serve(1, shared, {member, cuckoo_filter_v03_view:bridge(shared), Old, Hello})
    end),
    check(Nodes).

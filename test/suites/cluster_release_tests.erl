%% A rolling deploy from the last release, and back to it, against a real build from the repository's history.
%% `make test-cluster' builds that, and names its ebin folder in `PREVIOUS_RELEASE'.
-module(cluster_release_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_cluster, [on/2, call/3, settle/1, found/2]).

release_test_() ->
    case os:getenv("PREVIOUS_RELEASE", "") of
        "" ->
            io:format(user, "Skipped: a deploy from the last release, as there is no history to build it from.~n", []),
            [];
        _ ->
            test_cluster:tests([fun a_deploy_up_and_back_loses_nothing/0, fun nodes_that_connect_late_lose_nothing/0])
    end.

a_deploy_up_and_back_loses_nothing() ->
    [
        test_cluster:run(fun() -> up_and_back(Options()) end)
     || Options <- [
            fun() -> #{} end,
            fun() -> #{ttl => 3600000} end,
            fun() -> #{journal => true} end,
            fun test_cluster:source/0
        ]
    ].

%% The two releases differ in their default size of a fingerprint. Every second new node has writes before it connects.
nodes_that_connect_late_lose_nothing() ->
    Options = #{fingerprint_size => undefined},
    {Old, _} = lists:unzip(lists:foldl(fun(_, Others) -> Others ++ [member(old, Options, Others)] end, [], "1234")),
    Step = fun({Release, IsLate}, [Oldest | Others]) ->
        Node = boot(Release),
        IsLate orelse test_cluster:connect(Node, Others ++ [Oldest]),
        ok = test_cluster:start(Node, Options),
        ok = on(Node, fun() -> persistent_term:put(handle, cuckoo_filter:whereis(shared)) end),
        test_cluster:write(Node),
        test_cluster:await_writes(),
        test_cluster:connect(Node, Others ++ [Oldest]),
        settle([Node, Oldest | Others]),
        test_cluster:shut_down(Oldest),
        settle(Others ++ [Node]),
        ?assertEqual([0], lists:usort(lists:map(fun test_cluster:missing/1, [Node | Others]))),
        Key = {later, erlang:unique_integer()},
        ok = call(hd(Others), add, [Key]),
        ?assertMatch(#{fingerprint_size := 16}, call(Node, info, [])),
        ?assert(on(Node, fun() -> cuckoo_filter:contains(persistent_term:get(handle), Key) end)),
        Others ++ [Node]
    end,
    lists:foldl(Step, Old, [{Release, IsLate} || Release <- [new, old], IsLate <- [true, false, true, false]]).

%% The first writes outrun the logs, so a new node takes a copy unless it has the files of the node that it replaces.
up_and_back(Options) ->
    Join = fun(_, Others) -> Others ++ [member(old, with_path(Options), Others)] end,
    [{First, _} | _] = Old = lists:foldl(Join, [], [1, 2, 3]),
    on(First, fun() -> [ok = cuckoo_filter:add_many(shared, lists:seq(-2000, -1)) || _ <- lists:seq(1, 300)] end),
    roll(old, roll(new, Old)).

with_path(#{journal := true} = Options) -> Options#{path => test_cluster:path()};
with_path(Options) -> Options.

member(Release, Options, Others) ->
    Node = boot(Release),
    test_cluster:connect(Node, [Other || {Other, _} <- Others]),
    ok = test_cluster:start(Node, Options),
    test_cluster:write(Node),
    {Node, Options}.

boot(old) -> test_cluster:boot([os:getenv("PREVIOUS_RELEASE")]);
boot(new) -> test_cluster:boot().

%% Replaces each member in turn. Its writer outlives its owner, and a key is deleted while it is down.
roll(Release, Old) ->
    Step = fun(_, [{Oldest, Options} | [{Next, _} | _] = Others]) ->
        Deleted = {deleted, erlang:unique_integer()},
        ok = call(Oldest, add, [Deleted]),
        test_cluster:shut_down(Oldest),
        ok = call(Next, delete, [Deleted]),
        Members = Others ++ [member(Release, Options, Others)],
        check([Node || {Node, _} <- Members], Deleted),
        Members
    end,
    lists:foldl(Step, Old, Old).

check(Nodes, Deleted) ->
    test_cluster:await_writes(),
    settle(Nodes),
    Keys = [{erlang:unique_integer(), Number} || Number <- lists:seq(1, 100)],
    Claim = fun() -> [Key || Key <- Keys, cuckoo_filter:add_new(shared, Key) =:= ok] end,
    Won = lists:append(test_support:parallel([fun() -> on(Node, Claim) end || Node <- Nodes])),
    ?assertEqual({lists:sort(Keys), [[false]]}, {lists:sort(Won), found(Nodes, [Deleted])}),
    ?assertEqual([0 || _ <- Nodes], lists:map(fun test_cluster:missing/1, Nodes)),
    ?assertEqual([], [Line || Node <- Nodes, "crash: " ++ _ = Line <- test_cluster:logged(Node)]).

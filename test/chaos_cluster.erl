%% A cluster's life, at random: joins, deploys, kills, freezes, splits and failing sources, beside writers.
-module(chaos_cluster).

-export([life/2]).

-import(test_cluster, [member/2, mesh/1, cut/2, check/1, await_writes/0]).

life(Seed, Steps) ->
    test_cluster:run(fun() ->
        rand:seed(exsss, Seed),
        Source = test_cluster:source(),
        Kind = lists:nth(Seed rem 4 + 1, [#{}, Source, #{ttl => 3600000}, Source#{grow => true, capacity => 1000}]),
        Options = Kind#{cluster_timeout => 700},
        Step = fun(_, Nodes) ->
            Next = replace(pick([nothing, deploy, kill, strand]), Options, shuffle(Nodes)),
            [disturb(pick([owner, scope, any, freeze, split, rebuild, outage, stranger]), Options, shuffle(Next)) || _ <- lists:seq(1, rand:uniform(3))],
            check(Next),
            Next
        end,
        lists:foldl(Step, test_cluster:members(3, Options), lists:seq(1, Steps))
    end).

%% Only when all are in step: a node takes with it what it alone has, unless there is a source.
replace(deploy, Options, [Old | Others] = Nodes) ->
    New = member(resized(Options), Nodes),
    test_cluster:shut_down(Old),
    [New | Others];
replace(kill, Options, [Old | Others]) ->
    test_cluster:kill(Old),
    [member(resized(Options), Others) | Others];
replace(strand, #{source := _} = Options, [Old | Others] = Nodes) ->
    cut(Old, Others),
    await_writes(),
    replace(kill, Options, Nodes);
replace(_, _, Nodes) ->
    Nodes.

resized(#{source := _} = Options) -> Options#{capacity => maps:get(capacity, Options, 300000) * rand:uniform(3)};
resized(Options) -> Options.

disturb(freeze, _, [Node | _]) ->
    test_cluster:signal("STOP", Node),
    timer:sleep(pick([100, 1000])),
    test_cluster:signal("CONT", Node);
disturb(split, _, [Node | Others] = Nodes) ->
    cut(Node, lists:sublist(Others, rand:uniform(2))),
    timer:sleep(rand:uniform(100)),
    mesh(Nodes);
disturb(rebuild, #{source := {Module, Function, Args}}, [Node | _]) ->
    test_cluster:call(Node, rebuild, [400000, fun(New) -> apply(Module, Function, [New | Args]) end]);
disturb(outage, #{source := _} = Options, Nodes) ->
    test_cluster:database(down),
    disturb(split, Options, Nodes),
    timer:sleep(200),
    test_cluster:database(up);
%% One of another seed, and so small that it would be full at once.
disturb(stranger, Options, Nodes) ->
    Stranger = test_cluster:boot(),
    test_cluster:connect(Stranger, Nodes),
    _ = test_cluster:start(Stranger, Options#{seed => 1, capacity => 10, on_mismatch => pick([stop, discard])}),
    await_writes(),
    test_cluster:kill(Stranger);
disturb(Which, _, [Node | _]) when Which =:= owner; Which =:= scope; Which =:= any ->
    test_cluster:crash(Node, Which);
disturb(_, Options, Nodes) ->
    disturb(split, Options, Nodes).

shuffle(List) ->
    [Item || {_, Item} <- lists:sort([{rand:uniform(), Item} || Item <- List])].

pick(List) ->
    chaos:pick(List).

%% A cluster's life, at random: joins, deploys, kills, restarts from snapshots, freezes, splits, failing
%% sources, deletes, clears and bursts past the capacity, all beside writers that add and delete.
%%
%% The nodes have OTP's default settings. In some lives their links have a delay, or carry other traffic.
-module(chaos_cluster).

-include_lib("stdlib/include/assert.hrl").

-export([life/2]).

-import(test_cluster, [call/3, on/2, check/1, found/2, await_writes/0]).

-define(CAPACITY, 100000).

life(Seed, Steps) ->
    test_cluster:run(fun() ->
        rand:seed(exsss, Seed),
        Source = test_cluster:source(),
        Kinds = [
            #{},
            #{save_interval => 50},
            #{save_interval => 50},
            Source,
            #{ttl => 3600000, save_interval => 300},
            Source#{grow => true, capacity => 1000},
            #{grow => true, capacity => 20000}
        ],
        Options = maps:merge(
            #{cluster_timeout => 700, capacity => ?CAPACITY}, lists:nth(Seed rem length(Kinds) + 1, Kinds)
        ),
        put(deleted, []),
        put(conditions, pick([#{}, #{round_trip => 10}, #{traffic => 2000000}, #{round_trip => 4, traffic => 500000}])),
        AddMember = fun(_, Others) -> [member(Options, test_cluster:path(), Others) | Others] end,
        First = lists:foldl(AddMember, [], [1, 2, 3]),
        lists:foldl(fun(_, Nodes) -> step(Options, Nodes) end, First, lists:seq(1, Steps))
    end).

%% Some keys are on every member first, and are then deleted while things go wrong.
step(Options, Nodes) ->
    Doomed = [{doomed, erlang:unique_integer()} || _ <- lists:seq(1, 6)],
    ok = call(hd(Nodes), add_many, [Doomed]),
    check(Nodes),
    {Before, During} = lists:split(3, Doomed),
    delete(Before, hd(Nodes)),
    Change = unless_filling_up(pick([nothing, deploy, kill, strand, burst, clear]), hd(Nodes)),
    Next = replace(Change, Options, shuffle(Nodes)),
    put(doomed, During),
    Churns = [deployment:churn(Node, 300) || Node <- Next],
    timer:sleep(400),
    Disturb = fun(_) ->
        {Fault, Order} = {pick([owner, member, any, freeze, split, refresh, outage, stranger]), shuffle(Next)},
        disturb(Fault, Options, Order),
        {Fault, test_cluster:name(hd(Order))}
    end,
    Faults = lists:map(Disturb, lists:seq(1, rand:uniform(3))),
    check(Next),
    #{kept := Kept, deleted := Deleted} = deployment:stop_churn(Churns),
    check(Next),
    %% They are no rows, so a source does not have them.
    is_map_key(source, Options) orelse ?assertEqual([[true]], lists:map(fun lists:usort/1, found(Next, Kept))),
    put(deleted, Deleted ++ get(deleted)),
    check_deletes([Change | Faults], Next),
    _ = call(hd(Next), delete_many, [Kept]),
    Next.

%% In a long life the writers would fill a fixed filter, and it would rightly refuse the churners' adds.
unless_filling_up(Change, Node) ->
    case call(Node, info, []) of
        #{grow := false, size := Size, capacity := Capacity} when Size > Capacity div 2 -> clear;
        _ -> Change
    end.

delete(Keys, Node) ->
    put(deleted, [Key || {Key, ok} <- lists:zip(Keys, call(Node, delete_many, [Keys]))] ++ get(deleted)).

%% They may be undone only if a member has said so.
check_deletes(Faults, Nodes) ->
    Warned = fun(Node) -> test_support:mentions("may have undone some deletes", test_cluster:logged(Node)) > 0 end,
    Deleted = get(deleted),
    case [Key || Found <- found(Nodes, Deleted), {Key, true} <- lists:zip(Deleted, Found)] of
        [] ->
            ok;
        Undone ->
            Logs = fun() -> [{test_cluster:name(Node), test_cluster:logged(Node)} || Node <- Nodes] end,
            ?assert(lists:any(Warned, Nodes), {undone, lists:sublist(Undone, 10), Faults, Logs()}),
            put(deleted, [])
    end.

%% A member has a path if its options have a `save_interval'.
member(Options, Path, Others) ->
    Node = boot(Others),
    ok = test_cluster:start(Node, hd([Options#{path => Path} || is_map_key(save_interval, Options)] ++ [Options])),
    test_cluster:write(Node),
    put({path, Node}, Path),
    Node.

boot(Others) ->
    Node = deployment:boot(get(conditions)),
    deployment:keep_connected([Node | Others]),
    [deployment:traffic([Node], Bytes) || #{traffic := Bytes} <- [get(conditions)]],
    Node.

%% Only when all are in step: a node takes with it what it alone has, unless there is a source.
replace(deploy, Options, [Old | Others] = Nodes) ->
    New = member(resized(Options), test_cluster:path(), Nodes),
    test_cluster:shut_down(Old),
    [New | Others];
replace(kill, Options, [Old | Others]) ->
    test_cluster:kill(Old),
    [member(resized(Options), get({path, Old}), Others) | Others];
replace(strand, #{source := _} = Options, [Old | Others] = Nodes) ->
    deployment:isolate(Old, Others),
    await_writes(),
    replace(kill, Options, Nodes);
%% A member that is saving is out of step until its save has ended, and makes the clear only then.
replace(clear, Options, Nodes) ->
    test_cluster:forget_writes(Nodes),
    #{cluster := #{out_of_step := OutOfStep}} = on(hd(Nodes), fun() ->
        ok = cuckoo_filter:clear(shared),
        cuckoo_filter:info(shared)
    end),
    NotEmpty = fun() -> test_cluster:names([Node || Node <- Nodes, call(Node, size, []) > 0]) end,
    ?assertEqual([], NotEmpty() -- [Name || is_map_key(save_interval, Options), Name <- OutOfStep]),
    test_cluster:settle(Nodes),
    ?assertEqual([], NotEmpty()),
    lists:foreach(fun test_cluster:write/1, Nodes),
    Nodes;
%% The members are replaced while they are full.
replace(burst, #{capacity := ?CAPACITY} = Options, Nodes) when not is_map_key(source, Options) ->
    Burst = fun(Place) ->
        Keys = [{burst, Place, Number} || Number <- lists:seq(1, ?CAPACITY div 2)],
        [Key || {Key, ok} <- lists:zip(Keys, cuckoo_filter:add_new_many(shared, Keys))]
    end,
    Keys = lists:append(
        test_support:parallel([
            fun() -> on(Node, fun() -> Burst(Place) end) end
         || {Place, Node} <- lists:enumerate(Nodes)
        ])
    ),
    ?assert(length(Keys) < 3 * ?CAPACITY div 2),
    Next = replace(pick([deploy, kill]), Options, Nodes),
    test_cluster:settle(Next),
    ?assertEqual([[true]], lists:map(fun lists:usort/1, found(Next, Keys))),
    _ = call(hd(Next), delete_many, [Keys]),
    Next;
replace(_, _, Nodes) ->
    Nodes.

resized(#{source := _, capacity := Capacity} = Options) -> Options#{capacity => Capacity * rand:uniform(3)};
resized(Options) -> Options.

disturb(freeze, _, [Node, Other | _]) ->
    test_cluster:signal("STOP", Node),
    delete(get(doomed), Other),
    timer:sleep(pick([100, 1000])),
    test_cluster:signal("CONT", Node);
disturb(split, _, [Node | Others] = Nodes) ->
    deployment:isolate(Node, lists:sublist(Others, rand:uniform(2))),
    delete(get(doomed), pick(Nodes)),
    timer:sleep(pick([10, 100, 1000])),
    deployment:rejoin(Node, Others),
    deployment:keep_connected(Nodes);
disturb(refresh, #{source := _}, [Node | _]) ->
    call(Node, refresh, []);
disturb(outage, #{source := _} = Options, Nodes) ->
    test_cluster:database(down),
    disturb(split, Options, Nodes),
    timer:sleep(200),
    test_cluster:database(up);
%% One of another seed, and so small that it would be full at once.
disturb(stranger, Options, Nodes) ->
    Stranger = boot(Nodes),
    Odd = Options#{seed => 1, capacity => 10, on_mismatch => pick([stop, discard]), journal => false},
    _ = test_cluster:start(Stranger, Odd),
    await_writes(),
    test_cluster:kill(Stranger);
disturb(Which, _, [Node | _]) when Which =:= owner; Which =:= member; Which =:= any ->
    test_cluster:crash(Node, Which);
disturb(_, Options, Nodes) ->
    disturb(split, Options, Nodes).

shuffle(List) ->
    [Item || {_, Item} <- lists:sort([{rand:uniform(), Item} || Item <- List])].

pick(List) ->
    chaos:pick(List).

%% Real nodes on a bad network: `make test-network'. It runs in a network namespace of its own, where
%% each node has an address in 127.0.0.0/8. A silent drop, unlike a disconnect, delivers everything late
%% once it ends, and can fill the distribution's buffer.
-module(network_faults).

-include_lib("eunit/include/eunit.hrl").

-export([tests/0]).

-import(test_support, [mentions/2]).
-import(test_cluster, [on/2, call/3, name/1, start/2, write/1, await_writes/0, source/0]).
-import(test_cluster, [found/2, names/1, await/1, status/1, settle/1, check/1, missing/1, logged/1]).

%% Not named as EUnit's generators are, or `make test' would run it, outside the namespace.
tests() ->
    %% The tests change the packet filter, which must never be that of the machine.
    {ok, Interfaces} = inet:getifaddrs(),
    Up = [Name || {Name, Options} <- Interfaces, lists:member(up, proplists:get_value(flags, Options))],
    ?assertEqual(["lo"], Up),
    Clean = fun() -> os:cmd("nft flush ruleset; tc qdisc del dev lo root") end,
    {foreach, Clean, fun(_) -> Clean() end,
        test_cluster:tests([
            fun a_silent_drop_leaves_the_others_ready/0,
            fun a_node_that_only_reads_notices_that_it_is_cut_off/0,
            fun a_one_way_drop_heals/0,
            fun a_late_clear_spares_newer_adds/0,
            fun a_dead_host_with_a_full_buffer_holds_up_no_start/0,
            fun a_lossy_link_loses_nothing/0,
            fun a_copy_arrives_over_a_slow_link/0,
            fun a_copy_arrives_over_a_lossy_link/0,
            fun a_flapping_link_does_not_flood_the_log/0
        ])}.

shell(Format, Args) ->
    ?assertEqual("", os:cmd(lists:flatten(io_lib:format(Format, Args)))).

%% The node at 127.0.0.`Host', connected to the others.
boot(Host, Others) ->
    put(address, {127, 0, 0, Host}),
    test_cluster:booted(Others).

members(Count, Options) ->
    Add = fun(Host, Others) ->
        Node = boot(Host, Others),
        ok = start(Node, Options),
        Others ++ [Node]
    end,
    lists:foldl(Add, [], lists:seq(2, Count + 1)).

writing(Count, Options) ->
    Nodes = members(Count, Options),
    lists:foreach(fun test_cluster:write/1, Nodes),
    await_writes(),
    Nodes.

rule(Format, Args) ->
    shell(
        "nft add table inet faults && nft add chain inet faults input '{ type filter hook input priority 0; }' && "
        "nft add rule inet faults input " ++ Format ++ " drop",
        Args
    ).

drop(Host) ->
    [rule("ip ~s 127.0.0.~b", [Way, Host]) || Way <- [saddr, daddr]].

heal() ->
    shell("nft flush ruleset", []).

ready(Nodes, Members) ->
    [call(Node, ready, [Members]) || Node <- Nodes].

%% Whether the nodes were ready at every look, while `Work' ran.
stay_ready(Nodes, Work) ->
    Watch = fun Watch() ->
        receive
            {stop, From} -> From ! {ready, true}
        after 1 ->
            case cuckoo_filter:ready(shared) of
                true ->
                    Watch();
                false ->
                    receive
                        {stop, From} -> From ! {ready, false}
                    end
            end
        end
    end,
    [on(Node, fun() -> register(watcher, spawn(Watch)) end) || Node <- Nodes],
    Work(),
    [
        on(Node, fun() ->
            watcher ! {stop, self()},
            receive
                {ready, Was} -> Was
            end
        end)
     || Node <- Nodes
    ].

lines(About, Words, Node) ->
    mentions(atom_to_list(name(About)) ++ Words, logged(Node)).

a_silent_drop_leaves_the_others_ready() ->
    [
        test_cluster:run(fun() ->
            [A, B, C] = Nodes = writing(3, (Options())#{cluster_timeout => 1000}),
            Drop = fun() ->
                drop(4),
                await(fun() -> [status(A), status(B)] =:= lists:duplicate(2, {names([A, B]), [name(C)]}) end),
                await_writes()
            end,
            ?assertEqual([true, true], stay_ready([A, B], Drop)),
            await(fun() -> ready(Nodes, 2) =:= [true, true, false] end),
            ?assertEqual([0, 0], [lines(B, " is out of step", A), lines(A, " is out of step", B)]),
            heal(),
            check(Nodes),
            ?assertEqual([true, true, true], ready(Nodes, 3)),
            [
                ?assertNotEqual(0, lines(C, Words, Node), logged(Node))
             || Node <- [A, B], Words <- [" is out of step", " is back in step"]
            ]
        end)
     || Options <- [fun() -> #{} end, fun test_cluster:source/0]
    ].

a_node_that_only_reads_notices_that_it_is_cut_off() ->
    [A, _, C] = Nodes = members(3, (source())#{cluster_timeout => 1000}),
    drop(4),
    %% Only now, because a member that decides an `add_new' makes a write of its own.
    write(A),
    await(fun() -> status(C) =:= {[name(C)], names(Nodes -- [C])} end),
    ?assertEqual({[false], true}, {ready([C], 2), lines(A, " is out of step: nothing has been heard", C) =:= 1}),
    await(fun() -> missing(C) > 0 end),
    %% Its two connections recover one after the other. Writes in between would put it behind a second time.
    test_cluster:stop_writing([A]),
    %% A write that arrives within `cluster_timeout' is simply applied, and would need no replay.
    timer:sleep(1000),
    heal(),
    settle(Nodes),
    ?assertEqual({[true], 1}, {ready([C], 3), lines(C, " is back in step. It caught up by a replay", A)}, logged(A)),
    write(A),
    check(Nodes),
    ?assertEqual([1, 1, 1], test_cluster:fills(Nodes)).

a_one_way_drop_heals() ->
    [A, B, C] = Nodes = writing(3, #{cluster_timeout => 1000}),
    rule("ip saddr 127.0.0.2 ip daddr 127.0.0.4", []),
    await(fun() -> not lists:member(name(C), element(1, status(A))) end),
    ok = call(A, add, [relayed]),
    await(fun() -> found([B, C], [relayed]) =:= [[true]] end),
    heal(),
    check(Nodes),
    ?assertEqual([true, true, true], ready(Nodes, 3)).

a_late_clear_spares_newer_adds() ->
    [A, _, C] = Nodes = members(3, #{cluster_timeout => 500}),
    ok = call(A, add, [old]),
    drop(4),
    ok = call(A, clear, []),
    Keys = lists:seq(1, 1000),
    ?assertEqual([ok], on(C, fun() -> lists:usort([cuckoo_filter:add(shared, Key) || Key <- Keys]) end)),
    heal(),
    settle(Nodes),
    ?assertEqual({[[true || _ <- Keys]], [[false]]}, {found(Nodes, Keys), found(Nodes, [old])}).

a_dead_host_with_a_full_buffer_holds_up_no_start() ->
    Options = #{cluster_timeout => 1000},
    [A, B, C] = members(3, Options),
    drop(4),
    Dead = name(C),
    on(A, fun() -> spawn(fun() -> [{nobody, Dead} ! binary:copy(<<0>>, 1 bsl 20) || _ <- lists:seq(1, 64)] end) end),
    Keys = lists:seq(1, 200000),
    ok = call(A, add_many, [Keys]),
    ?assertEqual(nosuspend, on(A, fun() -> erlang:send({nobody, Dead}, [], [nosuspend]) end)),
    Other = cuckoo_filter:child_spec(Options#{name => other, capacity => 100, cluster => true}),
    [?assertMatch({ok, _}, on(Node, fun() -> supervisor:start_child(test_cluster, Other) end)) || Node <- [B, A]],
    New = boot(5, [A]),
    ok = start(New, Options),
    ?assertEqual({[true], [[true]]}, {ready([New], 2), lists:map(fun lists:usort/1, found([New], Keys))}),
    %% Distribution has not given up on the dead host yet, so nothing waited for that.
    ?assert(on(A, fun() -> lists:member(Dead, nodes()) end)).

a_lossy_link_loses_nothing() ->
    Nodes = writing(3, #{cluster_timeout => 1000}),
    rule("ip daddr 127.0.0.4 numgen random mod 100 '<' 10", []),
    [await_writes() || _ <- lists:seq(1, 5)],
    heal(),
    check(Nodes),
    ?assertEqual([true, true, true], ready(Nodes, 3)).

%% Only what goes to the new node is slow: 4 Mbit/s.
a_copy_arrives_over_a_slow_link() ->
    a_copy_arrives(fun() ->
        rule("ip daddr 127.0.0.4 limit rate over 500 kbytes/second burst 64 kbytes", [])
    end).

a_copy_arrives_over_a_lossy_link() ->
    a_copy_arrives(fun() -> rule("ip daddr 127.0.0.4 numgen random mod 100 '<' 2", []) end).

%% The copy takes many timeouts. `COPY_CAPACITY' makes it larger.
a_copy_arrives(Worsen) ->
    Capacity = list_to_integer(os:getenv("COPY_CAPACITY", "1500000")),
    Options = #{capacity => Capacity, cluster_timeout => 1500},
    [A, B] = Old = members(2, Options),
    Keys = fun() -> lists:seq(-Capacity div 2, -1) end,
    %% Twice, so that they outrun the logs.
    [ok = on(A, fun() -> cuckoo_filter:add_many(shared, Keys()) end) || _ <- [1, 2]],
    lists:foreach(fun test_cluster:write/1, Old),
    New = boot(4, Old),
    Worsen(),
    ?assertEqual([true, true], stay_ready(Old, fun() -> ok = start(New, Options) end)),
    ?assertEqual([0, 0], [lines(B, " is out of step", A), lines(A, " is out of step", B)]),
    test_cluster:stop_writing(Old),
    lists:foreach(fun test_cluster:shut_down/1, Old),
    ?assertEqual(
        {0, [true], [[true]]},
        {missing(New), ready([New], 1), [
            on(New, fun() -> lists:usort(cuckoo_filter:contains_many(shared, Keys())) end)
        ]}
    ),
    ?assertEqual([copy], [How || {[_, catch_up, _], _, #{how := How}} <- test_cluster:events(New), How =/= replay]).

a_flapping_link_does_not_flood_the_log() ->
    [A, B] = Nodes = writing(2, #{cluster_timeout => 150}),
    [
        begin
            drop(3),
            await(fun() -> status(A) =:= {[name(A)], [name(B)]} end),
            heal(),
            settle(Nodes)
        end
     || _ <- lists:seq(1, 8)
    ],
    check(Nodes),
    ?assertMatch(Count when 2 =< Count andalso Count =< 6, lines(B, " is ", A)).

%% On real nodes: what an operator does with a cluster, and what it tells them.
-module(cluster_operator_tests).

-include_lib("eunit/include/eunit.hrl").

-export([fill/2]).

-import(test_support, [assert_raises/4, parallel/1, mentions/2]).
-import(test_cluster, [
    boot/0, on/2, call/3, name/1, connect/2, cut/2, mesh/1, kill/1, signal/2, start/2, stop/1, shut_down/1
]).
-import(test_cluster, [quiet/1, booted/1, members/2, names/1, found/2, await/1, status/1, settle/1, check/1]).
-import(test_cluster, [source/0, fills/1, path/0, logged/1, events/1]).

operator_test_() ->
    test_cluster:tests([
        fun a_member_is_ready_once_it_has_caught_up/0,
        fun a_member_is_not_ready_beside_a_node_that_has_never_answered/0,
        fun a_member_whose_donor_dies_starts_and_is_not_ready/0,
        fun a_silent_member_is_noticed_without_a_write/0,
        fun a_deploy_that_adds_grow_enlarges_the_cluster/0,
        fun a_deploy_that_adds_grow_keeps_the_ages/0,
        fun a_single_node_becomes_a_cluster_by_the_steps_of_the_stream_guide/0,
        fun a_deploy_can_change_the_ttl_or_with_a_source_the_rate/0,
        fun on_mismatch_acts_alike_when_the_nodes_connect_late/0,
        fun copies_that_do_not_fit_exchange_new_adds/0,
        fun copies_that_do_not_fit_get_in_step_by_a_source/0,
        fun a_slow_start_can_say_what_it_waits_for/0,
        fun a_refresh_reloads_every_member/0,
        fun a_failed_refresh_is_an_error_and_is_tried_again/0,
        fun survivors_take_turns_to_rebuild_and_stay_ready/0,
        fun a_member_that_returns_costs_no_rebuild/0,
        fun a_shutdown_with_no_heir_is_logged/0,
        fun the_status_event_tells_of_the_cluster/0,
        fun a_hidden_node_warns/0
    ]).

ready(Nodes) ->
    [call(Node, ready, []) || Node <- Nodes].

says(Words, Node) ->
    await(fun() -> mentions(Words, logged(Node)) > 0 end).

%% The rows are a list in a file. It waits while there is a file `hold', and notes who is filling.
fill(Filter, Folder) ->
    Note = fun(What) -> ok = file:write_file(filename:join(Folder, "turns"), What, [append]) end,
    {ok, [Rows]} = file:consult(filename:join(Folder, "list")),
    Note("("),
    test_support:eventually(fun() -> not filelib:is_file(filename:join(Folder, "hold")) end),
    timer:sleep(30),
    Note(")"),
    case Rows of
        down -> {error, down};
        _ -> cuckoo_filter:add_many(Filter, Rows)
    end.

listed(Rows) ->
    ok = file:write_file(file("list"), io_lib:format("~w.", [Rows])),
    #{source => {?MODULE, fill, [get(folder)]}}.

file(Name) ->
    filename:join(get(folder), Name).

turns() ->
    element(2, file:read_file(file("turns"))).

a_member_is_ready_once_it_has_caught_up() ->
    Options = listed([a]),
    [A] = quiet([Options]),
    B = booted([A]),
    ?assertEqual([true, false, false], [call(A, ready, []), call(A, ready, [2]), call(B, ready, [])]),
    ok = file:write_file(file("hold"), ""),
    Hold = file("hold"),
    Look = fun() ->
        await(fun() -> status(A) =:= {[name(A)], [name(B)]} end),
        Ready = ready([A, B]),
        ok = file:delete(Hold),
        Ready
    end,
    ?assertEqual([ok, [true, false]], parallel([fun() -> start(B, Options) end, Look])),
    ?assertEqual([true, true, false], [call(A, ready, [2]), call(B, ready, [2]), call(B, ready, [3])]),
    stop(B),
    ?assertEqual({[true, false], true}, {ready([A, B]), call(B, contains, [a])}).

a_member_is_not_ready_beside_a_node_that_has_never_answered() ->
    [A] = quiet([#{}]),
    ok = call(A, add, [a]),
    B = booted([A]),
    signal("STOP", A),
    ?assertEqual({ok, [false]}, {start(B, #{cluster_timeout => 200}), ready([B])}),
    signal("CONT", A),
    await(fun() -> ready([B]) =:= [true] end),
    ?assert(call(B, contains, [a])).

a_member_whose_donor_dies_starts_and_is_not_ready() ->
    Options = #{path => path(), save_interval => infinity},
    [A] = quiet([Options]),
    ok = on(A, fun() ->
        cuckoo_filter:add_many(shared, lists:seq(1, 1000)),
        [cuckoo_filter:add_many(shared, lists:seq(1, 2000)) || _ <- lists:seq(1, 300)],
        ok
    end),
    stop(A),
    ok = start(A, Options),
    %% Its member says what it has, and is killed before it gives a copy.
    Trap = fun
        (_, {in, {message, _, _, {copy, _}}}, _) -> erlang:halt();
        (State, _, _) -> State
    end,
    on(A, fun() -> sys:install(cuckoo_filter_view:member(shared), {Trap, []}) end),
    B = booted([A]),
    ?assertEqual({ok, [false]}, {start(B, #{}), ready([B])}),
    says("lacks writes that only members which are now out of reach had", B),
    C = booted([B]),
    ok = start(C, Options),
    await(fun() -> ready([B, C]) =:= [true, true] end),
    ?assertEqual([[true]], found([B, C], [2000])).

a_silent_member_is_noticed_without_a_write() ->
    [A, B, C] = Nodes = quiet(lists:duplicate(3, #{cluster_timeout => 500})),
    signal("STOP", C),
    await(fun() -> [status(A), status(B)] =:= lists:duplicate(2, {names([A, B]), [name(C)]}) end),
    ?assertEqual([true, true], ready([A, B])),
    says(
        "warning: cuckoo_filter shared: the member on " ++ atom_to_list(name(C)) ++
            " is out of step: nothing has been heard",
        A
    ),
    ok = call(A, add, [missed]),
    signal("CONT", C),
    settle(Nodes),
    says(atom_to_list(name(C)) ++ " is back in step. It caught up by a replay", A).

%% Each new node connects before its start, or after it.
roll(Old, Options, Order) ->
    Replace = fun(_, [Oldest | Others] = Nodes) ->
        New = boot(),
        [
            case Step of
                connect -> connect(New, Nodes);
                start -> ok = start(New, Options)
            end
         || Step <- Order
        ],
        await(fun() -> call(New, ready, [2]) end),
        ?assertEqual(0, mentions("other options", logged(Oldest))),
        shut_down(Oldest),
        Others ++ [New]
    end,
    lists:foldl(Replace, Old, Old).

%% It follows the advice in the log.
a_deploy_that_adds_grow_enlarges_the_cluster() ->
    [
        test_cluster:run(fun() ->
            Options = Width#{capacity => 1000},
            [A, _] = Old = quiet([Options, Options]),
            {error, {not_enough_space, [First | _]}} = call(A, add_many, [lists:seq(1, 5000)]),
            says("Give its members the option grow, and restart their VMs one at a time", A),
            [B, _] = New = roll(Old, Options#{grow => true}, Order),
            ok = call(B, add_many, [lists:seq(First, 20000)]),
            Newer = roll(New, Options#{grow => true}, Order),
            ?assertEqual([[true]], lists:map(fun lists:usort/1, found(Newer, lists:seq(1, 20000))))
        end)
     || {Width, Order} <- [
            {#{}, [connect, start]}, {#{fingerprint_size => undefined, false_positive_rate => 1.0e-6}, [start, connect]}
        ]
    ].

a_deploy_that_adds_grow_keeps_the_ages() ->
    Options = #{capacity => 1000, ttl => 7 * 3600000},
    [A] = quiet([Options]),
    At = fun(Node, Hours) ->
        on(Node, fun() ->
            Later = round(Hours * 3600000),
            cuckoo_filter_nif:stop_clocks({Later, os:system_time(millisecond) + Later})
        end)
    end,
    ok = call(A, add, [old]),
    At(A, 5),
    await(fun() -> length([Event || {[_, rotate, stop], _, _} = Event <- events(A)]) > 0 end),
    ok = call(A, add, [young]),
    %% So that the new node needs a copy.
    on(A, fun() -> [ok = cuckoo_filter:add_many(shared, lists:duplicate(2000, young)) || _ <- lists:seq(1, 300)] end),
    [B] = roll([A], Options#{grow => true}, [connect, start]),
    ?assertEqual([[true, true]], found([B], [old, young])),
    At(B, 6.5),
    await(fun() -> found([B], [old, young]) =:= [[false, true]] end).

a_single_node_becomes_a_cluster_by_the_steps_of_the_stream_guide() ->
    Guide = #{
        ttl => 600000, fingerprint_size => undefined, false_positive_rate => 1.0e-6, grow => true
    },
    {Single, Path, Ids} = {test_cluster:boot(), test_cluster:path(), lists:seq(1, 1000)},
    ok = test_cluster:start(Single, Guide#{cluster => false, seed => random, path => Path}),
    ok = call(Single, add_many, [Ids]),
    #{seed := Seed} = call(Single, info, []),
    test_cluster:shut_down(Single),
    Paths = [Path, test_cluster:path(), test_cluster:path()],
    Nodes = test_cluster:quiet([Guide#{seed => Seed, path => Each} || Each <- Paths]),
    test_cluster:settle(Nodes),
    ?assertEqual([[true || _ <- Ids]], test_cluster:found(Nodes, Ids)).

a_deploy_can_change_the_ttl_or_with_a_source_the_rate() ->
    Deploy = fun(Before, After) ->
        Replace = fun(Old, Nodes) ->
            test_cluster:shut_down(Old),
            [test_cluster:member(After, Nodes -- [Old]) | Nodes -- [Old]]
        end,
        Olds = test_cluster:members(2, Before),
        News = lists:foldl(Replace, Olds, Olds),
        test_cluster:check(News),
        test_cluster:forget_writes(News),
        Infos = [call(Node, info, []) || Node <- News],
        lists:foreach(fun test_cluster:kill/1, News),
        Infos
    end,
    ?assertMatch([#{ttl := 900000}, #{ttl := 900000}], Deploy(#{ttl => 600000}, #{ttl => 900000})),
    Rate = fun(Rate) -> (test_cluster:source())#{fingerprint_size => undefined, false_positive_rate => Rate} end,
    ?assertMatch([#{fingerprint_size := 30}, #{fingerprint_size := 30}], Deploy(Rate(1.0e-6), Rate(1.0e-8))).

on_mismatch_acts_alike_when_the_nodes_connect_late() ->
    [A] = quiet([#{}]),
    ok = call(A, add, [old]),
    Late = fun(Action) ->
        [Node] = quiet([#{capacity => 600000, on_mismatch => Action}]),
        ok = call(Node, add, [Action]),
        connect(Node, [A]),
        Node
    end,
    Stop = Late(stop),
    says(
        "error: cuckoo_filter shared: the member on " ++ atom_to_list(name(A)) ++
            " has other options, so this member is not ready",
        Stop
    ),
    ?assertEqual({[true, false], {[name(A)], [name(Stop)]}}, {ready([A, Stop]), status(A)}),
    kill(Stop),
    Keep = Late(keep),
    settle([A, Keep]),
    ?assertEqual({300000, [[true, true]], [true, true]}, {
        call(Keep, capacity, []), found([A, Keep], [old, keep]), ready([A, Keep])
    }),
    shut_down(Keep),
    Discard = Late(discard),
    settle([A, Discard]),
    ?assertEqual({600000, [true, false]}, {call(Discard, capacity, []), ready([A, Discard])}),
    ?assertEqual(
        [[{error, already_exists}]], lists:usort([call(A, add_new_many, [[Key]]) || Key <- [old, keep, discard]])
    ).

copies_that_do_not_fit_exchange_new_adds() ->
    Options = #{capacity => 100000, grow => true, cluster_timeout => 1000},
    [A, B] = Nodes = [hd(quiet([Options])) || _ <- [1, 2]],
    [
        ok = on(Node, fun() -> cuckoo_filter:add_many(shared, lists:seq(First, First + 699999)) end)
     || {Node, First} <- [{A, 0}, {B, 1000000}]
    ],
    mesh(Nodes),
    says("do not fit in one filter. The members go on exchanging new adds", A),
    Passes = fun(From, To) ->
        ok = call(From, add, [name(From)]),
        timer:sleep(10),
        call(To, contains, [name(From)])
    end,
    [await(fun() -> Passes(From, To) end) || {From, To} <- [{A, B}, {B, A}]],
    ?assertEqual({{[name(A)], [name(B)]}, [false, false]}, {status(A), ready(Nodes)}),
    ?assertEqual([true, true], [call(A, contains, [0]), call(B, contains, [1000000])]),
    %% As the log advises: one side is given up, and its keys are added again.
    kill(B),
    stop(A),
    ok = start(A, Options),
    C = booted([A]),
    ok = start(C, Options),
    ok = on(C, fun() -> cuckoo_filter:add_many(shared, lists:seq(1000000, 1699999)) end),
    ?assertEqual({[true, true], [[true, true]]}, {ready([A, C]), found([A, C], [0, 1699999])}).

%% It follows the other advice in the log.
copies_that_do_not_fit_get_in_step_by_a_source() ->
    Options = #{capacity => 100000, grow => true, cluster_timeout => 1000},
    [A, _] = Old = [hd(quiet([Options])) || _ <- [1, 2]],
    Fill = fun(Filter, Firsts) ->
        [ok = cuckoo_filter:add_many(Filter, lists:seq(First, First + 699999)) || First <- Firsts]
    end,
    [on(Node, fun() -> Fill(shared, [First]) end) || {Node, First} <- lists:zip(Old, [0, 1000000])],
    mesh(Old),
    says("give every member a source and enough capacity, and restart their VMs one at a time", A),
    Replace = fun(_, [Oldest | Others]) ->
        shut_down(Oldest),
        New = booted(Others),
        ok = start(New, Options#{source => fun(Filter) -> Fill(Filter, [0, 1000000]) end}),
        Others ++ [New]
    end,
    New = lists:foldl(Replace, Old, Old),
    settle(New),
    ?assertEqual({[true, true], [[true, true]]}, {ready(New), found(New, [0, 1699999])}).

a_slow_start_can_say_what_it_waits_for() ->
    [A] = quiet([#{}]),
    on(A, fun() -> [cuckoo_filter:add_many(shared, lists:seq(1, 2000)) || _ <- lists:seq(1, 300)] end),
    Hold = fun
        (_, {in, {message, _, _, {next_piece, _, Offset, _}}}, _) when Offset > 1 bsl 20 -> timer:sleep(infinity);
        (State, _, _) -> State
    end,
    on(A, fun() -> sys:install(cuckoo_filter_view:member(shared), {Hold, []}) end),
    B = booted([A]),
    spawn(fun() ->
        try
            start(B, #{})
        catch
            exit:_ -> killed
        end
    end),
    Say = fun() ->
        [
            cuckoo_filter_report:waiting(shared, 60, cuckoo_filter_member:activity(Member))
         || Member <- [cuckoo_filter_view:member(shared)], Member =/= none
        ]
    end,
    Line = "has been starting for 60 seconds. It is copying the filter from " ++ atom_to_list(name(A)) ++ ", and has 1",
    await(fun() -> on(B, Say) =/= [] andalso mentions(Line, logged(B)) > 0 end).

a_refresh_reloads_every_member() ->
    Options = listed([a, b]),
    [A, B, C] = Nodes = quiet([Options, Options, Options]),
    cut(C, [A, B]),
    settle([A, B]),
    _ = listed([b, c]),
    ok = file:write_file(file("hold"), ""),
    [Hold, Turns] = [file("hold"), file("turns")],
    Meanwhile = fun() ->
        await(fun() -> file:read_file(Turns) =:= {ok, <<"()()()((">>} end),
        Seen = {ready([A, B]), call(B, add, [added]), call(A, delete, [b])},
        ok = file:delete(Hold),
        Seen
    end,
    ?assertMatch([{ok, _}, {[true, true], ok, ok}], parallel([fun() -> call(A, refresh, []) end, Meanwhile])),
    ?assertEqual([[false, false, true, true]], found([A, B], [a, b, c, added])),
    _ = listed([c, added]),
    mesh(Nodes),
    await(fun() -> found(Nodes, [a, b, c, added]) =:= [[false, false, true, true]] end).

a_failed_refresh_is_an_error_and_is_tried_again() ->
    Options = listed([a]),
    [A, _] = Nodes = quiet([Options, Options]),
    _ = listed(down),
    ?assertEqual({error, {source_failed, down}}, call(A, refresh, [])),
    ?assertEqual({[[true]], [true, true]}, {found(Nodes, [a]), ready(Nodes)}),
    says("has not caught up, and will try again", A),
    _ = listed([b]),
    await(fun() -> found(Nodes, [a, b]) =:= [[false, true]] end).

survivors_take_turns_to_rebuild_and_stay_ready() ->
    Options = (listed([a]))#{cluster_timeout => 500},
    [Lost | Survivors] = quiet(lists:duplicate(4, Options)),
    _ = listed([a, unheard]),
    kill(Lost),
    settle(Survivors),
    New = booted(Survivors),
    ok = start(New, Options),
    await(fun() ->
        ?assertEqual([true, true, true], ready(Survivors)),
        found([New | Survivors], [unheard]) =:= [[true]]
    end),
    timer:sleep(1000),
    ?assertEqual(binary:copy(<<"()">>, 4 + 1 + 3), turns()).

a_member_that_returns_costs_no_rebuild() ->
    [A | Others] = Nodes = members(3, (source())#{cluster_timeout => 2000}),
    cut(A, Others),
    test_cluster:await_writes(),
    mesh(Nodes),
    check(Nodes),
    test_cluster:crash(A, owner),
    check(Nodes),
    timer:sleep(3000),
    ?assertEqual([1, 1, 1], fills(Nodes)).

a_shutdown_with_no_heir_is_logged() ->
    [A, B] = quiet([#{}, #{}]),
    ok = call(A, add, [a]),
    [stop(Node) || Node <- [A, B]],
    ?assertEqual([0, 1], [
        mentions("error: cuckoo_filter shared has shut down with 1 elements", logged(Node))
     || Node <- [A, B]
    ]).

the_status_event_tells_of_the_cluster() ->
    [_, B] = quiet([#{}, #{}]),
    ?assertMatch([#{members := 2, out_of_step := 0, ready := 1, size := 0} | _], [
        Status
     || {[cuckoo_filter, status], Status, _} <- events(B)
    ]).

a_hidden_node_warns() ->
    put(flags, ["-hidden"]),
    [Hidden] = quiet([#{}]),
    says("is on a hidden node", Hidden).

in_no_cluster_test_() ->
    test_support:owner_tests(alone, [fun is_ready_and_refreshed/1]).

is_ready_and_refreshed(_) ->
    Ready = fun() -> [cuckoo_filter:ready(alone), cuckoo_filter:ready(alone, 2)] end,
    ?assertEqual([false, false], Ready()),
    Rows = ets:new(rows, [public]),
    Source = fun(F) -> cuckoo_filter:add_many(F, [Key || {Key} <- ets:tab2list(Rows)]) end,
    {ok, Owner} = cuckoo_filter:start_link(#{name => alone, capacity => 100, source => Source}),
    {ok, _} = cuckoo_filter:rebuild(alone, 500, fun(F) -> cuckoo_filter:add(F, a) end),
    ets:insert(Rows, {b}),
    {ok, New} = cuckoo_filter:refresh(alone),
    ?assertEqual({[false, true], 500, [true, false]}, {
        cuckoo_filter:contains_many(New, [a, b]), cuckoo_filter:capacity(alone), Ready()
    }),
    ets:delete(Rows),
    ?assertMatch({{error, {source_failed, {error, badarg, _}}}, true}, {
        cuckoo_filter:refresh(alone), cuckoo_filter:contains(alone, b)
    }),
    gen_server:stop(Owner),
    assert_raises(badarg, 1, "option source", fun() -> cuckoo_filter:refresh(alone) end),
    assert_raises(badarg, 2, "positive integer", fun() -> cuckoo_filter:ready(alone, 0) end).

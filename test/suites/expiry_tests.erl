%% Rotations, and an owner with a `ttl'. Most tests stop the filters' clocks, and set them by hand.
-module(expiry_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [assert_raises/4, filled/3, eventually/1, finds_all/2, logged/1, mentions/2]).

-define(HOUR, 3600000).

an_element_lasts_through_all_but_one_generation_test() ->
    [
        begin
            F = filled(100, [{generations, G}], [a]),
            Found = [cuckoo_filter:rotate(F) =:= ok andalso cuckoo_filter:contains(F, a) || _ <- lists:seq(1, G)],
            ?assertEqual(lists:duplicate(G - 1, true) ++ [false], Found),
            ?assertMatch(#{size := 0, generations := G}, cuckoo_filter:info(F))
        end
     || G <- [2, 4, 8, 16]
    ].

what_does_not_go_with_generations_says_so_test() ->
    [Plain, F] = [cuckoo_filter:new(100, Options) || Options <- [[], [{generations, 2}]]],
    assert_raises(badarg, 1, "generations option", fun() -> cuckoo_filter:rotate(Plain) end),
    Growing = cuckoo_filter:new(100, [{generations, 2}, grow]),
    [?assertEqual({error, incompatible}, cuckoo_filter:Merge(Plain, F)) || Merge <- [merge, merge_into]],
    [
        assert_raises(badarg, 1, "growing", fun() -> cuckoo_filter:Merge(Growing, Growing) end)
     || Merge <- [merge, merge_into]
    ],
    ?assertNot(cuckoo_filter:compatible(Plain, F)).

a_killed_caller_leaves_a_rotation_whole_or_undone_test_() ->
    {timeout, 60, fun() ->
        Sizes = [
            begin
                F = filled(300000, [{generations, 2}], lists:seq(1, 300000)),
                ok = cuckoo_filter:rotate(F),
                ok = cuckoo_filter:add(F, young),
                Pid = spawn(fun() -> cuckoo_filter:rotate(F) end),
                timer:sleep(Delay),
                exit(Pid, kill),
                {ok, Copy} = cuckoo_filter:from_binary(cuckoo_filter:export(F)),
                ?assert(cuckoo_filter:contains(Copy, young)),
                cuckoo_filter:size(Copy)
            end
         || Delay <- [0, 1, 2, 4]
        ],
        ?assertEqual([], lists:usort(Sizes) -- [1, 300001])
    end}.

owner_test_() ->
    test_support:owner_tests(timed, [
        fun expires_on_its_own/1,
        fun does_not_catch_up_after_it_was_held_up/1,
        fun rotates_once_beside_the_owner_before_it/1,
        fun keeps_the_time_across_its_own_restart/1,
        fun counts_the_time_spent_down/1,
        fun expires_although_it_restarts_often/1,
        fun keeps_elements_when_the_clock_goes_back/1,
        fun gives_what_was_added_after_an_overdue_rotation_its_whole_ttl/1,
        fun keeps_its_window_when_it_is_given_grow/1,
        fun ages_a_snapshot_from_its_date_however_it_arrives/1,
        fun spares_what_was_added_to_a_snapshot_before_it_arrived/1,
        fun rotates_although_snapshots_keep_arriving/1,
        fun lets_nothing_expire_sooner_for_being_merged/1,
        fun expires_beside_merges_by_any_handle/1,
        fun merges_windows_of_other_ttls_by_time/1,
        fun spares_an_add_that_races_the_arrival_of_an_old_snapshot/1,
        fun forgets_all_but_the_newest_generation_after_a_pause/1,
        fun saves_again_when_the_wall_clock_has_stepped/1,
        fun shows_its_ttl_while_it_runs/1,
        fun leaves_all_of_its_elements_to_a_merge_once_it_is_gone/1,
        fun ages_no_import_once_it_is_gone/1,
        fun converts_a_snapshot_that_had_no_ttl/1,
        fun says_when_nothing_will_expire/1,
        fun takes_infinity_for_no_ttl/1,
        fun keeps_elements_through_quick_restarts_on_real_clocks/1
    ]).

%% It rotates every hour.
start(Path, Hours) ->
    start(Path, Hours, #{}).

start(Path, Hours, Options) ->
    set_time(Hours),
    {ok, Owner} = cuckoo_filter:start_link(
        maps:merge(#{name => timed, capacity => 100, path => Path, ttl => 7 * ?HOUR}, Options)
    ),
    Owner.

set_time(Hours) ->
    set_time(Hours, Hours).

set_time(Steady, Wall) ->
    cuckoo_filter_nif:stop_clocks({round(Steady * ?HOUR), round((400000 + Wall) * ?HOUR)}).

%% Lets the owner do what is due.
tick(Owner, Work) ->
    Owner ! {timeout, make_ref(), Work},
    sys:get_state(Owner).

%% Lets time pass, a tenth of an hour at a time, beside owners that are never late.
run(From, To, Owners, Each) ->
    [
        begin
            set_time(Tenths / 10),
            [tick(Owner, rotate) || Owner <- Owners],
            Each()
        end
     || Tenths <- lists:seq(round(10 * From) + 1, round(10 * To))
    ].

hours_found(Found) ->
    length([true || true <- Found]) / 10.

%% Runs `Work' in one life of the VM, at that time.
at(Path, Hours, Work) ->
    at(Path, Hours, #{}, Work).

at(Path, Hours, Options, Work) ->
    Owner = start(Path, Hours, Options),
    Result = Work(),
    gen_server:stop(Owner),
    cuckoo_filter:unregister(timed),
    Result.

add(Element) ->
    fun() -> ok = cuckoo_filter:add(timed, Element) end.

living() ->
    [Element || Element <- [a, b], cuckoo_filter:contains(timed, Element)].

%% How many more rotations the element lasts through, and one.
rotations_left(Element) ->
    {ok, Copy} = cuckoo_filter:from_binary(cuckoo_filter:export(timed)),
    length([G || G <- lists:seq(1, 8), cuckoo_filter:contains(Copy, Element), cuckoo_filter:rotate(Copy) =:= ok]).

expires_on_its_own(_) ->
    {ok, Owner} = cuckoo_filter:start_link([{name, timed}, {capacity, 100}, {ttl, 30}, {generations, 4}]),
    Before = erlang:monotonic_time(millisecond),
    ok = cuckoo_filter:add(timed, a),
    eventually(fun() -> living() =:= [] end),
    ?assert(erlang:monotonic_time(millisecond) - Before >= 30),
    gen_server:stop(Owner).

does_not_catch_up_after_it_was_held_up(Path) ->
    Owner = start(Path, 0),
    ok = cuckoo_filter:add(timed, a),
    set_time(100),
    [Owner ! {timeout, make_ref(), rotate} || _ <- lists:seq(1, 100)],
    gen_server:stop(Owner),
    ?assertEqual(7, rotations_left(a)).

%% As when one is killed in mid-rotation, and its successor starts.
rotates_once_beside_the_owner_before_it(_) ->
    First = start(undefined, 0, #{capacity => 20000000}),
    ok = cuckoo_filter:add(timed, a),
    set_time(1),
    First ! {timeout, make_ref(), rotate},
    test_support:eventually(fun() -> process_info(First, message_queue_len) =:= {message_queue_len, 0} end),
    kill(First),
    Second = start(undefined, 1, #{capacity => 20000000}),
    tick(Second, rotate),
    gen_server:stop(Second),
    ?assertEqual(7, rotations_left(a)).

keeps_the_time_across_its_own_restart(Path) ->
    gen_server:stop(start(Path, 0)),
    ok = cuckoo_filter:add(timed, a),
    Left = [
        begin
            gen_server:stop(start(Path, 0.4 * N)),
            rotations_left(a)
        end
     || N <- lists:seq(1, 6)
    ],
    ?assertEqual([8, 8, 7, 7, 7, 6], Left).

counts_the_time_spent_down(Path) ->
    at(Path, 0, add(a)),
    at(Path, 3.5, add(b)),
    ?assertEqual([[a, b], [b], [b], []], [at(Path, Hours, fun living/0) || Hours <- [7.9, 8.1, 10.9, 11.1]]),
    at(Path, 12, add(a)),
    ?assertEqual([], at(Path, 1000000, fun living/0)).

expires_although_it_restarts_often(Path) ->
    at(Path, 0, add(a)),
    Last = lists:last([Tenths || Tenths <- lists:seq(3, 90, 3), at(Path, Tenths / 10, fun living/0) =:= [a]]),
    ?assertEqual(78, Last).

keeps_elements_when_the_clock_goes_back(Path) ->
    at(Path, 0, add(a)),
    ?assertEqual(8, at(Path, -1000, fun() -> rotations_left(a) end)),
    ?assertEqual([[a], []], [at(Path, Hours, fun living/0) || Hours <- [-992.1, -991.9]]).

gives_what_was_added_after_an_overdue_rotation_its_whole_ttl(Path) ->
    at(Path, -100, fun() ->
        set_time(0),
        cuckoo_filter:add(timed, a)
    end),
    ?assertEqual([[a], []], [at(Path, Hours, fun living/0) || Hours <- [6.9, 7.1]]).

keeps_its_window_when_it_is_given_grow(Path) ->
    Fixed = #{false_positive_rate => 0.001},
    at(Path, 0, Fixed, add(a)),
    at(Path, 3.5, Fixed, add(b)),
    Grow = fun() ->
        {cuckoo_filter:add_many(timed, lists:seq(1, 1000)), map_get(tables, cuckoo_filter:info(timed)) > 1}
    end,
    Left = fun() -> lists:map(fun rotations_left/1, [a, b, 1000]) end,
    ?assertEqual([{ok, true}, [3, 6, 7]], [
        at(Path, Hours, Fixed#{grow => true}, Work)
     || {Hours, Work} <- [{4.5, Grow}, {5.5, Left}]
    ]).

%% It has `a', added at hour 0.
snapshot(Path) ->
    at(Path, 0, add(a)),
    {ok, Snapshot} = file:read_file(Path),
    Snapshot.

ages_a_snapshot_from_its_date_however_it_arrives(Path) ->
    Snapshot = snapshot(Path),
    Empty = fun() -> cuckoo_filter:new(100, [{generations, 8}]) end,
    Arrivals = [
        fun() -> cuckoo_filter:import(timed, Snapshot) end,
        fun() -> cuckoo_filter:import(cuckoo_filter:whereis(timed), Snapshot) end,
        fun() ->
            F = Empty(),
            cuckoo_filter:register(timed, F),
            cuckoo_filter:import(F, Snapshot)
        end,
        fun() -> cuckoo_filter:from_binary(Snapshot, [{name, timed}]) end,
        fun() ->
            cuckoo_filter:unregister(timed),
            cuckoo_filter:from_binary(Snapshot, [{name, timed}])
        end,
        fun() -> cuckoo_filter:load(Path, [{name, timed}]) end,
        fun() -> cuckoo_filter:register(timed, element(2, cuckoo_filter:from_binary(Snapshot))) end,
        fun() ->
            F = Empty(),
            cuckoo_filter:import(F, Snapshot),
            cuckoo_filter:register(timed, F)
        end
    ],
    Owner = start(undefined, 5.5),
    [
        begin
            Arrive(),
            ok = cuckoo_filter:add(timed, b),
            ?assertEqual([3, 8], [rotations_left(a), rotations_left(b)]),
            {_, _, DueIn} = cuckoo_filter_nif:timing(cuckoo_filter_handle:ref(timed)),
            ?assertEqual(5, round(10 * DueIn / ?HOUR))
        end
     || Arrive <- Arrivals
    ],
    gen_server:stop(Owner).

spares_what_was_added_to_a_snapshot_before_it_arrived(Path) ->
    {ok, F} = cuckoo_filter:from_binary(
        at(Path, 0, #{unique => true}, fun() ->
            (add(a))(),
            cuckoo_filter:export(timed)
        end)
    ),
    %% This changes no bit.
    ok = cuckoo_filter:add(F, a),
    Owner = start(undefined, 100, #{unique => true}),
    _ = cuckoo_filter:register(timed, F),
    gen_server:stop(Owner),
    ?assertEqual(7, rotations_left(a)).

rotates_although_snapshots_keep_arriving(_) ->
    {ok, Owner} = cuckoo_filter:start_link(#{name => timed, capacity => 100, ttl => 140}),
    Before = erlang:monotonic_time(millisecond),
    ok = cuckoo_filter:add(timed, a),
    Snapshot = cuckoo_filter:export(timed),
    eventually(fun() -> cuckoo_filter:import(timed, Snapshot) =:= ok andalso living() =:= [] end),
    ?assert(erlang:monotonic_time(millisecond) - Before >= 140),
    gen_server:stop(Owner).

%% In its source it has 2.5 hours left.
lets_nothing_expire_sooner_for_being_merged(Path) ->
    {ok, Source} = cuckoo_filter:from_binary(snapshot(Path)),
    Owner = start(Path, 5.5, #{name => source, on_stop => free}),
    Left = fun(From, Phase) ->
        at(undefined, 5.5 - Phase, fun() ->
            set_time(5.5),
            ok = cuckoo_filter:merge_into(timed, From),
            rotations_left(a) - Phase
        end)
    end,
    ?assertEqual([2.75, 3.25], [Left(source, 0.25), Left(source, 0.75)]),
    gen_server:stop(Owner),
    %% The snapshot has had no owner, and so has not aged.
    ?assertEqual([7.75, 7.25], [Left(Source, 0.25), Left(Source, 0.75)]),
    {ok, Both} = cuckoo_filter:merge(filled(100, [{generations, 8}], [b]), Source),
    ?assertEqual([true, true], cuckoo_filter:contains_many(Both, [a, b])).

expires_beside_merges_by_any_handle(_) ->
    Empty = fun() -> cuckoo_filter:new(100, [{generations, 8}]) end,
    Life = fun(Prepare) ->
        set_time(0),
        [F, Other] = [Empty(), Empty()],
        _ = cuckoo_filter:register(timed, F),
        Owner = start(undefined, 0, #{on_stop => free}),
        Target = Prepare(F),
        ok = cuckoo_filter:add(timed, a),
        Found = run(0, 10, [Owner], fun() ->
            ok = cuckoo_filter:merge_into(Target, Other),
            living() =:= [a]
        end),
        gen_server:stop(Owner),
        hours_found(Found)
    end,
    Again = fun(F) ->
        cuckoo_filter:unregister(timed),
        cuckoo_filter:register(timed, F)
    end,
    %% This owner is late by up to a tenth of an hour.
    [
        ?assertMatch(Hours when 7.9 =< Hours andalso Hours =< 8.1, Life(Way))
     || Way <- [fun(F) -> F end, fun(_) -> timed end, Again]
    ].

merges_windows_of_other_ttls_by_time(_) ->
    Lives = fun(SourceTtl, Age, TargetTtl) ->
        Owners = [
            start(undefined, 0, #{name => Name, ttl => Ttl * ?HOUR, on_stop => free})
         || {Name, Ttl} <- [{source, SourceTtl}, {timed, TargetTtl}]
        ],
        ok = cuckoo_filter:add(source, a),
        run(0, Age, Owners, fun() -> ok end),
        ok = cuckoo_filter:merge_into(timed, source),
        ok = cuckoo_filter:add(timed, b),
        Found = run(Age, Age + 45, Owners, fun() ->
            {cuckoo_filter:contains(timed, a), cuckoo_filter:contains(source, a), cuckoo_filter:contains(timed, b)}
        end),
        lists:foreach(fun gen_server:stop/1, Owners),
        [Merged, InSource, AsNew] = lists:map(fun hours_found/1, tuple_to_list(lists:unzip3(Found))),
        ?assert(
            min(InSource, AsNew) =< Merged andalso Merged =< min(InSource, AsNew) + TargetTtl / 7,
            {Merged, InSource, AsNew}
        )
    end,
    [Lives(35, 26, 14), Lives(14, 10.5, 35), Lives(35, 2, 14)].

spares_an_add_that_races_the_arrival_of_an_old_snapshot(Path) ->
    Options = #{capacity => 2000000},
    at(Path, 0, Options, add(a)),
    Owner = start(undefined, 5.5, Options),
    [
        begin
            {ok, F} = cuckoo_filter:load(Path),
            Add = fun() ->
                timer:sleep(Delay),
                [ok = cuckoo_filter:add(F, Key) || Key <- [b, c]]
            end,
            test_support:parallel([fun() -> cuckoo_filter:register(timed, F) end, Add]),
            ?assert(rotations_left(b) >= 7 andalso rotations_left(c) >= 7)
        end
     || Delay <- [0, 1, 2, 3, 5, 8]
    ],
    gen_server:stop(Owner).

forgets_all_but_the_newest_generation_after_a_pause(_) ->
    Owner = start(undefined, 0),
    ok = cuckoo_filter:add(timed, a),
    run(0, 1.5, [Owner], fun() -> ok end),
    sys:suspend(Owner),
    set_time(40),
    ok = cuckoo_filter:add(timed, b),
    set_time(40 + 1 / ?HOUR),
    sys:resume(Owner),
    tick(Owner, rotate),
    ?assertEqual([b], living()),
    ?assertMatch(
        Hours when 7.0 =< Hours andalso Hours =< 7.1, hours_found(run(40, 50, [Owner], fun() -> living() =:= [b] end))
    ),
    gen_server:stop(Owner).

saves_again_when_the_wall_clock_has_stepped(Path) ->
    Ends = [
        fun gen_server:stop/1,
        fun(Owner) ->
            tick(Owner, check),
            kill(Owner)
        end
    ],
    [
        begin
            _ = file:delete(Path),
            Owner = start(Path, -48),
            ok = cuckoo_filter:add(timed, a),
            tick(Owner, save),
            set_time(-48, 0),
            End(Owner),
            cuckoo_filter:unregister(timed),
            ?assertEqual(8, at(Path, 0, fun() -> rotations_left(a) end))
        end
     || End <- Ends
    ].

shows_its_ttl_while_it_runs(_) ->
    Ttl = fun(F) -> map_get(ttl, cuckoo_filter:info(F)) end,
    F = cuckoo_filter:new(100, [{generations, 8}]),
    Before = Ttl(cuckoo_filter:register(timed, F)),
    Owner = start(undefined, 0),
    {ok, Copy} = cuckoo_filter:merge(F, F),
    ?assertEqual([undefined, 7 * ?HOUR, undefined], [Before, Ttl(F), Ttl(Copy)]),
    Old = cuckoo_filter:whereis(timed),
    {ok, Rebuilt} = cuckoo_filter:rebuild(timed, 100, fun(_) -> ok end),
    ?assertEqual([undefined, 7 * ?HOUR, 7 * ?HOUR], [Ttl(F), Ttl(Old), Ttl(Rebuilt)]),
    gen_server:stop(Owner),
    ?assertEqual([undefined, undefined], [Ttl(timed), Ttl(cuckoo_filter:new(1))]),
    Next = start(undefined, 0),
    ?assertEqual(7 * ?HOUR, Ttl(timed)),
    kill(Next),
    ?assertEqual([undefined, undefined], [Ttl(timed), Ttl(cuckoo_filter:new(100, [{name, timed}, {generations, 8}]))]).

kill(Owner) ->
    exit(Owner, kill),
    receive
        {'EXIT', Owner, killed} -> ok
    end.

%% Calls `Check' with a window that has had the keys for two periods, after each way of losing its owner.
without_owner(Keys, Check) ->
    Replace = fun(Owner) ->
        {ok, _} = cuckoo_filter:rebuild(timed, 400, fun(_) -> ok end),
        gen_server:stop(Owner)
    end,
    [
        begin
            Owner = start(undefined, 0, #{capacity => 400}),
            ok = cuckoo_filter:add_many(timed, Keys),
            run(0, 2.5, [Owner], fun() -> ok end),
            Window = cuckoo_filter:register(window, timed),
            cuckoo_filter:unregister(window),
            Lose(Owner),
            cuckoo_filter:unregister(timed),
            set_time(100),
            Check(Window)
        end
     || Lose <- [fun gen_server:stop/1, fun kill/1, Replace]
    ].

leaves_all_of_its_elements_to_a_merge_once_it_is_gone(_) ->
    Keys = lists:seq(1, 300),
    without_owner(Keys, fun(Window) ->
        {ok, Copy} = cuckoo_filter:merge(Window, cuckoo_filter:new(400, [{generations, 8}])),
        %% This copy keeps time, and is the target.
        {ok, Again} = cuckoo_filter:merge(Window, filled(400, [{generations, 8}], [a])),
        ?assert(finds_all(Again, [a | Keys])),
        [
            at(undefined, 200, #{capacity => 400}, fun() ->
                ok = cuckoo_filter:merge_into(timed, Source),
                ?assertEqual({true, 6}, {finds_all(timed, Keys), rotations_left(1)})
            end)
         || Source <- [Window, Copy]
        ]
    end).

ages_no_import_once_it_is_gone(_) ->
    Snapshot = at(undefined, 0, #{capacity => 400}, fun() ->
        (add(a))(),
        cuckoo_filter:export(timed)
    end),
    without_owner([], fun(Window) ->
        ?assertEqual({ok, true}, {cuckoo_filter:import(Window, Snapshot), cuckoo_filter:contains(Window, a)})
    end).

converts_a_snapshot_that_had_no_ttl(Path) ->
    Shapes = [#{}, #{grow => true}, #{compact => true}, #{false_positive_rate => 1.0e-8}],
    More = [#{grow => true}, #{generations => 16}, #{on_mismatch => discard}],
    [
        begin
            _ = file:delete(Path),
            at(Path, 0, Before#{ttl => undefined}, add(a)),
            Lives = fun() -> put(lives, [at(Path, Hours, After, fun living/0) || Hours <- [100, 106.9, 108.1]]) end,
            ?assertEqual({[], [[a], [a], []]}, {logged(Lives), get(lives)}, After)
        end
     || {Before, After} <-
            lists:zip(Shapes, Shapes) ++ [{#{}, Option} || Option <- More]
    ].

says_when_nothing_will_expire(Path) ->
    Says = fun(Work) -> mentions("nothing will expire", logged(Work)) end,
    _ = filled(100, [{name, timed}], [a]),
    Options = #{name => timed, capacity => 100, ttl => 7 * ?HOUR},
    ?assertEqual(1, Says(fun() -> {error, {name_taken, _, _}} = cuckoo_filter:start_link(Options) end)),
    ?assertEqual(2, Says(fun() -> at(undefined, 0, #{on_mismatch => keep}, fun living/0) end)),
    ok = filelib:ensure_dir(Path),
    ok = cuckoo_filter:save(cuckoo_filter:new(100, [{legacy, '1.0'}]), Path),
    ?assertEqual(2, Says(fun() -> at(Path, 0, #{on_mismatch => keep}, fun living/0) end)),
    Owner = start(undefined, 0),
    ?assertEqual(
        1,
        Says(fun() ->
            _ = cuckoo_filter:register(timed, cuckoo_filter:new(100)),
            [tick(Owner, check) || _ <- [1, 2]]
        end)
    ),
    gen_server:stop(Owner).

takes_infinity_for_no_ttl(Path) ->
    at(Path, 0, #{ttl => undefined}, add(a)),
    ?assertMatch(
        #{ttl := undefined, generations := undefined, size := 1},
        at(Path, 100, #{ttl => infinity}, fun() -> cuckoo_filter:info(timed) end)
    ).

keeps_elements_through_quick_restarts_on_real_clocks(_) ->
    {ok, Owner} = cuckoo_filter:start_link(#{name => timed, capacity => 100, ttl => 420, generations => 16}),
    Before = os:system_time(microsecond),
    ok = cuckoo_filter:add(timed, a),
    (fun Restart() ->
        {ok, _} = cuckoo_filter:from_binary(cuckoo_filter:export(timed), [{name, timed}]),
        living() =:= [] orelse Restart()
    end)(),
    ?assert(os:system_time(microsecond) - Before >= 420000),
    gen_server:stop(Owner).

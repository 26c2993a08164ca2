%% Rotations, and an owner with a `ttl'. Time passes by skewing the owner's wall clock, or by
%% backdating the newest generation.
-module(expiry_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [assert_raises/4, filled/3, eventually/1]).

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
    [Plain, F] = [cuckoo_filter:new(100, Options) || Options <- [[{ttl, 5}], [{generations, 2}]]],
    assert_raises(badarg, 1, "generations option", fun() -> cuckoo_filter:rotate(Plain) end),
    Growing = cuckoo_filter:new(100, [{generations, 2}, grow]),
    [?assertEqual({error, incompatible}, cuckoo_filter:Merge(Plain, F)) || Merge <- [merge, merge_into]],
    [assert_raises(badarg, 1, "growing", fun() -> cuckoo_filter:Merge(Growing, Growing) end) || Merge <- [merge, merge_into]],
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
        fun rotates_once_beside_another_owner/1,
        fun keeps_the_time_across_its_own_restart/1,
        fun counts_the_time_spent_down/1,
        fun expires_although_it_restarts_often/1,
        fun keeps_elements_when_the_clock_goes_back/1,
        fun gives_what_was_added_after_an_overdue_rotation_its_whole_ttl/1,
        fun keeps_its_window_when_it_is_given_grow/1,
        fun ages_a_snapshot_from_its_date_however_it_arrives/1,
        fun spares_what_was_added_to_a_snapshot_before_it_arrived/1,
        fun rotates_although_snapshots_keep_arriving/1,
        fun lets_nothing_expire_sooner_for_being_merged/1
    ]).

%% It rotates every hour.
start(Path, Hours) ->
    start(Path, Hours, #{}).

start(Path, Hours, Options) ->
    {ok, Owner} = cuckoo_filter:start_link(Options#{
        name => timed, capacity => 100, path => Path, ttl => 7 * ?HOUR, clock_skew => round(Hours * ?HOUR)
    }),
    Owner.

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

backdate(Hours) ->
    cuckoo_filter_nif:keep_time(cuckoo_filter_handle:ref(timed), 0, round(Hours * ?HOUR)).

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
    backdate(100),
    [Owner ! {timeout, make_ref(), rotate} || _ <- lists:seq(1, 100)],
    gen_server:stop(Owner),
    ?assertEqual(7, rotations_left(a)).

%% As when one is killed in mid-rotation, and its successor starts.
rotates_once_beside_another_owner(_) ->
    Options = #{name => timed, capacity => 20000000, ttl => 7 * ?HOUR},
    Owners = [element(2, cuckoo_filter:start_link(Options)) || _ <- [1, 2]],
    ok = cuckoo_filter:add(timed, a),
    backdate(1),
    [Owner ! {timeout, make_ref(), rotate} || Owner <- Owners],
    lists:foreach(fun gen_server:stop/1, Owners),
    ?assertEqual(7, rotations_left(a)).

keeps_the_time_across_its_own_restart(Path) ->
    gen_server:stop(start(Path, 0)),
    ok = cuckoo_filter:add(timed, a),
    Left = [begin backdate(0.4), gen_server:stop(start(Path, 0)), rotations_left(a) end || _ <- lists:seq(1, 6)],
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
    at(Path, 0, fun() -> backdate(100), cuckoo_filter:add(timed, a) end),
    ?assertEqual([[a], []], [at(Path, Hours, fun living/0) || Hours <- [6.9, 7.1]]).

keeps_its_window_when_it_is_given_grow(Path) ->
    Fixed = #{false_positive_rate => 0.001},
    at(Path, 0, Fixed, add(a)),
    at(Path, 3.5, Fixed, add(b)),
    Grow = fun() -> {cuckoo_filter:add_many(timed, lists:seq(1, 1000)), map_get(tables, cuckoo_filter:info(timed)) > 1} end,
    Left = fun() -> lists:map(fun rotations_left/1, [a, b, 1000]) end,
    ?assertEqual([{ok, true}, [3, 6, 7]], [at(Path, Hours, Fixed#{grow => true}, Work) || {Hours, Work} <- [{4.5, Grow}, {5.5, Left}]]).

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
        fun() -> cuckoo_filter:from_binary(Snapshot, [{name, timed}]) end,
        fun() -> cuckoo_filter:load(Path, [{name, timed}]) end,
        fun() -> cuckoo_filter:register(timed, element(2, cuckoo_filter:from_binary(Snapshot))) end,
        fun() -> F = Empty(), cuckoo_filter:import(F, Snapshot), cuckoo_filter:register(timed, F) end
    ],
    Owner = start(undefined, 5.5),
    [
        begin
            Arrive(),
            ok = cuckoo_filter:add(timed, b),
            ?assertEqual([3, 8], [rotations_left(a), rotations_left(b)]),
            {Age, _} = cuckoo_filter_nif:keep_time(cuckoo_filter_handle:ref(timed), round(5.5 * ?HOUR), 0),
            ?assertEqual(5, round(10 * Age / ?HOUR))
        end
     || Arrive <- Arrivals
    ],
    gen_server:stop(Owner).

spares_what_was_added_to_a_snapshot_before_it_arrived(Path) ->
    {ok, F} = cuckoo_filter:from_binary(at(Path, 0, #{unique => true}, fun() -> (add(a))(), cuckoo_filter:export(timed) end)),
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
    Left = fun(Phase) ->
        at(undefined, 5.5, fun() -> backdate(Phase), ok = cuckoo_filter:merge_into(timed, Source), rotations_left(a) - Phase end)
    end,
    ?assertEqual([2.75, 3.25], [Left(0.25), Left(0.75)]),
    {ok, Both} = cuckoo_filter:merge(filled(100, [{generations, 8}], [b]), Source),
    ?assertEqual([true, true], cuckoo_filter:contains_many(Both, [a, b])).

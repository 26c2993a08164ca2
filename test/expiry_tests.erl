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
    [assert_raises(badarg, 1, "has no merge", fun() -> cuckoo_filter:Merge(Plain, F) end) || Merge <- [merge, merge_into]],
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
        fun gives_what_was_added_after_an_overdue_rotation_its_whole_ttl/1
    ]).

%% It rotates every hour.
start(Path, Hours) ->
    {ok, Owner} = cuckoo_filter:start_link(#{
        name => timed, capacity => 100, path => Path, ttl => 7 * ?HOUR, clock_skew => round(Hours * ?HOUR)
    }),
    Owner.

%% Runs `Work' in one life of the VM, at that time.
at(Path, Hours, Work) ->
    Owner = start(Path, Hours),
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

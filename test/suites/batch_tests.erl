%% A batch gives what its single calls would.
-module(batch_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [finds_all/2, assert_raises/4]).

hashings() ->
    [[], [{hash_function, fun erlang:phash2/1}]].

random_batches_test_() ->
    Shapes = [
        [{fingerprint_size, 8}], [{max_evictions, 100000}], [{grow, 3000}], [{legacy, '0.3'}, {fingerprint_size, 8}]
    ],
    [
        {timeout, 60, fun() ->
            rand:seed(exsss, Seed),
            Capacity = rand:uniform(2500),
            Single = cuckoo_filter:new(Capacity, Options),
            _ = cuckoo_filter:new(Capacity, [{name, batched} | Options]),
            [compare(batched, Single, random_list()) || _ <- lists:seq(1, 10)],
            ?assertEqual(cuckoo_filter:export(Single), cuckoo_filter:export(batched)),
            cuckoo_filter:unregister(batched)
        end}
     || Options <- hashings() ++ Shapes, Seed <- [1, 2, 3]
    ].

%% With duplicates, and with elements that the NIF's loop leaves to the general route.
random_list() ->
    [
        case rand:uniform(3000) of
            N when N rem 500 =:= 0 -> fun() -> N end;
            N when N rem 500 =:= 1 -> <<N:13>>;
            N when N rem 500 =:= 2 -> lists:seq(1, 4 * N);
            N when N rem 2 =:= 0 -> integer_to_binary(N);
            N -> N
        end
     || _ <- lists:seq(1, rand:uniform(5000) - 1)
    ].

compare(Batched, Single, List) ->
    case lists:nth(rand:uniform(4), [add, add_new, contains, delete]) of
        add ->
            Expected =
                case lists:dropwhile(fun(E) -> cuckoo_filter:add(Single, E) =:= ok end, List) of
                    [] -> ok;
                    Rest -> {error, {not_enough_space, Rest}}
                end,
            ?assert(Expected =:= cuckoo_filter:add_many(Batched, List));
        Call ->
            Many = list_to_atom(atom_to_list(Call) ++ "_many"),
            ?assert([cuckoo_filter:Call(Single, E) || E <- List] =:= cuckoo_filter:Many(Batched, List))
    end.

an_improper_list_is_applied_up_to_its_tail_test_() ->
    [
        fun() ->
            F = cuckoo_filter:new(10000, Options),
            List = lists:seq(1, 5000),
            assert_raises(badarg, 2, "proper list", fun() -> cuckoo_filter:add_many(F, List ++ tail) end),
            ?assert(finds_all(F, List)),
            assert_raises(badarg, 2, "proper list", fun() -> cuckoo_filter:delete_many(F, List ++ tail) end),
            assert_raises(badarg, 2, "proper list", fun() -> cuckoo_filter:add_new_many(F, tail) end),
            ?assertEqual({0, []}, {cuckoo_filter:size(F), cuckoo_filter:contains_many(F, [])})
        end
     || Options <- hashings()
    ].

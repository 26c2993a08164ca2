%% The calls on one element, and on the whole filter.
-module(calls_tests).

-include_lib("eunit/include/eunit.hrl").
-include_lib("cuckoo_filter/src/cuckoo_filter.hrl").

-import(test_support, [filled/2, filled/3, finds_all/2, assert_raises/4]).

hashings() ->
    [
        [],
        [{seed, random}],
        [{hash_function, fun erlang:phash2/1}],
        [{grow, true}],
        [{generations, 4}],
        [{legacy, '1.0'}]
    ].

add_contains_delete_test_() ->
    [
        fun() ->
            F = cuckoo_filter:new(1000, Options),
            ?assertNot(cuckoo_filter:contains(F, a)),
            ?assertEqual(ok, cuckoo_filter:add_new(F, a)),
            ?assertEqual({error, already_exists}, cuckoo_filter:add_new(F, a)),
            ?assertEqual(ok, cuckoo_filter:add(F, a)),
            ?assertEqual(ok, cuckoo_filter:add(F, a, false)),
            ?assertEqual({3, 3}, {cuckoo_filter:count(F, a), cuckoo_filter:size(F)}),
            ?assertEqual([ok, ok], [cuckoo_filter:delete(F, a) || _ <- [1, 2]]),
            ?assert(cuckoo_filter:contains(F, a)),
            ?assertEqual(ok, cuckoo_filter:clear(F)),
            ?assertEqual({error, not_found}, cuckoo_filter:delete(F, a)),
            ?assertEqual({0, 0}, {cuckoo_filter:count(F, a), cuckoo_filter:size(F)})
        end
     || Options <- hashings()
    ].

hash_calls_test_() ->
    [
        fun() ->
            F = cuckoo_filter:new(1000, Options),
            Hash = cuckoo_filter:hash(F, a),
            ?assertEqual(ok, cuckoo_filter:add_hash(F, Hash)),
            ?assert(cuckoo_filter:contains(F, a) andalso cuckoo_filter:contains_hash(F, Hash)),
            ?assertEqual(ok, cuckoo_filter:delete_hash(F, Hash)),
            ?assertNot(cuckoo_filter:contains_hash(F, Hash)),
            ?assertEqual({error, not_found}, cuckoo_filter:delete_hash(F, Hash))
        end
     || Options <- hashings()
    ].

a_refused_add_loses_nothing_test() ->
    F = cuckoo_filter:new(1000),
    {Added, Refused} = lists:partition(fun(N) -> cuckoo_filter:add(F, N) =:= ok end, lists:seq(1, 2000)),
    ?assert(hd(Refused) > 1000),
    ?assertEqual(length(Added), cuckoo_filter:size(F)),
    ?assert(finds_all(F, Added)).

%% What a cache does: it keys its entries by fingerprint, and drops the one that is reported.
forced_add_test_() ->
    [
        fun() ->
            F = #cuckoo_filter{fingerprint_size = Bits} = cuckoo_filter:new(64, [{max_evictions, 0} | Options]),
            Step = fun(N, Cached) ->
                Hash = cuckoo_filter:hash(F, N),
                Fingerprint = Hash rem (1 bsl Bits - 1) + 1,
                case cuckoo_filter:add_hash(F, Hash, force) of
                    ok ->
                        [Fingerprint | Cached];
                    {ok, {Index, Evicted}} ->
                        ?assert(lists:member(Evicted, Cached)),
                        ?assert(cuckoo_filter:contains_fingerprint(F, Index, Fingerprint)),
                        [Fingerprint | lists:delete(Evicted, Cached)]
                end
            end,
            ?assertEqual(64, length(lists:foldl(Step, [], lists:seq(1, 2000)))),
            ?assertMatch({ok, {_, _}}, cuckoo_filter:add(F, last, true)),
            ?assertEqual({true, 64}, {cuckoo_filter:contains(F, last), cuckoo_filter:size(F)})
        end
     || Options <- [[{legacy, '0.3'}] | [[{fingerprint_size, Bits}] || Bits <- [4, 16, 21, 64]]]
    ].

capacity_test() ->
    Capacity = fun(N, Options) -> cuckoo_filter:capacity(cuckoo_filter:new(N, Options)) end,
    ?assertEqual(1001, Capacity(1001, [])),
    ?assertEqual([4, 4, 12], [Capacity(N, [{max_evictions, 0}]) || N <- [1, 4, 9]]),
    ?assertEqual(1024, Capacity(1000, [{legacy, '1.0'}])).

options_test() ->
    Options = #{fingerprint_size => 12, bucket_size => 8, max_evictions => 7, seed => 1 bsl 64 - 1, grow => 500},
    Info = fun(Given) -> cuckoo_filter:info(cuckoo_filter:new(100, Given)) end,
    ?assertEqual(Options, maps:with(maps:keys(Options), Info(Options))),
    ?assertEqual(Info(Options), Info([{other, 5}, verbose, {a, b, c} | maps:to_list(Options)])),
    ?assertMatch(#{grow := true, fingerprint_size := 8}, Info([grow, {fingerprint_size, 8}, {fingerprint_size, 9}])),
    ?assertMatch(#{fingerprint_size := 13}, Info([{false_positive_rate, 0.001}])),
    ?assertNotEqual(Info([{seed, random}]), Info([{seed, random}])).

the_rate_of_a_saturated_unique_filter_is_right_test() ->
    F = filled(100000, [{fingerprint_size, 4}, unique, {bucket_size, 32}], lists:seq(1, 100000)),
    Found = length([true || true <- cuckoo_filter:contains_many(F, lists:seq(-20000, -1))]) / 20000,
    ?assertMatch(
        #{false_positive_rate := Rate} when Found > 0.85 andalso abs(Rate - Found) < 0.03, cuckoo_filter:info(F)
    ).

info_test() ->
    F = filled(100000, [{fingerprint_size, 10}], lists:seq(1, 60000)),
    Info = #{slots := Slots, memory := Memory, false_positive_rate := Rate} = cuckoo_filter:info(F),
    ?assertMatch(#{size := 60000, capacity := 100000, tables := 1, name := undefined}, Info),
    ?assertEqual(60000 / Slots, map_get(load_factor, Info)),
    ?assert(Memory > Slots * 10 / 8 + 8192 andalso Memory < Slots * 10 / 8 + 10000),
    Found = length([true || true <- cuckoo_filter:contains_many(F, lists:seq(-1000000, -1))]),
    ?assert(abs(Found / 1000000 / Rate - 1) < 0.06).

names_test() ->
    Name = {tenant, <<"a">>},
    First = filled(100, [{name, Name}], [a]),
    ?assertEqual(First, cuckoo_filter:whereis(Name)),
    ?assertEqual(ok, cuckoo_filter:add(Name, b)),
    ?assert(finds_all(First, [a, b]) andalso finds_all(Name, [a, b])),
    Second = cuckoo_filter:new(100, [{name, Name}]),
    ?assertEqual({Second, 0}, {cuckoo_filter:whereis(Name), cuckoo_filter:size(Name)}),
    ?assertEqual(ok, cuckoo_filter:unregister(Name)),
    assert_raises(badarg, 1, "no filter has this name", fun() -> cuckoo_filter:contains(Name, a) end),
    assert_raises(badarg, 1, "no filter has this name", fun() -> cuckoo_filter:unregister(Name) end),
    ?assertEqual(2, cuckoo_filter:size(First)).

register_test() ->
    F = filled(100, [a]),
    Named = cuckoo_filter:register(later, F),
    ?assertEqual({Named, true}, {cuckoo_filter:whereis(later), cuckoo_filter:contains(later, a)}),
    [
        assert_raises(badarg, 1, "a name must be", fun() -> cuckoo_filter:register(Name, F) end)
     || Name <- [undefined, F]
    ],
    assert_raises(badarg, 2, "no filter has this name", fun() -> cuckoo_filter:register(later, nothing) end),
    cuckoo_filter:unregister(later).

a_hash_function_sees_only_the_elements_test() ->
    Fun = fun(Element) ->
        put(seen, [Element | get(seen)]),
        7
    end,
    put(seen, []),
    F = filled(100, [{hash_function, Fun}], [a, b]),
    true = cuckoo_filter:contains(F, c),
    {ok, _} = cuckoo_filter:from_binary(cuckoo_filter:export(F), [{hash_function, Fun}]),
    ?assertEqual([c, b, a], erase(seen)).

a_hash_of_any_width_costs_no_capacity_test() ->
    Elements = lists:seq(1, 50000),
    [
        ?assert(finds_all(filled(50000, [{hash_function, Fun}], Elements), Elements))
     || Fun <- [fun(N) -> N end, fun erlang:phash2/1, fun(N) -> N bsl 100 end]
    ].

growing_test() ->
    Elements = lists:seq(1, 300000),
    F = cuckoo_filter:new(100, [{grow, 300000}]),
    ?assert(lists:all(fun(N) -> cuckoo_filter:add(F, N) =:= ok end, Elements)),
    ?assertEqual({error, not_enough_space}, cuckoo_filter:add(F, more)),
    ?assertMatch(#{capacity := 100, size := 300000, tables := 11}, cuckoo_filter:info(F)),
    ?assert(finds_all(F, Elements)),
    assert_raises(badarg, 1, "growing", fun() -> cuckoo_filter:add(F, a, force) end),
    assert_raises(badarg, 1, "growing", fun() -> cuckoo_filter:contains_fingerprint(F, 0, 1) end),
    assert_raises(badarg, 1, "growing", fun() -> cuckoo_filter:merge(F, F) end).

merge_test() ->
    [A, B] = [filled(200, lists:seq(From, From + 99)) || From <- [1, 101]],
    {ok, Both} = cuckoo_filter:merge(A, B),
    ?assert(cuckoo_filter:compatible(A, B) andalso finds_all(Both, lists:seq(1, 200))),
    ?assertEqual([100, 100, 200], [cuckoo_filter:size(F) || F <- [A, B, Both]]),
    ?assertEqual({error, not_enough_space}, cuckoo_filter:merge(Both, Both)),
    Others = [{300, []}, {200, [{seed, 1}]} | [{200, [{hash_function, fun(_) -> N end}]} || N <- [1, 2]]],
    Filters = [A | [cuckoo_filter:new(Capacity, Options) || {Capacity, Options} <- Others]],
    [
        ?assertEqual({false, {error, incompatible}}, {cuckoo_filter:compatible(X, Y), cuckoo_filter:merge(X, Y)})
     || X <- Filters, Y <- Filters, X =/= Y
    ].

replicas_that_are_unique_stay_at_their_union_test() ->
    [A, B] = [filled(300, [unique], lists:seq(From, From + 149)) || From <- [1, 51]],
    [?assertEqual(ok, cuckoo_filter:merge_into(X, Y)) || _ <- lists:seq(1, 5), {X, Y} <- [{A, B}, {B, A}, {A, A}]],
    ?assertEqual([200, 200], [cuckoo_filter:size(F) || F <- [A, B], finds_all(F, lists:seq(1, 200))]),
    Plain = filled(300, [1, 1]),
    ?assert(cuckoo_filter:compatible(A, Plain)),
    Merged = [cuckoo_filter:info(element(2, cuckoo_filter:merge(X, Y))) || {X, Y} <- [{A, Plain}, {Plain, A}]],
    ?assertMatch([#{unique := true, size := 200}, #{unique := false, size := 202}], Merged).

a_merge_into_a_full_filter_loses_nothing_test() ->
    [A, B] = [filled(200, lists:seq(From, From + 199)) || From <- [1, 201]],
    ?assertEqual({error, not_enough_space}, cuckoo_filter:merge_into(A, B)),
    ?assert(finds_all(A, lists:seq(1, 200))),
    ?assertEqual({error, incompatible}, cuckoo_filter:merge_into(A, cuckoo_filter:new(300))),
    assert_raises(badarg, 1, "growing", fun() -> cuckoo_filter:merge_into(A, cuckoo_filter:new(200, [grow])) end).

repeats_take_no_room_in_a_unique_filter_test_() ->
    Keys = lists:seq(1, 5000),
    [
        ?_test(begin
            [Once, Often] = [filled(5000, [unique | Options], Keys) || _ <- [1, 2]],
            ?assertEqual([ok], lists:usort([cuckoo_filter:add(Often, Key) || Key <- Keys, _ <- lists:seq(1, 9)])),
            ?assertEqual(ok, cuckoo_filter:add_many(Often, Keys ++ Keys)),
            ?assertEqual([{error, already_exists}], lists:usort(cuckoo_filter:add_new_many(Often, Keys))),
            ?assertEqual(cuckoo_filter:info(Once), cuckoo_filter:info(Often))
        end)
     || Options <- hashings(), Options =/= [{seed, random}]
    ].

refused_adds_are_counted_test() ->
    F = filled(4, [{max_evictions, 0}], [1, 2, 3, 4]),
    _ = [cuckoo_filter:add(F, 5), cuckoo_filter:add_many(F, [1, 6]), cuckoo_filter:add_new_many(F, [1, 7, 8])],
    ?assertMatch(#{refused := 4}, cuckoo_filter:info(F)),
    {ok, Copy} = cuckoo_filter:from_binary(cuckoo_filter:export(F)),
    ok = cuckoo_filter:clear(F),
    ?assertMatch([#{refused := 0}, #{refused := 0}], [cuckoo_filter:info(X) || X <- [F, Copy]]).

every_reason_has_a_sentence_of_its_own_test() ->
    Reasons = [
        not_enough_space,
        already_exists,
        not_found,
        not_a_snapshot,
        invalid_data_size,
        corrupt,
        {unsupported_version, 2},
        hash_function_required,
        incompatible,
        legacy_export,
        enoent,
        eacces,
        {bad_snapshot, <<"p">>, {options_differ, [{capacity, 1, 2}]}},
        {name_taken, n, corrupt},
        system_limit,
        rebuilding,
        ebusy,
        {source_failed, timeout},
        {source_failed, not_enough_space}
    ],
    Sentences = lists:usort([cuckoo_filter:format_error(Reason) || Reason <- Reasons]),
    ?assertEqual(length(Reasons), length(Sentences)),
    ?assertNotEqual(nomatch, string:find(cuckoo_filter:format_error(ebusy), "mount its folder")),
    ?assertEqual("Not a reason that cuckoo_filter gives: foo.", cuckoo_filter:format_error(foo)),
    ?assertEqual([], [S || S <- Sentences, string:find(S, "unknown") =/= nomatch orelse lists:prefix("Not a", S)]).

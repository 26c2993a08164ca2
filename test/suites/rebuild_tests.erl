%% Rebuilding a named filter loses no add, and a rebuild that fails leaves no trace.
-module(rebuild_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [assert_raises/4, eventually/1, filled/3, finds_all/2, parallel/1]).

rebuild(Capacity, Fill) ->
    cuckoo_filter:rebuild(rebuilt, Capacity, Fill).

every_kind_of_add_by_name_reaches_both_test_() ->
    [
        ?_test(begin
            Old = filled(1000, [{name, rebuilt} | Options], [stale, known, deleted]),
            Added = [a, b, c, d, e, known],
            {ok, New} = rebuild(5000, fun(Empty) ->
                ok = cuckoo_filter:add(Empty, deleted),
                ?assertEqual({Old, false}, {cuckoo_filter:whereis(rebuilt), cuckoo_filter:contains(Empty, stale)}),
                ?assertEqual([ok, ok, ok, ok, [ok, {error, already_exists}]], [
                    cuckoo_filter:add(rebuilt, a),
                    cuckoo_filter:add_new(rebuilt, b),
                    cuckoo_filter:add_many(rebuilt, [c, d]),
                    cuckoo_filter:delete(rebuilt, deleted),
                    cuckoo_filter:add_new_many(rebuilt, [e, known])
                ]),
                ?assert(finds_all(rebuilt, [stale | Added]) andalso not cuckoo_filter:contains(rebuilt, deleted)),
                ?assertEqual({error, rebuilding}, rebuild(10, fun(_) -> error(called) end))
            end),
            ?assertEqual({New, 7}, {cuckoo_filter:whereis(rebuilt), cuckoo_filter:size(rebuilt)}),
            ?assert(finds_all(rebuilt, [deleted | Added]) andalso cuckoo_filter:capacity(rebuilt) >= 5000),
            Same = [fingerprint_size, bucket_size, seed, hash_function, name, unique, generations, legacy],
            ?assertEqual(maps:with(Same, cuckoo_filter:info(Old)), maps:with(Same, cuckoo_filter:info(New)))
        end)
     || Options <- [
            [{seed, random}, {bucket_size, 3}],
            [{hash_function, fun erlang:phash2/1}],
            [{grow, 2000}],
            [unique, {generations, 4}],
            [{legacy, '1.0'}]
        ]
    ].

hashes_forced_adds_and_merges_reach_both_or_fail_the_rebuild_test() ->
    Add = fun(_) -> ok = cuckoo_filter:add_hash(rebuilt, cuckoo_filter:hash(rebuilt, a), force) end,
    Merge = fun(_) -> ok = cuckoo_filter:merge_into(rebuilt, filled(100, [], [a])) end,
    [
        begin
            _ = cuckoo_filter:new(100, [{name, rebuilt} | Options]),
            ?assertEqual({Result, true}, {element(1, rebuild(Capacity, Fill)), cuckoo_filter:contains(rebuilt, a)})
        end
     || {Options, Capacity, Fill, Result} <- [
            {[], 500, Add, ok}, {[], 100, Merge, ok}, {[], 500, Merge, error}, {[{legacy, '1.0'}], 500, Add, error}
        ]
    ].

a_write_that_a_smaller_filter_cannot_take_whole_fails_the_rebuild_test() ->
    Snapshot = cuckoo_filter:export(filled(1000, [{name, rebuilt}], [a])),
    ?assertEqual(
        {error, not_enough_space},
        rebuild(1, fun(_) -> [ok = cuckoo_filter:add(rebuilt, N, force) || N <- lists:seq(1, 99)] end)
    ),
    ?assertEqual({error, incompatible}, rebuild(1000, fun(_) -> ok = cuckoo_filter:import(rebuilt, Snapshot) end)),
    ?assertEqual(
        {error, incompatible},
        rebuild(5000, fun(_) -> ok = cuckoo_filter:merge_into(rebuilt, filled(1000, [], [b])) end)
    ).

an_add_that_outlasts_a_whole_rebuild_reaches_the_new_filter_test() ->
    Slow = fun(Element) ->
        erase(slow) =:= true andalso rebuild(500, fun(_) -> ok end),
        erlang:phash2(Element)
    end,
    _ = cuckoo_filter:new(100, [{name, rebuilt}, {hash_function, Slow}]),
    put(slow, true),
    ok = cuckoo_filter:add(rebuilt, a),
    ?assertEqual({500, true}, {cuckoo_filter:capacity(rebuilt), cuckoo_filter:contains(rebuilt, a)}).

a_compact_filter_is_rebuilt_at_its_rate_even_from_a_snapshot_test() ->
    Snapshot = cuckoo_filter:export(cuckoo_filter:new(1000, [compact, {false_positive_rate, 0.001}])),
    {ok, Old} = cuckoo_filter:from_binary(Snapshot, [{name, rebuilt}]),
    ?assertNot(cuckoo_filter:compatible(Old, cuckoo_filter:new(1000, [{false_positive_rate, 0.001}]))),
    ?assert(cuckoo_filter:compatible(Old, element(2, rebuild(1000, fun(_) -> ok end)))),
    {ok, New} = rebuild(100000, fun(F) -> cuckoo_filter:add_many(F, lists:seq(1, 100000)) end),
    ?assertMatch(
        #{compact := true, false_positive_rate := Rate} when 0.0004 < Rate andalso Rate < 0.001, cuckoo_filter:info(New)
    ).

many_names_come_and_go_test() ->
    Names = [list_to_atom("name" ++ integer_to_list(N)) || N <- lists:seq(1, 80)],
    Give = fun(Element) -> [filled(1, [{name, Name}, {fingerprint_size, 64}], [{Element, Name}]) || Name <- Names] end,
    Give(first),
    lists:foreach(fun cuckoo_filter:unregister/1, lists:sublist(Names, 10)),
    [filled(1, [{name, Name}], []) || Name <- lists:reverse(Names)],
    Give(second),
    ?assertEqual(
        [[false, true]],
        lists:usort([cuckoo_filter:contains_many(Name, [{first, Name}, {second, Name}]) || Name <- Names])
    ),
    lists:foreach(fun cuckoo_filter:unregister/1, Names),
    ?assertEqual([undefined], lists:usort(lists:map(fun cuckoo_filter_names:lookup/1, Names))).

the_rate_that_was_asked_for_is_kept_test() ->
    _ = cuckoo_filter:new(10, [{name, rebuilt}, {false_positive_rate, 0.001}]),
    {ok, New} = rebuild(100000, fun(F) -> cuckoo_filter:add_many(F, lists:seq(1, 100000)) end),
    ?assert(map_get(false_positive_rate, cuckoo_filter:info(New)) < 0.001).

a_failed_rebuild_leaves_the_old_filter_test() ->
    Old = filled(1000, [{name, rebuilt}], [a]),
    Many = lists:seq(1, 100),
    ?assertThrow(mine, rebuild(10, fun(_) -> throw(mine) end)),
    ?assertEqual({error, {source_failed, timeout}}, rebuild(10, fun(_) -> {error, timeout} end)),
    ?assertEqual({error, not_enough_space}, rebuild(10, fun(F) -> cuckoo_filter:add_many(F, Many) end)),
    ?assertEqual({error, not_enough_space}, rebuild(10, fun(_) -> ok = cuckoo_filter:add_many(rebuilt, Many) end)),
    assert_raises(badarg, 2, "capacity", fun() -> rebuild(0, fun(_) -> ok end) end),
    assert_raises(badarg, 3, "function", fun() -> rebuild(10, fill) end),
    ?assertEqual({Old, true}, {cuckoo_filter_names:entry(rebuilt), finds_all(rebuilt, [a | Many])}),
    assert_raises(badarg, 1, "during the rebuild", fun() ->
        rebuild(10, fun(_) -> cuckoo_filter:unregister(rebuilt) end)
    end).

a_fill_fails_as_databases_report_failure_test() ->
    Old = filled(10, [{name, rebuilt}], [a]),
    Whole = [error, {error}, {error, step, why, #{}}, {aborted, x}, {badrpc, nodedown}, {'EXIT', x}],
    [
        ?assertEqual({{error, {source_failed, Why}}, Old}, {
            rebuild(10, fun(_) -> Result end), cuckoo_filter:whereis(rebuilt)
        })
     || {Result, Why} <-
            [{{error, Ours}, Ours} || Ours <- [not_found, not_enough_space, rebuilding]] ++ lists:zip(Whole, Whole)
    ],
    [
        ?assertMatch({ok, _}, rebuild(10, fun(F) -> cuckoo_filter:add(F, a) =:= ok andalso Result end))
     || Result <- [{error, already_exists}, {}, [error], {atomic, ok}, false]
    ].

a_fill_that_hands_its_keys_back_is_noticed_test() ->
    Old = filled(10, [{name, rebuilt}], [a]),
    Stream = #{'__struct__' => 'Elixir.Stream'},
    %% An add by name reaches the new filter too, but is not the fill's.
    Returning = fun(Result) ->
        fun(_) ->
            ok = cuckoo_filter:add(rebuilt, make_ref()),
            Result
        end
    end,
    [
        ?assertEqual({{error, {source_failed, lazy}}, Old}, {
            rebuild(10, Returning(Lazy)), cuckoo_filter:whereis(rebuilt)
        })
     || Lazy <- [Stream, {ok, Stream}, fun(_, _) -> ok end, #{'__struct__' => 'Elixir.File.Stream'}]
    ],
    ?assertEqual({error, {source_failed, {added_nothing, [a]}}}, rebuild(10, Returning([a]))),
    ?assertMatch({ok, _}, rebuild(10, fun(F) -> cuckoo_filter:add(F, a) =:= ok andalso Stream end)).

%% Each kind of call goes through the old handle: on one element, on a list, and on the whole filter.
a_handle_stands_for_its_name_once_that_is_rebuilt_test() ->
    [
        begin
            Unnamed = filled(100, Options, [old]),
            [Handle, Other] = [cuckoo_filter:register(Name, Unnamed) || Name <- [rebuilt, other]],
            {ok, New} = rebuild(200, fun(F) ->
                [ok, ok] = [cuckoo_filter:add(Handle, one), cuckoo_filter:add_many(Handle, [many])],
                ?assertEqual([true, false], cuckoo_filter:contains_many(Handle, [old, row])),
                cuckoo_filter:add(F, row)
            end),
            [ok, ok] = [cuckoo_filter:add(Handle, later), cuckoo_filter:add_hash(Handle, 7)],
            Found = fun(F) -> [cuckoo_filter:contains(F, Key) || Key <- [old, row, one, many, later]] end,
            ?assertEqual([[false, true, true, true, true]], lists:usort(lists:map(Found, [Handle, New, rebuilt]))),
            ?assertEqual([[true, false, true, true, false]], lists:usort(lists:map(Found, [Unnamed, Other, other]))),
            ?assertEqual({200, true}, {cuckoo_filter:capacity(Handle), cuckoo_filter:contains_hash(rebuilt, 7)}),
            _ = filled(5, [{name, rebuilt}], [next]),
            ?assertEqual([true, true], [cuckoo_filter:contains(F, next) || F <- [Handle, New]]),
            [ok, ok] = [cuckoo_filter:unregister(Name) || Name <- [rebuilt, other]],
            [?assertError(badarg, cuckoo_filter:Call(F, a)) || F <- [Handle, New], Call <- [add, contains]],
            ?assertEqual({false, true}, {cuckoo_filter:ready(Handle), cuckoo_filter:contains(Other, old)})
        end
     || Options <- [[], [{hash_function, fun erlang:phash2/1}]]
    ].

%% Erlang must help to hash a fun, so the first native call is undone.
an_add_that_is_tried_again_is_repeated_once_test() ->
    _ = cuckoo_filter:new(100, [{name, rebuilt}]),
    Key = {fun() -> ok end},
    {ok, _} = rebuild(100, fun(_) -> cuckoo_filter:add(rebuilt, Key) end),
    ?assertEqual(1, cuckoo_filter:count(rebuilt, Key)).

%% The hash function gives the name to a filter with another seed, in the middle of the batch.
a_batch_uses_its_hashes_in_the_filter_that_made_them_test() ->
    Hash = fun(Key) ->
        [cuckoo_filter:register(rebuilt, Next) || Next <- [erase(next)], Next =/= undefined],
        Key
    end,
    [Old, Other] = [filled(100, [{hash_function, Hash}, {seed, Seed}], [1, 2, 3]) || Seed <- [1, 2]],
    _ = cuckoo_filter:register(rebuilt, Old),
    {error, _} = rebuild(100, fun(_) -> error end),
    put(next, Other),
    ?assertEqual([true, true, true], cuckoo_filter:contains_many(rebuilt, [1, 2, 3])).

a_handle_keeps_its_filter_until_a_rebuild_has_begun_test() ->
    First = filled(10, [{name, unrebuilt}], [first]),
    Second = filled(10, [{name, unrebuilt}], [second]),
    {error, _} = cuckoo_filter:rebuild(unrebuilt, 10, fun(_) -> error end),
    %% A failed rebuild leaves the calls as quick as they were.
    ?assertEqual([], cuckoo_filter_nif:diversions(element(2, Second))),
    _ = filled(10, [{name, unrebuilt}], [third]),
    ?assertEqual([true, true], [cuckoo_filter:contains(First, first), cuckoo_filter:contains(Second, third)]),
    cuckoo_filter:unregister(unrebuilt).

a_compact_filter_with_no_rate_is_rebuilt_as_a_new_one_would_be_made_test() ->
    [
        begin
            Old = cuckoo_filter:new(From, [compact]),
            _ = cuckoo_filter:register(rebuilt, Obtain(Old)),
            {ok, New} = rebuild(To, fun(_) -> ok end),
            ?assert(cuckoo_filter:compatible(New, cuckoo_filter:new(To, [compact])))
        end
     || {From, To} <- [{100000, 200000}, {10, 1000000}, {1000000, 10}],
        Obtain <- [fun(F) -> F end, fun(F) -> element(2, cuckoo_filter:from_binary(cuckoo_filter:export(F))) end]
    ].

a_rebuild_outlasts_the_registrar_test() ->
    _ = filled(10, [{name, rebuilt}], []),
    Fill = fun(_) ->
        exit(whereis(cuckoo_filter_registrar), kill),
        cuckoo_filter:add(rebuilt, a)
    end,
    ?assertMatch({{ok, _}, true}, {rebuild(20, Fill), cuckoo_filter:contains(rebuilt, a)}).

a_killed_rebuild_leaves_the_old_filter_test() ->
    Old = filled(1000, [{name, rebuilt}], [a]),
    Kill = fun() ->
        ?assertError(
            killed,
            parallel([
                fun() ->
                    rebuild(10, fun(_) ->
                        exit(self(), kill),
                        timer:sleep(infinity)
                    end)
                end
            ])
        )
    end,
    Kill(),
    ?assertEqual(ok, cuckoo_filter:add_many(rebuilt, lists:seq(1, 100))),
    eventually(fun() -> cuckoo_filter_names:entry(rebuilt) =:= Old end),
    [
        ?assertMatch({ok, _}, begin
            Kill(),
            rebuild(10, fun(_) -> ok end)
        end)
     || _ <- lists:seq(1, 20)
    ].

no_row_is_missed_with_writers_running_throughout_test_() ->
    {timeout, 120, fun() ->
        Rows = ets:new(rows, [public, ordered_set, {write_concurrency, true}]),
        _ = cuckoo_filter:new(100000, [{name, rebuilt}, {fingerprint_size, 32}]),
        Done = atomics:new(1, []),
        Fill = fun(F) -> cuckoo_filter:add_many(F, ets:select(Rows, [{{'$1'}, [], ['$1']}])) end,
        Builder = fun() ->
            try
                [
                    begin
                        timer:sleep(2),
                        ?assertThrow(
                            mine,
                            rebuild(Capacity, fun(F) ->
                                Fill(F),
                                throw(mine)
                            end)
                        ),
                        {ok, _} = rebuild(Capacity, Fill)
                    end
                 || _ <- lists:seq(1, 8), Capacity <- [400000, 90000, 200000]
                ]
            after
                atomics:put(Done, 1, 1)
            end
        end,
        Adds = [
            fun cuckoo_filter:add/2, fun cuckoo_filter:add_new/2, fun(F, Key) -> cuckoo_filter:add_many(F, [Key]) end
        ],
        parallel([Builder | [fun() -> write(Rows, Add, Done, 1) end || Add <- Adds]]),
        ?assert(ets:info(Rows, size) > 100 andalso finds_all(rebuilt, [Key || {Key} <- ets:tab2list(Rows)])),
        cuckoo_filter:unregister(rebuilt)
    end}.

write(Rows, Add, Done, N) ->
    Key = {self(), N},
    ets:insert(Rows, {Key}),
    ?assertNotEqual({error, not_enough_space}, Add(rebuilt, Key)),
    ?assert(finds_all(rebuilt, [Key, {self(), N div 2 + 1}, {self(), max(N - 5, 1)}])),
    N rem 8 =:= 0 andalso timer:sleep(1),
    atomics:get(Done, 1) =:= 1 orelse N =:= 10000 orelse write(Rows, Add, Done, N + 1).

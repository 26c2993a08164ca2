%% Each test provokes a log line or an error, checks its advice, follows that as written, and sees
%% that it has helped.
-module(advice_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [assert_raises/4, filled/3, finds_all/2, logged/1, mentions/2]).

advice_test_() ->
    test_support:owner_tests(advised, [
        fun a_full_filter_is_given_grow/1,
        fun a_full_filter_that_cannot_grow_is_rebuilt/1,
        fun a_limit_is_raised/1,
        fun repeats_go_into_a_unique_filter/1,
        fun a_source_that_overflows_gets_room/1,
        fun a_rebuilt_filter_is_started_again/1,
        fun a_compact_snapshot_with_the_rate_of_an_earlier_capacity_opens/1,
        fun a_snapshot_of_other_options_is_used_or_discarded/1,
        fun a_name_that_is_taken_is_freed/1,
        fun a_filter_whose_last_save_failed_is_saved_by_hand/1,
        fun a_foreign_snapshot_is_put_there_while_the_owner_is_stopped/1,
        fun a_source_adds_its_keys_itself/1,
        fun a_source_uses_the_filter_that_it_is_given/1,
        fun a_filter_without_a_ttl_is_converted_by_a_restart/1,
        fun a_seed_is_not_told/1,
        fun a_call_finds_its_filter/1
    ]).

start(Options) ->
    cuckoo_filter:start_link(maps:merge(#{name => advised, capacity => 100}, Options)).

%% One life of an owner. Returns what was logged.
run(Options, Work) ->
    logged(fun() ->
        {ok, Owner} = start(Options),
        Work(),
        gen_server:stop(Owner)
    end).

%% As after a restart of the VM.
run_anew(Options, Work) ->
    _ = test_support:explain(fun() -> cuckoo_filter:unregister(advised) end),
    run(Options, Work).

refusal(Options) ->
    logged(fun() -> {error, _} = start(Options) end).

says(Words, Texts) ->
    ?assertNotEqual(0, mentions(Words, Texts), Texts).

overflow() ->
    {error, {not_enough_space, [First | _]}} = cuckoo_filter:add_many(advised, lists:seq(1, 6000)),
    put(held, lists:seq(1, First - 1)).

has_room_and_has_lost_nothing() ->
    ?assert(finds_all(advised, get(held))),
    ?assertEqual(ok, cuckoo_filter:add_many(advised, lists:seq(-6000, -1))).

a_full_filter_is_given_grow(Path) ->
    [
        begin
            _ = file:delete(Path),
            says(
                "Give its owner the option grow, and restart the VM",
                run_anew(Options#{path => Path}, fun overflow/0)
            ),
            ?assertEqual([], run_anew(Options#{path => Path, grow => true}, fun has_room_and_has_lost_nothing/0))
        end
     || Options <- [#{}, #{unique => true}, #{ttl => 60000}, #{false_positive_rate => 0.001}]
    ].

a_full_filter_that_cannot_grow_is_rebuilt(Path) ->
    Rebuild = fun() ->
        {ok, _} = cuckoo_filter:rebuild(advised, 20000, fun(F) -> cuckoo_filter:add_many(F, get(held)) end)
    end,
    [
        begin
            _ = file:delete(Path),
            says(
                "rebuild it first, and then give the owner that capacity",
                run_anew(Options#{path => Path}, fun overflow/0)
            ),
            run(Options#{path => Path}, Rebuild),
            ?assertEqual(
                [],
                run_anew(Options#{path => Path, capacity => 20000}, fun() -> ?assert(finds_all(advised, get(held))) end)
            ),
            ?assert(cuckoo_filter:capacity(advised) >= 20000)
        end
     || Options <- [
            #{compact => true},
            #{compact => true, false_positive_rate => 0.001},
            #{max_evictions => 0, bucket_size => 32},
            #{legacy => '1.0'}
        ]
    ].

a_limit_is_raised(Path) ->
    [
        begin
            _ = file:delete(Path),
            says("give a higher grow, and restart its owner", run_anew(Options#{grow => 5000}, fun overflow/0)),
            ?assertEqual(
                0, mentions("grow is", Restart(Options#{grow => Higher}, fun has_room_and_has_lost_nothing/0))
            ),
            ?assertMatch(#{grow := Higher}, cuckoo_filter:info(advised)),
            says("grow is", refusal(Options#{grow => 5000}))
        end
     || Higher <- [50000, true],
        {Options, Restart} <- [
            {#{}, fun run/2}, {#{path => Path}, fun run/2}, {#{path => Path, ttl => 60000}, fun run_anew/2}
        ]
    ].

repeats_go_into_a_unique_filter(_) ->
    Keys = [N rem 50 || N <- lists:seq(1, 1000)],
    says("make a new filter with unique", run(#{}, fun() -> {error, _} = cuckoo_filter:add_many(advised, Keys) end)),
    ?assertEqual([], run_anew(#{unique => true}, fun() -> ok = cuckoo_filter:add_many(advised, Keys) end)),
    ?assertEqual(0, mentions("unique", run(#{unique => true}, fun overflow/0))).

a_source_that_overflows_gets_room(_) ->
    Options = #{source => {cuckoo_filter, add_many, [lists:seq(1, 1000)]}, on_stop => free},
    says("Make it with a larger capacity", refusal(Options)),
    ?assertEqual([], run(Options#{capacity => 2000}, fun() -> ok end)).

a_rebuilt_filter_is_started_again(Path) ->
    Rebuild = fun() -> {ok, _} = cuckoo_filter:rebuild(advised, 200000, fun(F) -> cuckoo_filter:add(F, a) end) end,
    [
        begin
            _ = file:delete(Path),
            Options = Shape#{path => Path, capacity => 100000},
            says(
                "capacity is 200000, not 100000. Since on_mismatch is stop, the next start from that file will fail: "
                "give the owner those options, or on_mismatch keep",
                run_anew(Options, Rebuild)
            ),
            [
                run_anew(maps:merge(Options, More), fun() -> ?assert(finds_all(advised, [a])) end)
             || More <- [#{capacity => 200000}, #{on_mismatch => keep}]
            ]
        end
     || Shape <- [#{}, #{compact => true}]
    ].

%% Released versions have written such snapshots after a rebuild.
a_compact_snapshot_with_the_rate_of_an_earlier_capacity_opens(Path) ->
    ok = filelib:ensure_dir(Path),
    Save = fun(Capacity, Rate) ->
        ok = cuckoo_filter:save(filled(Capacity, [compact, {false_positive_rate, Rate}], [a]), Path)
    end,
    [
        begin
            Save(To, map_get(rate_when_full, cuckoo_filter_shape:planned(#{capacity => From, compact => true}))),
            Check = fun() -> ?assert(finds_all(advised, [a])) end,
            ?assertEqual([], run_anew(#{path => Path, capacity => To, compact => true}, Check))
        end
     || {From, To} <- [{100000, 200000}, {10, 1000000}, {100000000, 1000}]
    ],
    cuckoo_filter:unregister(advised),
    Save(100, 0.01),
    says("Its false_positive_rate is 0.00", refusal(#{path => Path, compact => true})).

a_snapshot_of_other_options_is_used_or_discarded(Path) ->
    ok = filelib:ensure_dir(Path),
    ok = cuckoo_filter:save(filled(200, [{seed, 1}], [a]), Path),
    says("give the options that it was made with, or set on_mismatch to keep or discard", refusal(#{path => Path})),
    Found = fun(More) ->
        run_anew(More#{path => Path}, fun() -> ok end),
        cuckoo_filter:contains(advised, a)
    end,
    ?assertEqual(
        [true, true, false],
        lists:map(Found, [#{capacity => 200, seed => 1}, #{on_mismatch => keep}, #{on_mismatch => discard}])
    ).

a_name_that_is_taken_is_freed(_) ->
    Nothing = fun() -> ok end,
    run(#{}, Nothing),
    Texts = refusal(#{capacity => 200}),
    [
        says(Words, Texts)
     || Words <- ["or set on_mismatch to keep.", "give that owner on_stop free, or call unregister"]
    ],
    run(#{capacity => 200, on_mismatch => keep}, Nothing),
    cuckoo_filter:unregister(advised),
    [?assertEqual([], run(#{capacity => Capacity, on_stop => free}, Nothing)) || Capacity <- [200, 100]].

a_filter_whose_last_save_failed_is_saved_by_hand(Path) ->
    Work = fun() ->
        ok = cuckoo_filter:add(advised, a),
        ok = file:make_dir(Path)
    end,
    says("Call save to keep its elements, and then unregister", run(#{path => Path, on_stop => free}, Work)),
    Elsewhere = <<Path/binary, "2">>,
    ?assertEqual([ok, ok], [cuckoo_filter:save(advised, Elsewhere), cuckoo_filter:unregister(advised)]),
    run(#{path => Elsewhere}, fun() -> ?assert(finds_all(advised, [a])) end).

a_foreign_snapshot_is_put_there_while_the_owner_is_stopped(Path) ->
    Deploy = fun() -> ok = file:write_file(Path, cuckoo_filter:export(filled(100, [], [b]))) end,
    says(
        "only while its owner is stopped",
        run(#{path => Path}, fun() ->
            Deploy(),
            cuckoo_filter:add(advised, a)
        end)
    ),
    Deploy(),
    ?assertEqual([], run_anew(#{path => Path}, fun() -> ?assert(finds_all(advised, [b])) end)).

a_source_adds_its_keys_itself(_) ->
    says("pass the stream to add_many", refusal(#{source => fun(_) -> fun(_, _) -> [a] end end})),
    says("must add the keys itself", refusal(#{source => fun(_) -> [a] end})),
    ?assertEqual(
        [],
        run_anew(#{source => fun(F) -> cuckoo_filter:add_many(F, [a]) end}, fun() ->
            ?assert(finds_all(advised, [a]))
        end)
    ).

a_source_uses_the_filter_that_it_is_given(_) ->
    [
        begin
            Texts = refusal(#{cluster => InCluster, source => fun(_) -> cuckoo_filter:add(advised, a) end}),
            says("use the filter that it is given", Texts),
            ?assertEqual(0, mentions("start that child", Texts))
        end
     || InCluster <- [false, true]
    ],
    says("start that child before", refusal(#{source => fun(_) -> cuckoo_filter:add(another, a) end})),
    Check = fun() -> ?assert(finds_all(advised, [a])) end,
    ?assertEqual([], run(#{source => fun(F) -> cuckoo_filter:add(F, a) end}, Check)).

a_filter_without_a_ttl_is_converted_by_a_restart(Path) ->
    run(#{path => Path}, fun() -> cuckoo_filter:add(advised, a) end),
    Options = #{path => Path, ttl => 60000},
    says("Restart the VM: the owner then converts its snapshot", refusal(Options)),
    Check = fun() -> ?assertMatch(#{size := 1, ttl := 60000}, cuckoo_filter:info(advised)) end,
    ?assertEqual([], run_anew(Options, Check)),
    cuckoo_filter:unregister(advised),
    says("Its elements expire, with a ttl or 8 generations", refusal(#{path => Path})).

a_seed_is_not_told(Path) ->
    Nothing = fun() -> ok end,
    run(#{path => Path, seed => 1234567}, Nothing),
    Other = #{path => Path, seed => 7654321},
    Texts = lists:append([
        refusal(Other),
        refusal(Other#{path := undefined}),
        run(Other#{on_mismatch => keep}, Nothing),
        run_anew(Other#{on_mismatch => discard}, Nothing)
    ]),
    ?assertEqual([5, 0, 0], [mentions(Words, Texts) || Words <- ["seed is a different one", "1234567", "7654321"]]).

a_call_finds_its_filter(_) ->
    assert_raises(badarg, 1, "start that child before", fun() -> cuckoo_filter:add(advised, a) end),
    {ok, Owner} = start(#{}),
    assert_raises(badarg, 1, "pass the name that the owner was given", fun() -> cuckoo_filter:add(Owner, a) end),
    [
        assert_raises(badarg, 1, "the filter comes first", fun() -> cuckoo_filter:add(<<"a">>, Filter) end)
     || Filter <- [advised, cuckoo_filter:whereis(advised)]
    ],
    Result = cuckoo_filter:add(advised, <<"a">>),
    assert_raises(badarg, 1, "A filter changes in place", fun() -> cuckoo_filter:contains(Result, a) end),
    Opened = cuckoo_filter:from_binary(cuckoo_filter:export(advised)),
    assert_raises(badarg, 1, "pass the filter itself", fun() -> cuckoo_filter:contains(Opened, a) end),
    ?assert(cuckoo_filter:contains(element(2, Opened), <<"a">>)),
    gen_server:stop(Owner).

the_capacity_is_no_option_test() ->
    [
        assert_raises(badarg, 1, "call new(1000), or new(1000, options)", fun() -> cuckoo_filter:new(Options) end)
     || Options <- [[{capacity, 10}], #{capacity => 10}]
    ].

new_refuses_an_option_that_is_for_an_owner_test() ->
    [
        assert_raises(badarg, 2, Key ++ " is an option of a filter's owner", fun() -> cuckoo_filter:new(1, Given) end)
     || {Key, Given} <- [{"ttl", [{ttl, 5}]}, {"path", #{path => "f"}}, {"cluster", [cluster]}]
    ],
    ?assertEqual(1, cuckoo_filter:capacity(cuckoo_filter:new(1, [{ttl, undefined}, {other, 1}, {capacity, 5}]))).

format_error_takes_any_term_test() ->
    [
        ?assertMatch("Not a reason that cuckoo_filter gives" ++ _, cuckoo_filter:format_error(Reason))
     || Reason <- [
            {options_differ, junk},
            {options_differ, [junk]},
            {options_differ, [{1.5, 2, 3}]},
            {options_differ, [{seed, 1, 2} | junk]},
            {bad_snapshot, 1.5, corrupt},
            {name_taken, name, {options_differ, junk}},
            {bad_member, {}, {options_differ, []}}
        ]
    ].

the_advice_of_an_error_result_helps_test() ->
    Says = fun(Words, {error, Reason}) -> says(Words, [cuckoo_filter:format_error(Reason)]) end,
    Hash = fun erlang:phash2/1,
    [Small, Large, Seeded, Custom] = [
        filled(N, Options, [a])
     || {N, Options} <- [{100, []}, {900, []}, {100, [{seed, random}]}, {100, [{hash_function, Hash}]}]
    ],
    Says("add takes it all the same", cuckoo_filter:add_new(Small, a)),
    ?assertEqual(ok, cuckoo_filter:add(Small, a)),
    Says("open it with from_binary", cuckoo_filter:import(Small, cuckoo_filter:export(Large))),
    ?assertMatch({ok, _}, cuckoo_filter:from_binary(cuckoo_filter:export(Large))),
    Says("pass the same one as hash_function", cuckoo_filter:from_binary(cuckoo_filter:export(Custom))),
    ?assert(
        finds_all(element(2, cuckoo_filter:from_binary(cuckoo_filter:export(Custom), [{hash_function, Hash}])), [a])
    ),
    Says("the same capacity and options, and no random seed", cuckoo_filter:merge(Small, Seeded)),
    ?assertMatch({ok, _}, cuckoo_filter:merge(Small, filled(100, [], [b]))),
    {ok, Export} = file:read_file(test_support:fixture("legacy/v1-default.bin")),
    Says("its options and the legacy option", cuckoo_filter:import(cuckoo_filter:new(1000), Export)),
    ?assertEqual(ok, cuckoo_filter:import(cuckoo_filter:new(1000, [{legacy, '1.0'}]), Export)),
    _ = cuckoo_filter:register(advised, Small),
    Rebuild = fun(Fill) -> cuckoo_filter:rebuild(advised, 100, Fill) end,
    {ok, _} = Rebuild(fun(_) -> Says("wait until that has ended", Rebuild(fun(_) -> ok end)) end),
    ?assertMatch({ok, _}, Rebuild(fun(_) -> ok end)),
    cuckoo_filter:unregister(advised).

%% Whatever a caller passes, the answer is a result or a clear exception.
-module(bad_input_tests).

-include_lib("eunit/include/eunit.hrl").
-include_lib("cuckoo_filter/src/cuckoo_filter.hrl").

-import(test_support, [needs/3, assert_raises/4, explain/1, filled/2, finds_all/2, in_folder/1, in_vm/2]).

junk() ->
    Real = cuckoo_filter:new(10),
    [
        0,
        -1,
        3,
        1 bsl 64,
        -(1 bsl 200),
        1.5,
        atom,
        undefined,
        <<>>,
        <<"bytes">>,
        <<0>>,
        <<1:3>>,
        [],
        [a | b],
        "text",
        [1 bsl 40],
        [{a, b} | c],
        {},
        {1, 2},
        #{},
        #{capacity => x, name => n},
        self(),
        make_ref(),
        atomics:new(1, []),
        fun() -> ok end,
        Real#cuckoo_filter{ref = make_ref()},
        Real#cuckoo_filter{ref = atomics:new(1, [])},
        Real#cuckoo_filter{ref = 7},
        Real#cuckoo_filter{hashing = other},
        Real#cuckoo_filter{hashing = custom},
        Real#cuckoo_filter{hashing = {legacy, x}},
        #{'__struct__' => 'Elixir.CuckooFilter', filter => x}
    ].

%% Every list of that length in which all but one argument come from `Sound'.
argument_lists(Arity, Sound) ->
    Others = lists:foldl(fun(_, Lists) -> [[Arg | List] || Arg <- Sound, List <- Lists] end, [[]], lists:seq(2, Arity)),
    [
        Before ++ [Junk | After]
     || Junk <- junk(), List <- Others, N <- lists:seq(0, Arity - 1), {Before, After} <- [lists:split(N, List)]
    ].

calls(Module, Sound) ->
    [
        {Name, Args}
     || {Name, Arity} <- Module:module_info(exports),
        Name =/= module_info,
        Arity > 0,
        Args <- argument_lists(Arity, Sound)
    ].

%% In a VM and a folder of their own, since some of the junk is a path.
isolated(Fun) ->
    InFolder = fun(Folder) ->
        in_vm("", fun() ->
            ok = file:set_cwd(Folder),
            Fun()
        end)
    end,
    {timeout, 120, fun() -> ?assertEqual([], in_folder(InFolder)) end}.

a_wrong_type_in_every_position_of_every_public_call_test_() ->
    isolated(fun() ->
        F = cuckoo_filter:new(100),
        IsClear = fun(Name, Args) ->
            try explain(fun() -> apply(cuckoo_filter, Name, Args) end) of
                returned -> true;
                {Reason, Position, _} -> lists:member(Reason, [badarg, system_limit]) andalso Position =< length(Args)
            catch
                _:_ -> false
            end
        end,
        Sound = [F, 1, [], true, "file", cuckoo_filter:export(F)],
        lists:usort([Name || {Name, Args} <- calls(cuckoo_filter, Sound), not IsClear(Name, Args)])
    end).

a_wrong_type_in_every_position_of_every_native_call_test_() ->
    isolated(fun() ->
        #cuckoo_filter{ref = Ref} = cuckoo_filter:new(100),
        Settings = cuckoo_filter_nif:settings(Ref),
        Forged = [{new, [Settings#{Key := Junk}, <<>>]} || Key <- maps:keys(Settings), Junk <- junk()],
        Calls =
            Forged ++ calls(cuckoo_filter_nif, [Ref, Settings, add, force, 1, [1], <<255>>, [<<255>>], true, false]),
        Panics = fun(Name, Args) ->
            try apply(cuckoo_filter_nif, Name, Args) of
                _ -> false
            catch
                error:Reason -> Reason =:= nif_panicked
            end
        end,
        lists:usort([Name || {Name, Args} <- Calls, Panics(Name, Args)])
    end).

bad_options_are_named_test() ->
    Bad = [
        {fingerprint_size, [0, 7, 33, 16.0]},
        {false_positive_rate, [0, 0.0, 1.0, 1.0e-30, x]},
        {bucket_size, [0, 256, 4.0]},
        {max_evictions, [-1, infinity]},
        {seed, [-1, 1 bsl 64, 0.0]},
        {hash_function, [fun() -> 1 end, phash2]},
        {name, [cuckoo_filter:new(1)]},
        {generations, [0, 1, 3, 32, 8.0]},
        {unique, [1, yes]},
        {compact, [1]},
        {grow, [99, 0, yes]},
        {legacy, ["1.0", 1.0]}
    ],
    New = fun(Options) -> fun() -> cuckoo_filter:new(100, Options) end end,
    [assert_raises(badarg, 2, atom_to_list(Key), New([{Key, Value}])) || {Key, Values} <- Bad, Value <- Values],
    [
        assert_raises(badarg, 2, "compact", New([compact, Other]))
     || Other <- [grow, {bucket_size, 4}, {fingerprint_size, 16}, {legacy, '1.0'}]
    ],
    assert_raises(badarg, 2, "not both", New([{fingerprint_size, 8}, {false_positive_rate, 0.1}])),
    assert_raises(badarg, 2, "max_evictions", New([grow, {max_evictions, 0}])),
    [
        assert_raises(badarg, 2, "legacy", New([{legacy, '1.0'}, Other]))
     || Other <- [grow, {generations, 2}, {seed, 1}, {fingerprint_size, 32}]
    ].

capacities_test() ->
    [assert_raises(badarg, 1, "positive integer", fun() -> cuckoo_filter:new(N) end) || N <- [0, -1, 1.0e6]],
    [
        assert_raises(system_limit, 1, "too large", fun() -> cuckoo_filter:new(N) end)
     || N <- [1 bsl 52, 1 bsl 64, 1 bsl 999]
    ],
    assert_raises(system_limit, 1, "memory", fun() -> cuckoo_filter:new(1 bsl 46) end),
    assert_raises(system_limit, 1, "too large", fun() -> cuckoo_filter:new(1 bsl 40, [{legacy, '1.0'}]) end).

values_out_of_range_test() ->
    F = cuckoo_filter:new(8, [{max_evictions, 0}]),
    ?assertNot(cuckoo_filter:contains_fingerprint(F, 1, 65535)),
    [
        assert_raises(badarg, 2, "index", fun() -> cuckoo_filter:contains_fingerprint(F, I, 1) end)
     || I <- [-1, 2, 1 bsl 64]
    ],
    [
        assert_raises(badarg, 3, "fingerprint", fun() -> cuckoo_filter:contains_fingerprint(F, 0, P) end)
     || P <- [0, 65536]
    ],
    [assert_raises(badarg, 2, "hash/2", fun() -> cuckoo_filter:add_hash(F, H) end) || H <- [-1, 1 bsl 64, 1.0]],
    assert_raises(badarg, 3, "force", fun() -> cuckoo_filter:add(F, a, yes) end),
    ?assertEqual(0, cuckoo_filter:size(F)).

stale_and_foreign_filters_test_() ->
    {timeout, 60, fun() ->
        Serialise = fun() -> term_to_binary(cuckoo_filter:new(10)) end,
        Earlier = binary_to_term(in_vm("", Serialise)),
        Foreign = binary_to_term(
            in_vm("", fun() ->
                {ok, _} = net_kernel:start('other@127.0.0.1', #{name_domain => longnames, dist_listen => false}),
                Serialise()
            end)
        ),
        assert_raises(badarg, 1, "earlier run", fun() -> cuckoo_filter:contains(Earlier, a) end),
        assert_raises(badarg, 1, "another node, other@127.0.0.1", fun() -> cuckoo_filter:add_many(Foreign, []) end),
        assert_raises(badarg, 2, "another node", fun() -> cuckoo_filter:merge(cuckoo_filter:new(10), Foreign) end)
    end}.

a_bad_hash_function_leaves_the_filter_usable_test() ->
    F = cuckoo_filter:new(100, [
        {hash_function, fun
            (raise) -> throw(mine);
            (Other) -> Other
        end}
    ]),
    ?assertThrow(mine, cuckoo_filter:add(F, raise)),
    [assert_raises(badarg, 2, "hash function", fun() -> cuckoo_filter:add(F, E) end) || E <- [-1, 1.0, atom]],
    ?assertEqual({ok, 1}, {cuckoo_filter:add(F, 5), cuckoo_filter:size(F)}).

nest(Wrap, Depth) ->
    lists:foldl(fun(_, Term) -> Wrap(Term) end, core, lists:seq(1, Depth)).

terms_nested_a_million_deep_test_() ->
    [
        {timeout, 60, fun() ->
            Term = nest(Wrap, 1000000),
            ?assertEqual([true, false], cuckoo_filter:contains_many(filled(10, [Term]), [Term, Wrap(Term)]))
        end}
     || Wrap <- [fun(T) -> {T, 1} end, fun(T) -> [T] end, fun(T) -> #{k => T} end, fun(T) -> fun() -> T end end]
    ].

terms_that_expand_beyond_reason_test_() ->
    Megabyte = binary:copy(<<0>>, 1 bsl 20),
    [
        {timeout, 60, fun() ->
            F = cuckoo_filter:new(10, Options),
            %% Nothing may copy or print the term, so the assertion sees only the words.
            assert_raises(system_limit, 2, "too large", fun() -> cuckoo_filter:add(F, nest(Wrap, 80)) end)
        end}
     || {Options, Wrap} <- [
            {[], fun(T) -> {T, T} end},
            {[], fun(T) -> #{a => T, b => T} end},
            {[], fun(T) -> [Megabyte, T | T] end},
            {[], fun(T) -> {fun() -> T end, T} end},
            {[{legacy, '0.3'}], fun(T) -> [T | T] end}
        ]
    ].

a_name_may_be_large_test() ->
    [
        begin
            F = cuckoo_filter:new(1, [{name, Name}]),
            ?assertEqual(F, cuckoo_filter:whereis(Name)),
            ok = cuckoo_filter:unregister(Name)
        end
     || Name <- [binary:copy(<<0>>, 1000000), lists:seq(1, 10000), 1 bsl 3000000]
    ].

a_term_beyond_reason_is_no_name_test_() ->
    New = fun() -> cuckoo_filter:new(1, [{name, nest(fun(T) -> {T, T} end, 80)}]) end,
    {timeout, 60, fun() -> assert_raises(system_limit, 2, "too large", New) end}.

%% The VM copies such a binary each time that it is read: 5 GB here, if the copies were kept.
a_shared_binary_that_starts_in_mid_byte_test_() ->
    Add = fun() ->
        <<_:1, Unaligned:(1 bsl 20)/binary, _:7>> = binary:copy(<<1>>, 1 bsl 20 + 1),
        cuckoo_filter:add(cuckoo_filter:new(1), lists:duplicate(5000, Unaligned))
    end,
    needs(
        linux, "a large element in little memory", {timeout, 120, ?_assertEqual(ok, in_vm("ulimit -v 4000000", Add))}
    ).

%% A debug build of the library, which `make test' names, panics at a call that it does not know.
a_panic_is_an_exception_test_() ->
    Panic = fun() ->
        F = #cuckoo_filter{ref = Ref} = filled(100, [a]),
        ?assertError(nif_panicked, cuckoo_filter_nif:call(Ref, no_such_call, a)),
        cuckoo_filter:add(F, b)
    end,
    [
        {timeout, 60, fun() ->
            test_support:in_copy(fun(Copy) ->
                {ok, _} = file:copy(Library, filename:join(Copy, "priv/cuckoo_nif.so")),
                ?assertEqual(
                    ok,
                    in_vm("", fun() ->
                        true = code:replace_path(cuckoo_filter, Copy ++ "/ebin"),
                        Panic()
                    end)
                )
            end)
        end}
     || Library <- [os:getenv("DEBUG_NIF")], Library =/= false
    ].

allocation_failure_test_() ->
    needs(linux, "running out of memory", {timeout, 120, fun allocation_failure/0}).

allocation_failure() ->
    Results = in_vm("ulimit -v 4000000", fun() ->
        Large = filled(50000000, [a]),
        Snapshot = cuckoo_filter:export(Large),
        Elements = lists:seq(1, 100000),
        Growing = test_support:filled(100000, [grow, {bucket_size, 1}, {max_evictions, 1}], Elements),
        Hoard = hoard([]),
        Reason = fun(Fun) -> element(1, explain(Fun)) end,
        Results = [
            Reason(fun() -> cuckoo_filter:new(50000000) end),
            Reason(fun() -> cuckoo_filter:export(Large) end),
            Reason(fun() -> cuckoo_filter:from_binary(Snapshot) end),
            Reason(fun() -> cuckoo_filter:import(Large, Snapshot) end),
            Reason(fun() -> cuckoo_filter:merge(Large, Large) end),
            cuckoo_filter:add(Growing, more),
            finds_all(Large, [a]) andalso finds_all(Growing, Elements)
        ],
        length(Hoard) > 0 andalso Results
    end),
    ?assertEqual(lists:duplicate(5, system_limit) ++ [{error, not_enough_space}, true], Results).

%% Each try takes milliseconds, so a refusal that tried again would stall its caller.
a_filter_that_had_no_memory_to_grow_waits_a_second_before_it_tries_again_test_() ->
    Run = fun() ->
        cuckoo_filter_nif:stop_clocks({0, 0}),
        Elements = lists:seq(1, 100000),
        Options = [grow, {bucket_size, 1}, {max_evictions, 1}],
        Filters = [test_support:filled(100000, More ++ Options, Elements) || More <- [[], [{generations, 8}]]],
        Add = fun() -> [cuckoo_filter:add(F, more) || F <- Filters] end,
        [{Starved, Freed}] = test_support:parallel([
            fun() ->
                Hoard = hoard([]),
                {Add(), lists:map(fun term_to_binary/1, Hoard)}
            end
        ]),
        test_support:eventually(fun() -> not lists:any(fun test_support:is_alive/1, Freed) end),
        test_support:eventually(fun() -> explain(fun() -> cuckoo_filter:new(100000000) end) =:= returned end),
        Soon = Add(),
        cuckoo_filter_nif:stop_clocks({1000, 1000}),
        {lists:usort(Starved ++ Soon), Add()}
    end,
    Test = ?_assertEqual({[{error, not_enough_space}], [ok, ok]}, in_vm("ulimit -v 4000000", Run)),
    needs(linux, "growing without memory", {timeout, 120, Test}).

%% Takes the address space in 40 MB pieces, until less than that is left.
hoard(Filters) ->
    try cuckoo_filter:new(19000000) of
        Filter -> hoard([Filter | Filters])
    catch
        error:system_limit -> Filters
    end.

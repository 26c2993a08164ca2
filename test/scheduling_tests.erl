%% Long work is cut up or moved to a dirty scheduler, and is charged for. These tests
%% count; `make bench-stalls' measures the time.
-module(scheduling_tests).

-include_lib("eunit/include/eunit.hrl").

-define(HASHING, [contains, add, add_new, delete, hash]).

reductions(Fun) ->
    %% A charge takes no more than is left of the timeslice, so start a new one.
    erlang:yield(),
    {reductions, Before} = process_info(self(), reductions),
    Fun(),
    {reductions, After} = process_info(self(), reductions),
    After - Before.

%% The functions of the NIF module that `Fun' calls.
native_calls(Fun) ->
    [Function || {Function, _} <- native_calls(Fun, [arity])].

native_calls(Fun, Flags) ->
    {module, _} = code:ensure_loaded(cuckoo_filter_nif),
    {Pid, Monitor} = spawn_monitor(fun() -> receive go -> Fun() end end),
    erlang:trace_pattern({cuckoo_filter_nif, '_', '_'}, true, []),
    erlang:trace(Pid, true, [call | Flags]),
    Pid ! go,
    receive {'DOWN', Monitor, _, _, Reason} -> ?assertEqual(normal, Reason) end,
    Delivered = erlang:trace_delivered(Pid),
    receive {trace_delivered, _, Delivered} -> ok end,
    erlang:trace_pattern({cuckoo_filter_nif, '_', '_'}, false, []),
    traced().

traced() ->
    receive
        {trace, _, call, {_, Function, Args}} -> [{Function, Args} | traced()]
    after 0 -> []
    end.

a_long_batch_is_cut_into_steps_and_charged_test_() ->
    {timeout, 120, fun() ->
        List = lists:seq(1, 10000000),
        F = cuckoo_filter:new(10000000),
        ?assert(reductions(fun() -> ok = cuckoo_filter:add_many(F, List) end) > 10000000),
        Calls = native_calls(fun() -> false = lists:member(false, cuckoo_filter:contains_many(F, List)) end),
        ?assert(length([step || step_elements <- Calls]) > 4000)
    end}.

costly_calls_are_charged_test() ->
    F = cuckoo_filter:new(10000),
    {error, {not_enough_space, [Refused | _]}} = cuckoo_filter:add_many(F, lists:seq(1, 20000)),
    [Binary, List] = [binary:copy(<<0>>, 200000), lists:seq(1, 4000)],
    ?assert(reductions(fun() -> cuckoo_filter:contains(F, 1) end) < 50),
    ?assert(reductions(fun() -> cuckoo_filter:contains(F, Binary) end) > 1000),
    ?assert(reductions(fun() -> cuckoo_filter:contains(F, List) end) > 1000),
    ?assert(reductions(fun() -> {error, _} = cuckoo_filter:add(F, Refused) end) > 500).

what_the_vm_hashes_is_charged_test() ->
    Binary = binary:copy(<<0>>, 200000),
    Legacy = cuckoo_filter:new(100, [{legacy, '1.0'}, {name, Binary}]),
    ?assert(reductions(fun() -> cuckoo_filter:contains(Binary, 1) end) > 3000),
    ?assert(reductions(fun() -> cuckoo_filter:contains(Legacy, Binary) end) > 3000),
    cuckoo_filter:unregister(Binary).

heavy_calls_go_to_a_dirty_scheduler_test() ->
    Deep = cuckoo_filter:new(100000, [{max_evictions, 1 bsl 70}]),
    {error, {not_enough_space, [Refused | _]}} = cuckoo_filter:add_many(Deep, lists:seq(1, 200000)),
    Growing = test_support:filled(100000, [{grow, true}], lists:seq(1, 100000)),
    Large = binary:copy(<<0>>, 1000000),
    Cases =
        [
            {new_dirty, fun() -> cuckoo_filter:new(100000) end},
            {apply_dirty, fun() -> {error, _} = cuckoo_filter:add(Deep, Refused) end},
            {apply_dirty, fun() -> ok = cuckoo_filter:add(Growing, 0) end},
            {phash2_dirty, fun() -> cuckoo_filter:add(cuckoo_filter:new(1, [{legacy, '1.0'}]), {Large}) end},
            {xxh3_dirty, fun() -> cuckoo_filter:add(cuckoo_filter:new(1, [{legacy, '0.3'}]), {Large}) end}
        ] ++
            [
                {hash_dirty, fun() -> cuckoo_filter:contains(Deep, Element) end}
             || Element <- [Large, lists:seq(1, 10000), 1 bsl 100000, {<<1:1>>}]
            ],
    [?assert(lists:member(Dirty, native_calls(Fun)), Dirty) || {Dirty, Fun} <- Cases].

%% The terms that `Fun' lets a NIF hash on a normal scheduler.
hashed_without_yielding(Fun) ->
    lists:flatmap(
        fun
            ({step_elements, [_, _, List, Most]}) -> lists:sublist(List, Most);
            ({Call, [Ref, Term]}) when is_reference(Ref) -> [Term || lists:member(Call, ?HASHING)];
            (_) -> []
        end,
        native_calls(Fun, [])
    ).

%% The VM copies such a binary as soon as a NIF looks at it.
a_large_binary_from_mid_byte_is_read_only_on_a_dirty_scheduler_test_() ->
    <<_:1, Large:1000000/binary, _:7>> = binary:copy(<<"x">>, 1000001),
    Places = [
        fun(B) -> B end,
        fun(B) -> {B} end,
        fun(B) -> {1, B} end,
        fun(B) -> {B, a, <<>>} end,
        fun(B) -> {1, 2, B, 4} end,
        fun(B) -> {1, 2, 3, 4, [{B}]} end,
        fun(B) -> [1, 2 | B] end,
        fun(B) -> #{B => 1} end,
        fun(B) -> maps:from_list([{key, B} | [{N, N} || N <- lists:seq(1, 40)]]) end,
        fun(B) -> lists:seq(1, 3000) ++ [B] end,
        fun(B) -> fun() -> B end end
    ],
    [
        ?_test(begin
            F = cuckoo_filter:new(100000, [{fingerprint_size, 32}]),
            Element = Place(Large),
            Batches = [lists:seq(1, Before) ++ [Element, 0, 0, 0] || Before <- [0, 1, 2, 3, 4, 4097]],
            Hashed = hashed_without_yielding(fun() ->
                [cuckoo_filter:Call(F, Element) || Call <- [add, add_new, contains, count, delete, hash]],
                [
                    cuckoo_filter:Call(F, Batch)
                 || Batch <- Batches, Call <- [add_many, add_new_many, contains_many, delete_many]
                ],
                ok = cuckoo_filter:add_many(F, [Element])
            end),
            ?assert(lists:member(4097, Hashed)),
            ?assertEqual([], [seen || Term <- Hashed, not is_function(Term), erlang:external_size(Term) > 1000000]),
            ?assertEqual(1, cuckoo_filter:count(F, Place(binary:copy(Large))))
        end)
     || Place <- Places
    ].

%% Each level holds the next as its first part, so all its other parts are still to come.
weighing_wide_nested_terms_takes_little_memory_test_() ->
    Row = lists:seq(1, 1000),
    Map = maps:from_keys(Row, 0),
    [First | _] = maps:keys(Map),
    Levels = [
        fun(Inner) -> list_to_tuple([Inner | Row]) end,
        fun(Inner) -> Map#{First := Inner} end,
        fun(Inner) -> [Inner | Row] end
    ],
    [
        ?_test(begin
            persistent_term:put(?MODULE, lists:foldl(fun(_, Inner) -> Level(Inner) end, core, Row)),
            Weigh = fun() -> exit({light, cuckoo_filter_weight:is_light(persistent_term:get(?MODULE))}) end,
            {_, Monitor} = spawn_opt(Weigh, [monitor, {max_heap_size, 200000}]),
            receive {'DOWN', Monitor, _, _, Reason} -> ?assertEqual({light, false}, Reason) end,
            persistent_term:erase(?MODULE)
        end)
     || Level <- Levels
    ].

a_step_reads_no_further_than_it_is_told_test() ->
    Ref = cuckoo_filter_handle:ref(cuckoo_filter:new(100)),
    ?assertMatch({2, _, [3, 4]}, cuckoo_filter_nif:step_elements(Ref, contains, [1, 2, 3, 4], 2)).

results_wait_on_the_callers_own_heap_test() ->
    Ref = cuckoo_filter_handle:ref(cuckoo_filter:new(100)),
    erlang:garbage_collect(),
    {binary, Before} = process_info(self(), binary),
    {2000, Packed, []} = cuckoo_filter_nif:step_elements(Ref, contains, lists:seq(1, 2000), 2000),
    {binary, After} = process_info(self(), binary),
    ?assertEqual([], After -- Before),
    ?assertEqual(lists:duplicate(2000, false), cuckoo_filter_nif:unpack(Packed, [])).

a_refused_batch_searches_once_test() ->
    F = cuckoo_filter:new(1000),
    {error, {not_enough_space, [Refused | _]}} = cuckoo_filter:add_many(F, lists:seq(1, 2000)),
    Calls = native_calls(fun() -> {error, {_, [Refused]}} = cuckoo_filter:add_many(F, [Refused]) end),
    ?assertEqual([step_elements], Calls).

common_calls_take_one_native_call_test() ->
    F = cuckoo_filter:new(100, [{name, lean}]),
    Elements = [1, 1 bsl 127, <<"key">>, atom, {10, 0, 0, 1}, "string", #{a => 1.0}, self()],
    Calls = native_calls(fun() -> [cuckoo_filter:add(Filter, E) || Filter <- [F, lean], E <- Elements] end),
    ?assertEqual([add || _ <- Elements ++ Elements], Calls),
    cuckoo_filter:unregister(lean).

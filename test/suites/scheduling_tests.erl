%% Long work is cut up or moved to a dirty scheduler, and is charged for. These tests
%% count; `make bench-stalls' measures the time.
-module(scheduling_tests).

-include_lib("eunit/include/eunit.hrl").

reductions(Fun) ->
    %% A charge takes no more than is left of the timeslice, so start a new one.
    erlang:yield(),
    {reductions, Before} = process_info(self(), reductions),
    Fun(),
    {reductions, After} = process_info(self(), reductions),
    After - Before.

%% The functions of the NIF module that `Fun' calls.
native_calls(Fun) ->
    {module, _} = code:ensure_loaded(cuckoo_filter_nif),
    erlang:trace_pattern({cuckoo_filter_nif, '_', '_'}, true, []),
    Events = trace(Fun, [call, arity]),
    erlang:trace_pattern({cuckoo_filter_nif, '_', '_'}, false, []),
    [Function || {trace, _, call, {_, Function, _}} <- Events].

%% Whether a NIF that `Fun' calls moves to a dirty scheduler, which traces number 0.
goes_dirty(Fun) ->
    [] =/= [in || {trace, _, in, {cuckoo_filter_nif, _, _}, 0} <- trace(Fun, [running, scheduler_id])].

trace(Fun, Flags) ->
    {Pid, Monitor} = spawn_monitor(fun() ->
        receive
            go -> Fun()
        end
    end),
    erlang:trace(Pid, true, Flags),
    Pid ! go,
    receive
        {'DOWN', Monitor, _, _, Reason} -> ?assertEqual(normal, Reason)
    end,
    Delivered = erlang:trace_delivered(Pid),
    receive
        {trace_delivered, _, Delivered} -> ok
    end,
    traced().

traced() ->
    receive
        Event when element(1, Event) =:= trace -> [Event | traced()]
    after 0 -> []
    end.

a_long_batch_is_cut_into_steps_and_charged_test_() ->
    {timeout, 120, fun() ->
        List = lists:seq(1, 10000000),
        F = cuckoo_filter:new(10000000),
        ?assert(reductions(fun() -> ok = cuckoo_filter:add_many(F, List) end) > 10000000),
        Calls = native_calls(fun() -> false = lists:member(false, cuckoo_filter:contains_many(F, List)) end),
        ?assert(length([step || step <- Calls]) > 4000)
    end}.

%% A copy of a filter that has refused this element, and so has not given up searching.
full(Capacity, Options) ->
    F = cuckoo_filter:new(Capacity, Options),
    {error, {not_enough_space, [Refused | _]}} = cuckoo_filter:add_many(F, lists:seq(1, 2 * Capacity)),
    {ok, Copy} = cuckoo_filter:from_binary(cuckoo_filter:export(F)),
    {Copy, Refused}.

costly_calls_are_charged_test() ->
    {F, Refused} = full(10000, []),
    [Binary, List] = [binary:copy(<<0>>, 200000), lists:seq(1, 4000)],
    ?assert(reductions(fun() -> cuckoo_filter:contains(F, 1) end) < 50),
    ?assert(reductions(fun() -> cuckoo_filter:contains(F, Binary) end) > 1000),
    ?assert(reductions(fun() -> cuckoo_filter:contains(F, List) end) > 1000),
    ?assert(reductions(fun() -> {error, _} = cuckoo_filter:add(F, Refused) end) > 500).

heavy_calls_go_to_a_dirty_scheduler_test() ->
    {Deep, Refused} = full(100000, [{max_evictions, 1 bsl 70}]),
    Growing = test_support:filled(100000, [{grow, true}], lists:seq(1, 100000)),
    Large = binary:copy(<<0>>, 1000000),
    Cases =
        [
            fun() -> cuckoo_filter:new(100000) end,
            fun() -> {error, _} = cuckoo_filter:add(Deep, Refused) end,
            fun() -> ok = cuckoo_filter:add(Growing, 0) end,
            fun() -> cuckoo_filter:add(cuckoo_filter:new(1, [{legacy, '0.3'}, {fingerprint_size, 4}]), Large) end
        ] ++
            [
                fun() -> cuckoo_filter:Call(Deep, [Element]) end
             || Element <- [Large, lists:seq(1, 10000), 1 bsl 100000, {<<1:1>>}], Call <- [contains, contains_many]
            ],
    ?assertEqual([true || _ <- Cases], lists:map(fun goes_dirty/1, Cases)).

%% The VM copies such a binary as soon as a NIF looks at it.
a_large_binary_from_mid_byte_is_read_only_on_a_dirty_scheduler_test() ->
    <<_:1, Large:1000000/binary, _:7>> = binary:copy(<<"x">>, 1000001),
    F = cuckoo_filter:new(100),
    Calls = fun() -> [cuckoo_filter:Call(F, Large) || Call <- [add, add, add_new, contains, count, delete, hash]] end,
    erlang:trace_pattern({cuckoo_filter_nif, '_', '_'}, true, []),
    Readers = [
        {Name, lists:last(Args)}
     || {trace, _, call, {_, Name, Args}} <- trace(Calls, [call]), lists:member(Large, Args)
    ],
    erlang:trace_pattern({cuckoo_filter_nif, '_', '_'}, false, []),
    ?assertEqual([{hash, true}], lists:usort(Readers)),
    ?assert(goes_dirty(fun() -> cuckoo_filter_nif:hash(cuckoo_filter_handle:ref(F), <<>>, [], true) end)),
    ?assertEqual(1, cuckoo_filter:count(F, binary:copy(Large))).

%% Such a call comes back and is made again, rather than wait on a dirty scheduler.
calls_on_a_whole_filter_wait_in_erlang_test_() ->
    {timeout, 120, fun() ->
        test_support:in_folder(fun(Folder) ->
            [Plain, Expiring] = [cuckoo_filter:new(5000000, Options) || Options <- [[], [{generations, 2}]]],
            Snapshot = cuckoo_filter:export(Plain),
            [
                begin
                    Rival = spawn_link(fun Loop() ->
                        cuckoo_filter:export(F),
                        Loop()
                    end),
                    test_support:eventually(fun() ->
                        length([
                            N
                         || N <- native_calls(fun() -> apply(cuckoo_filter, Call, [F | Args]) end), N =:= Native
                        ]) > 4
                    end),
                    unlink(Rival),
                    exit(Rival, kill)
                end
             || {F, Call, Args, Native} <- [
                    {Plain, export, [], export},
                    {Plain, save, [Folder ++ "/f"], save},
                    {Plain, import, [Snapshot], import},
                    {Plain, clear, [], clear},
                    {Plain, merge_into, [Plain], copy},
                    {Expiring, rotate, [], rotate}
                ]
            ]
        end)
    end}.

results_wait_on_the_callers_own_heap_test() ->
    Ref = cuckoo_filter_handle:ref(cuckoo_filter:new(100)),
    erlang:garbage_collect(),
    {binary, Before} = process_info(self(), binary),
    {2048, Packed, [_]} = cuckoo_filter_nif:step(Ref, contains, lists:seq(1, 2049), false),
    {binary, After} = process_info(self(), binary),
    ?assertEqual([], After -- Before),
    ?assertEqual(lists:duplicate(2048, false), cuckoo_filter_nif:unpack(Packed, [])).

a_refused_batch_searches_once_test() ->
    F = cuckoo_filter:new(1000),
    {error, {not_enough_space, [Refused | _]}} = cuckoo_filter:add_many(F, lists:seq(1, 2000)),
    Calls = native_calls(fun() -> {error, {_, [Refused]}} = cuckoo_filter:add_many(F, [Refused]) end),
    ?assertEqual([step], Calls).

common_calls_take_one_native_call_test() ->
    F = cuckoo_filter:new(100, [{name, lean}]),
    Elements = [1, 1 bsl 127, <<"key">>, atom, {10, 0, 0, 1}, "string", #{a => 1.0}, self()],
    Calls = native_calls(fun() -> [cuckoo_filter:add(Filter, E) || Filter <- [F, lean], E <- Elements] end),
    ?assertEqual([call || _ <- Elements ++ Elements], Calls),
    Custom = cuckoo_filter:new(100, [{hash_function, fun erlang:phash2/1}]),
    ?assertEqual([call_directly], native_calls(fun() -> cuckoo_filter:add(Custom, a) end)),
    ?assertNot(goes_dirty(fun() -> [cuckoo_filter:add(F, E) || E <- [fun() -> F end | Elements]] end)),
    cuckoo_filter:unregister(lean).

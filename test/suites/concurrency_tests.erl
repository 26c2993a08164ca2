%% Races, on real schedulers. The loom models cover the orderings that these rarely hit.
-module(concurrency_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [filled/2, filled/3, finds_all/2, parallel/1]).

stress_test_() ->
    [{timeout, 60, fun() -> stress:round(Shape, 1, 30000) end} || Shape <- stress:shapes()].

expiry_stress_test_() ->
    [{timeout, 60, fun() -> stress_expiry:round(Shape, 1, 30000) end} || Shape <- stress_expiry:shapes()].

racing_add_new_on_a_nearly_full_table_test_() ->
    [
        {timeout, 60, fun() ->
            F = filled(20000, Options, lists:seq(-14000, -1)),
            Keys = lists:seq(1, 6000),
            Single = fun() -> [cuckoo_filter:add_new(F, Key) || Key <- Keys] end,
            Batch = fun() -> cuckoo_filter:add_new_many(F, Keys) end,
            Results = parallel([Single, Batch, Single, Batch]),
            Winners = lists:sort([Key || Result <- Results, {Key, ok} <- lists:zip(Keys, Result)]),
            ?assertEqual(lists:usort(Winners), Winners),
            ?assertEqual(14000 + length(Winners), cuckoo_filter:size(F)),
            ?assertEqual([ok], lists:usort(cuckoo_filter:delete_many(F, Winners))),
            ?assertEqual([ok, {error, already_exists}], lists:usort(lists:append(Results))),
            ?assert(length(Winners) > 6000 * (1 - map_get(false_positive_rate, cuckoo_filter:info(F)) * 1.5) - 10)
        end}
     || Bits <- [4, 64 | lists:seq(8, 32)], Options <- [[{fingerprint_size, Bits}]]
    ].

growth_under_load_test_() ->
    {timeout, 60, fun() ->
        F = filled(100, [grow, {fingerprint_size, 32}], lists:seq(-100, -1)),
        Keys = lists:seq(1, 200000),
        Writer = fun() -> length([ok || Key <- Keys, cuckoo_filter:add_new(F, Key) =:= ok]) end,
        Reader = fun() ->
            while(fun() -> cuckoo_filter:size(F) < 200100 end, F, lists:seq(-100, -1)),
            0
        end,
        ?assertEqual(200000, lists:sum(parallel([Reader, Writer, Writer, Writer]))),
        ?assertMatch(#{tables := 11}, cuckoo_filter:info(F))
    end}.

while(Condition, F, Residents) ->
    ?assert(finds_all(F, Residents)),
    Condition() andalso while(Condition, F, Residents).

%% Runs `Work' while another process looks the residents up without pause.
beside_reader(F, Residents, Work) ->
    Done = atomics:new(1, []),
    parallel([
        fun() -> while(fun() -> atomics:get(Done, 1) =:= 0 end, F, Residents) end,
        fun() ->
            try
                Work()
            after
                atomics:put(Done, 1, 1)
            end
        end
    ]).

%% The same elements, placed differently.
two_snapshots(Elements) ->
    [cuckoo_filter:export(filled(length(Elements), List)) || List <- [Elements, lists:reverse(Elements)]].

a_reader_misses_nothing_during_import_test_() ->
    {timeout, 60, fun() ->
        Elements = lists:seq(1, 50000),
        F = filled(50000, Elements),
        Snapshots = two_snapshots(Elements),
        beside_reader(F, Elements, fun() ->
            [ok = cuckoo_filter:import(F, S) || _ <- lists:seq(1, 100), S <- Snapshots]
        end)
    end}.

a_reader_by_name_misses_nothing_during_a_swap_test_() ->
    {timeout, 60, fun() ->
        Elements = lists:seq(1, 1000),
        _ = filled(1000, [{name, swapped}], Elements),
        Swap = fun(Snapshot) -> {ok, _} = cuckoo_filter:from_binary(Snapshot, [{name, swapped}]) end,
        beside_reader(swapped, Elements, fun() -> [Swap(S) || _ <- lists:seq(1, 50), S <- two_snapshots(Elements)] end),
        cuckoo_filter:unregister(swapped)
    end}.

merges_both_ways_beside_writers_miss_nothing_test_() ->
    {timeout, 60, fun() ->
        Residents = [lists:seq(1, 900), lists:seq(901, 1800)],
        [A, B] = [filled(2000, [unique, {fingerprint_size, 31}], Keys) || Keys <- Residents],
        %% The writers keep moving the residents, and the merges keep bringing back what they delete.
        Passing = lists:seq(-190, -1),
        Writer = fun(F) ->
            [
                {ok, _} = {cuckoo_filter:add_many(F, Passing), cuckoo_filter:delete_many(F, Passing)}
             || _ <- lists:seq(1, 2000)
            ]
        end,
        Merger = fun(Target, Source, Keys) ->
            [
                begin
                    Fresh = cuckoo_filter:new(2000, [unique, {fingerprint_size, 31}]),
                    [ok = cuckoo_filter:merge_into(F, Source) || F <- [Target, Fresh]],
                    ?assert(finds_all(Target, Keys) andalso finds_all(Fresh, Keys))
                end
             || _ <- lists:seq(1, 200)
            ]
        end,
        beside_reader(A, hd(Residents), fun() ->
            parallel([
                fun() -> Writer(A) end,
                fun() -> Writer(B) end,
                fun() -> Merger(B, A, hd(Residents)) end,
                fun() -> Merger(A, B, lists:last(Residents)) end
            ])
        end),
        [_ = cuckoo_filter:delete_many(F, Passing) || F <- [A, B]],
        ?assertEqual([1800, 1800], [cuckoo_filter:size(F) || F <- [A, B]])
    end}.

forced_adds_keep_the_count_test_() ->
    {timeout, 60, fun() ->
        F = cuckoo_filter:new(1024, [{max_evictions, 0}, {fingerprint_size, 13}]),
        parallel([fun() -> [cuckoo_filter:add(F, {Id, N}, force) || N <- lists:seq(1, 100000)] end || Id <- [1, 2, 3]]),
        ?assertMatch({1024, {ok, _}}, {cuckoo_filter:size(F), cuckoo_filter:from_binary(cuckoo_filter:export(F))})
    end}.

a_snapshot_has_each_resident_exactly_once_test_() ->
    {timeout, 60, fun() ->
        Residents = lists:seq(1, 1900),
        F = filled(2000, [{fingerprint_size, 32}], Residents),
        Writer = spawn_link(fun() -> churn(F, -1) end),
        [
            begin
                {ok, Copy} = cuckoo_filter:from_binary(cuckoo_filter:export(F)),
                ?assertEqual([1], lists:usort([cuckoo_filter:count(Copy, N) || N <- Residents])),
                ?assert(cuckoo_filter:size(Copy) =< 2000)
            end
         || _ <- lists:seq(1, 300)
        ],
        unlink(Writer),
        exit(Writer, kill)
    end}.

churn(F, Next) ->
    Keys = lists:seq(Next - 99, Next),
    ok = cuckoo_filter:add_many(F, Keys),
    _ = cuckoo_filter:delete_many(F, Keys),
    churn(F, Next - 100).

writers_get_a_turn_between_snapshots_test_() ->
    {timeout, 60, fun() ->
        F = cuckoo_filter:new(2000000),
        Exporters = [
            spawn(fun Loop() ->
                cuckoo_filter:export(F),
                Loop()
            end)
         || _ <- [1, 2]
        ],
        [
            begin
                timer:sleep(1),
                ok = cuckoo_filter:add(F, N)
            end
         || N <- lists:seq(1, 100)
        ],
        [exit(Pid, kill) || Pid <- Exporters],
        ?assertEqual(100, cuckoo_filter:size(F))
    end}.

a_killed_process_leaves_no_lock_held_test_() ->
    {timeout, 120, fun() ->
        rand:seed(exsss, 1),
        Residents = lists:seq(1, 1000),
        F = filled(1000000, Residents),
        Snapshot = cuckoo_filter:export(F),
        test_support:in_folder(fun(Folder) ->
            Calls = [
                fun() -> churn(F, -1) end,
                fun() -> cuckoo_filter:export(F) end,
                fun() -> cuckoo_filter:import(F, Snapshot) end,
                fun() -> cuckoo_filter:merge(F, F) end,
                fun() -> cuckoo_filter:save(F, filename:join(Folder, "f")) end
            ],
            [
                begin
                    Pid = spawn(fun Loop() ->
                        Call(),
                        Loop()
                    end),
                    timer:sleep(rand:uniform(3)),
                    exit(Pid, kill),
                    %% Counting takes the locks, and these elements reach nearly all of them.
                    ?assertNot(lists:member(0, [cuckoo_filter:count(F, N) || N <- Residents]))
                end
             || _ <- lists:seq(1, 20), Call <- Calls
            ],
            ?assertEqual(ok, cuckoo_filter:clear(F))
        end)
    end}.

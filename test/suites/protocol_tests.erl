%% A short run of the simulator, and proof that it can fail: without any one rule of the protocol, it does.
-module(protocol_tests).

-include_lib("eunit/include/eunit.hrl").

every_history_keeps_the_promises_test_() ->
    Ways = [calm_races, copy, deletes_undone, folds, refreshes, refusals, replay, rest, source, union, united],
    {timeout, 600, fun() ->
        {ok, Tally} = simulator:run(1, 600),
        %% Few histories can have these two endings.
        Roomy = #{has_source => false, has_ttl => false, room => plenty, log_limits => {1 bsl 30, 1 bsl 30}},
        {ok, Long} = simulator:run(1, 3, Roomy#{hosts => 3, window => 65536, ending => long_split}),
        {ok, Cleared} = simulator:run(1, 3, Roomy#{has_source := true, waits => false, ending => clear_in_a_first_fill}),
        ?assertEqual([], (Ways ++ simulator_endings:all()) -- lists:flatmap(fun maps:keys/1, [Tally, Long, Cleared]))
    end}.

%% Otherwise a rule would seem to be needed in histories that fail with it too.
the_histories_for_single_rules_keep_the_promises_test_() ->
    Kinds = lists:usort([Focus || {_, _, _, _, Focus} <- protocol_rules:all()]),
    [{timeout, 600, ?_assertMatch({ok, _}, simulator:run(1, 20, Focus))} || Focus <- Kinds].

%% In these histories a new member has an add, and misses its delete, before an attempt at its first fill.
a_fill_in_place_logs_the_deletes_that_it_may_undo_test() ->
    [?assertMatch({ok, #{deletes_undone := _}}, simulator:run(Seed, Seed)) || Seed <- [11434, 76931]].

%% In this history the writes outrun the logs during each copy. The unions end when the writes do.
unions_end_although_the_writes_outrun_the_logs_test() ->
    Plain = #{has_source => false, has_ttl => false, room => plenty, hosts => 4},
    Outrun = Plain#{weather => storm, log_limits => {900, 2000}, segment_weight => 1},
    ?assertMatch({ok, #{united := Unions}} when Unions > 30, simulator:run(556, 556, Outrun)).

it_fails_without_any_one_rule_test_() ->
    {inparallel, 2, [
        {
            atom_to_list(element(1, Rule)),
            {timeout, 600, ?_assertMatch({failed, _}, protocol_rules:without(Rule, 1, 600))}
        }
     || Rule <- protocol_rules:all()
    ]}.

%% A short run of the simulator, and proof that it can fail: without any one rule of the protocol, it does.
-module(protocol_tests).

-include_lib("eunit/include/eunit.hrl").

every_history_keeps_the_promises_test_() ->
    Ways = [calm_races, copy, deletes_undone, folds, refreshes, refusals, replay, rest, source, union, united],
    {timeout, 600, fun() ->
        {ok, Tally} = simulator:run(1, 600),
        ?assertEqual([], (Ways ++ simulator_endings:all()) -- maps:keys(Tally))
    end}.

%% In this history a peer fetches a write that does not fit on every tick.
a_peer_that_fetches_in_vain_holds_up_no_shutdown_test() ->
    ?assertMatch({ok, _}, simulator:run(79707, 79707)).

%% In this history the writes outrun the logs during each copy. The unions end when the writes do.
unions_end_although_the_writes_outrun_the_logs_test() ->
    ?assertMatch({ok, #{united := 32}}, simulator:run(58119, 58119)).

it_fails_without_any_one_rule_test_() ->
    {inparallel, 2, [
        {
            atom_to_list(element(1, Rule)),
            {timeout, 600, ?_assertMatch({failed, _}, protocol_rules:without(Rule, 1, 600))}
        }
     || Rule <- protocol_rules:all()
    ]}.

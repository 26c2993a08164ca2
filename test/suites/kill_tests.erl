%% A short run of what `make chaos' runs for long.
-module(kill_tests).

-include_lib("eunit/include/eunit.hrl").

a_named_filter_loses_nothing_whatever_is_killed_test_() ->
    Lives = fun() -> lists:min([chaos:life(Seed, chaos:steps()) || Seed <- lists:seq(1, 8)]) end,
    {timeout, 300, ?_assert(lists:min(chaos:in_vms(Lives)) > 0)}.

a_cluster_loses_nothing_whatever_befalls_it_test_() ->
    Lives = [{timeout, 300, ?_assertMatch([_, _, _], chaos_cluster:life(Seed, 4))} || Seed <- [1, 2]],
    test_support:needs(unix, "chaos on real nodes, which are frozen and killed with signals", Lives).

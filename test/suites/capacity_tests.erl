%% Regular keys fill a filter as random ones do, at the same error rate.
-module(capacity_tests).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [filled/2, filled/3]).

kinds() ->
    [
        {"integers", fun(N) -> N end},
        {"IPv4 tuples", fun(N) -> {10, N bsr 16, (N bsr 8) band 255, N band 255} end},
        {"pairs", fun(N) -> {N div 10, <<"item", (N rem 10)>>} end},
        {"URLs", fun(N) ->
            <<"https://example.com/a/long/common/prefix/of/a/path?id=", (integer_to_binary(N))/binary>>
        end}
    ].

small_capacities_test_() ->
    [
        {Name,
            {timeout, 60, fun() ->
                Keys = lists:map(Key, lists:seq(1, 2000)),
                [?assertEqual(N, cuckoo_filter:size(filled(N, lists:sublist(Keys, N)))) || N <- lists:seq(1, 2000)]
            end}}
     || {Name, Key} <- kinds()
    ].

error_rate_test_() ->
    [
        {Name,
            {timeout, 60, fun() ->
                Strangers = lists:map(Key, lists:seq(2000001, 3000000)),
                [
                    check_rate(Size, Bits, lists:map(Key, lists:seq(1, Size)), Strangers)
                 || {Size, Bits} <- [{1 bsl 16, 8}, {1 bsl 17 + 1, 12}, {1000000, 16}]
                ]
            end}}
     || {Name, Key} <- kinds()
    ].

check_rate(Size, Bits, Keys, Strangers) ->
    F = filled(Size, [{fingerprint_size, Bits}], Keys),
    ?assertNot(lists:member(false, cuckoo_filter:contains_many(F, Keys))),
    #{load_factor := Load} = cuckoo_filter:info(F),
    Expected = length(Strangers) * (1 - math:exp(-8 * Load / (1 bsl Bits - 1))),
    Found = length([true || true <- cuckoo_filter:contains_many(F, Strangers)]),
    ?assert(abs(Found - Expected) < 4 * math:sqrt(Expected), {Bits, Found, Expected}).

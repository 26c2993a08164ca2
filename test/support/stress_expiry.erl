%% Writers and readers on tiny filters, beside two processes that rotate them. Nothing
%% expires early, and with 64-bit fingerprints, nothing is found late.
-module(stress_expiry).

-include_lib("stdlib/include/assert.hrl").

-export([shapes/0, round/3]).

-define(WRITERS, 3).
-define(REMEMBERED, 8).
%% Places in an array of counters.
-define(BEGUN, 1).
-define(ENDED, 2).
-define(STEPS, 3).

shapes() ->
    [
        {256, [{generations, 8}]},
        {200, [{generations, 4}, compact]},
        {16, [{generations, 4}, {grow, true}]},
        {16, [{generations, 2}, {grow, 100}, {fingerprint_size, 64}, {unique, true}]},
        {200, [{generations, 2}, {fingerprint_size, 13}, {unique, true}]},
        {200, [{generations, 4}, {fingerprint_size, 64}, {bucket_size, 2}]}
    ].

%% Returns how many lookups and writes it made.
round({Capacity, Options}, Seed, Steps) ->
    F = cuckoo_filter:new(Capacity, Options),
    Info = #{generations := Generations} = cuckoo_filter:info(F),
    Counts = atomics:new(3, []),
    Writers = [
        fun() -> write(F, Info, Counts, (Seed * ?WRITERS + Id) bsl 32, Steps, []) end
     || Id <- lists:seq(1, ?WRITERS)
    ],
    Rotator = fun() -> rotate(F, Counts, 2 * Capacity div Generations, 0, ?WRITERS * Steps) end,
    Lookups = lists:sum(test_support:parallel([Rotator, Rotator | Writers])),
    {ok, Copy} = cuckoo_filter:from_binary(cuckoo_filter:export(F)),
    [cuckoo_filter:rotate(Copy) || _ <- lists:seq(1, Generations)],
    ?assertEqual(0, cuckoo_filter:size(Copy)),
    {Lookups, ?WRITERS * Steps}.

%% Seldom enough that the filter stays nearly full.
rotate(F, Counts, Every, Last, Total) ->
    case atomics:get(Counts, ?STEPS) of
        Total ->
            0;
        Steps when Steps < Last + Every ->
            erlang:yield(),
            rotate(F, Counts, Every, Last, Total);
        Steps ->
            atomics:add(Counts, ?BEGUN, 1),
            ok = cuckoo_filter:rotate(F),
            atomics:add(Counts, ?ENDED, 1),
            rotate(F, Counts, Every, Steps, Total)
    end.

write(_, _, _, _, 0, _) ->
    0;
write(F, Info, Counts, Base, Steps, Held) ->
    Key = Base + Steps,
    Ended = atomics:get(Counts, ?ENDED),
    Added = [{Key, Ended, atomics:get(Counts, ?BEGUN)} || cuckoo_filter:add(F, Key) =:= ok],
    %% Each place is rewritten half as often as the one before, so the keys are of all ages.
    Next = remember(Added, Steps, Held),
    [check(F, Info, Counts, Entry) || Entry <- Next],
    atomics:add(Counts, ?STEPS, 1),
    Steps rem 16 =:= 0 andalso erlang:yield(),
    length(Next) + write(F, Info, Counts, Base, Steps - 1, Next).

remember([], _, Held) -> Held;
remember(Added, _, []) -> Added;
remember([Entry], Steps, [_ | Held]) when Steps rem 2 =:= 1; length(Held) >= ?REMEMBERED -> [Entry | Held];
remember(Added, Steps, [Kept | Held]) -> [Kept | remember(Added, Steps div 2, Held)].

check(F, #{generations := Generations, fingerprint_size := Bits}, Counts, {Key, EndedBefore, BegunAfter}) ->
    Ended = atomics:get(Counts, ?ENDED),
    case cuckoo_filter:contains(F, Key) of
        true -> ?assert(Bits < 64 orelse Ended < BegunAfter + Generations, late);
        false -> ?assert(atomics:get(Counts, ?BEGUN) >= EndedBefore + Generations, early)
    end.

%% Writers, readers and snapshots on tiny filters that are nearly full. The tests run one
%% round of each shape, and `make soak' runs rounds for as long as it is told.
-module(stress).

-include_lib("stdlib/include/assert.hrl").

-export([shapes/0, round/3, soak/1]).

-define(WRITERS, 4).
-define(READERS, 2).

shapes() ->
    [
        {64, []},
        {400, []},
        {64, [{fingerprint_size, 8}]},
        {300, [{fingerprint_size, 12}]},
        {300, [{fingerprint_size, 23}, {bucket_size, 2}]},
        {64, [{fingerprint_size, 4}]},
        {64, [{fingerprint_size, 64}, {bucket_size, 1}]},
        {200, [compact]},
        {64, [compact, {false_positive_rate, 1.0e-12}]},
        {300, [compact, {false_positive_rate, 0.01}]},
        {8, [{fingerprint_size, 8}, {grow, 200}]},
        {128, [{fingerprint_size, 8}, {legacy, '1.0'}]}
    ].

%% Returns how many lookups and writes it made.
round({Capacity, Options}, Seed, Steps) ->
    F = cuckoo_filter:new(Capacity, Options),
    Residents = [N || N <- lists:seq(Seed * 1000, Seed * 1000 + Capacity * 3 div 4), cuckoo_filter:add(F, N) =:= ok],
    #{slots := Slots, grow := Grow} = cuckoo_filter:info(F),
    %% Together the writers want a little more room than there is.
    Room =
        case Grow of
            false -> Slots;
            Limit -> Limit
        end,
    Share = (Room - length(Residents)) div ?WRITERS + 1,
    Writers = [
        fun() -> write(F, Id, Share, rand:seed_s(exsss, {Seed, Id, 0}), Steps, []) end
     || Id <- lists:seq(1, ?WRITERS)
    ],
    Passes = 4 * Steps div length(Residents),
    Readers = [fun() -> read(F, Residents, Passes) end || _ <- lists:seq(1, ?READERS)],
    Held = lists:append(test_support:parallel([fun() -> snapshots(F, Residents, 5) end | Writers ++ Readers])),
    ?assertEqual(length(Residents) + length(Held), cuckoo_filter:size(F)),
    ?assertEqual([ok], lists:usort(cuckoo_filter:delete_many(F, Held ++ Residents))),
    ?assertEqual(0, cuckoo_filter:size(F)),
    {?READERS * Passes * length(Residents), ?WRITERS * Steps}.

%% The keys come from a small range, so that copies are common.
write(_, _, _, _, 0, Held) ->
    Held;
write(F, Id, Share, State, Steps, Held) ->
    {Roll, NextState} = rand:uniform_s(4096, State),
    Key = -(Id * 1024 + Roll div 4),
    NextHeld =
        case Roll rem 4 of
            Choice when length(Held) >= Share; Choice =:= 0, Held =/= [] ->
                Victim = lists:nth(Roll div 4 rem length(Held) + 1, Held),
                ok = cuckoo_filter:delete(F, Victim),
                lists:delete(Victim, Held);
            1 ->
                [Key || cuckoo_filter:add_new(F, Key) =:= ok] ++ Held;
            _ ->
                [Key || cuckoo_filter:add(F, Key) =:= ok] ++ Held
        end,
    NextHeld =:= [] orelse (true = cuckoo_filter:contains(F, hd(NextHeld))),
    write(F, Id, Share, NextState, Steps - 1, NextHeld).

read(_, _, 0) ->
    [];
read(F, Residents, Passes) when Passes rem 2 =:= 0 ->
    true = test_support:finds_all(F, Residents),
    read(F, Residents, Passes - 1);
read(F, Residents, Passes) ->
    false = lists:member(false, cuckoo_filter:contains_many(F, Residents)),
    read(F, Residents, Passes - 1).

%% Opening a snapshot checks its size against its table.
snapshots(_, _, 0) ->
    [];
snapshots(F, Residents, Count) ->
    {ok, Copy} = cuckoo_filter:from_binary(cuckoo_filter:export(F)),
    [ok] = lists:usort(cuckoo_filter:delete_many(Copy, Residents)),
    snapshots(F, Residents, Count - 1).

soak(Seconds) ->
    soak(erlang:monotonic_time(second) + Seconds, 1, {0, 0}).

soak(Deadline, Seed, {Lookups, Writes}) ->
    case erlang:monotonic_time(second) < Deadline of
        true ->
            {MoreLookups, MoreWrites} = lists:unzip([
                M:round(Shape, Seed, 100000)
             || M <- [?MODULE, stress_expiry], Shape <- M:shapes()
            ]),
            soak(Deadline, Seed + 1, {Lookups + lists:sum(MoreLookups), Writes + lists:sum(MoreWrites)});
        false ->
            io:format("~b seeds, ~b lookups and ~b writes: nothing lost~n", [Seed - 1, Lookups, Writes])
    end.

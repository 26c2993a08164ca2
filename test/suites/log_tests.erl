%% What a member's log costs, and how it is saved in parts.
-module(log_tests).

-include_lib("eunit/include/eunit.hrl").
-include("../../src/cuckoo_filter.hrl").
-include("../../src/cluster/protocol/cuckoo_filter_message.hrl").

origins() ->
    [cuckoo_filter_vector:new_origin(1 bsl 40 + Number, Number bsl 50) || Number <- lists:seq(1, 3)].

%% Single writes of these kinds, a few in each millisecond, from origins that take turns at random.
log(Kinds, Count) ->
    rand:seed(exsss, 1),
    Origins = origins(),
    Append = fun(Step, Log) ->
        {Origin, Kind} = {chaos:pick(Origins), chaos:pick(Kinds)},
        Seen = hd([cuckoo_filter_log:vector(Log) || Kind =:= delete] ++ [#{}]),
        Number = cuckoo_filter_log:last(Origin, Log) + 1,
        Write = #write{
            origin = Origin, number = Number, kind = Kind, hashes = rand:bytes(8), seen = Seen, time = Step div 3
        },
        cuckoo_filter_log:append(Write, Log)
    end,
    lists:foldl(Append, cuckoo_filter_log:new(#{}), lists:seq(1, Count)).

a_single_add_takes_at_most_24_bytes_test() ->
    Log = log([add], 100000),
    ?assertMatch(Bytes when Bytes =< 24 * 100000, cuckoo_filter_log:bytes(Log)),
    ?assertMatch(Bytes when Bytes =< 24 * 100000, erlang:external_size(Log) + 8 * erts_debug:size_shared(Log)),
    ?assertEqual(100000, length(cuckoo_filter_log:since(#{}, Log))).

a_fold_reads_no_write_test() ->
    Log = log([add, delete], 30000),
    [Gone | _] = origins(),
    {Archive, _} = Fold = cuckoo_filter_vector:fold(maps:with([Gone], cuckoo_filter_log:vector(Log))),
    {reductions, Before} = process_info(self(), reductions),
    Folded = cuckoo_filter_log:adopt([Fold], Log),
    {reductions, After} = process_info(self(), reductions),
    ?assert(After - Before < 30000),
    ?assertMatch(
        {#{Archive := 1}, []},
        {
            cuckoo_filter_log:floor(Folded), [
                Write
             || Write <- cuckoo_filter_log:since(#{}, Folded), Write#write.origin =:= Gone
            ]
        }
    ).

%% A member does this at a restart.
a_log_that_matches_its_label_is_taken_as_it_is_test() ->
    Log = log([add, delete], 30000),
    {reductions, Before} = process_info(self(), reductions),
    Taken = cuckoo_filter_log:up_to(cuckoo_filter_log:new(cuckoo_filter_log:vector(Log)), Log),
    {reductions, After} = process_info(self(), reductions),
    ?assertEqual({true, contents(Log)}, {After - Before < 30000, contents(Taken)}).

%% The part of a log that is saved when it has so many writes, after a save with fewer.
part(Before, Count) ->
    Log = log([add, delete], Count),
    Above = cuckoo_filter_log:above(cuckoo_filter_log:vector(log([add, delete], Before)), Log),
    {cuckoo_filter_log:encode(cuckoo_filter_log:up_to(Log, Above), Count), Count}.

contents(Log) ->
    Floor = cuckoo_filter_log:floor(Log),
    {cuckoo_filter_log:vector(Log), Floor, cuckoo_filter_log:since(Floor, Log)}.

parts_are_joined_up_to_a_gap_test() ->
    Join = fun(Parts) -> contents(cuckoo_filter_log:decode([part(Before, Count) || {Before, Count} <- Parts])) end,
    ?assertEqual(contents(log([add, delete], 900)), Join([{900, 900}, {600, 900}, {250, 700}, {0, 250}])),
    ?assertEqual(Join([{600, 900}]), Join([{600, 900}, {250, 500}, {0, 250}])).

parts_are_joined_across_a_fold_test() ->
    Log = log([add, delete], 900),
    Fold = cuckoo_filter_vector:fold(maps:with([hd(origins())], cuckoo_filter_log:vector(Log))),
    Folded = cuckoo_filter_log:adopt([Fold], Log),
    Last = cuckoo_filter_log:up_to(Folded, cuckoo_filter_log:above(cuckoo_filter_log:vector(Log), Folded)),
    Joined = cuckoo_filter_log:decode([{cuckoo_filter_log:encode(Last, 0), 0}, part(0, 900)]),
    ?assertEqual(contents(Folded), contents(Joined)).

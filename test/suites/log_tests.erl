%% What a member's log costs.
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

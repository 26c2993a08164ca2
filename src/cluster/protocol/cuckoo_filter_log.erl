%% The writes that a member has applied: a vector that counts all of them, and the latest ones whole.
%%
%% The log has every write above its *floor*, in the order in which they were applied. All but the
%% newest are packed into binaries, which take little room and cost the garbage collector nothing.
-module(cuckoo_filter_log).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([new/1, new/2, vector/1, floor/1, folds/1, packed_folds/1, last/2, append/2, trim/2, raise/2]).
-export([since/2, since/3]).
-export([adopt/2, translate/3, unite/2, up_to/2, encode/2, decode/2, shift/2]).

-export_type([log/0]).

-compile({no_auto_import, [floor/1]}).

-define(SEGMENT_BYTES, 32768).
%% A fold rewrites the log while the member waits, so it keeps no more than this.
-define(FOLDED_BYTES, (16 bsl 20)).
-define(MOST_FOLDS, 32).

-record(log, {
    vector :: cuckoo_filter_vector:vector(),
    floor :: cuckoo_filter_vector:vector(),
    %% The lists have the newest first. Old folds are kept for members that return after a long time.
    folds = [] :: [cuckoo_filter_vector:fold()],
    %% The writes that the folds stand for.
    archived = #{} :: cuckoo_filter_vector:vector(),
    %% The folds, already encoded for the filter's label, which is written after each change.
    packed_folds = <<>> :: binary(),
    %% A segment comes with the vector after its last write.
    open = [] :: [#write{}],
    segments = [] :: [{cuckoo_filter_vector:vector(), binary()}],
    open_bytes = 0 :: non_neg_integer(),
    segment_bytes = 0 :: non_neg_integer()
}).

-opaque log() :: #log{}.

%% A log for a filter that has the writes of this vector, when the writes themselves are not known.
-spec new(cuckoo_filter_vector:vector()) -> log().
new(Vector) ->
    #log{vector = Vector, floor = Vector}.

%% As `new/1', with the result of `packed_folds/1'.
-spec new(cuckoo_filter_vector:vector(), binary()) -> log().
new(Vector, <<>>) -> new(Vector);
new(Vector, Packed) -> from_writes(Vector, [], binary_to_term(Packed)).

-spec packed_folds(log()) -> binary().
packed_folds(#log{packed_folds = Packed}) -> Packed.

%% The number of the last write that the log has from an origin. An origin that was thought to be gone, and was
%% folded, may still write.
-spec last(cuckoo_filter_vector:origin(), log()) -> non_neg_integer().
last(Origin, #log{vector = Vector, archived = Archived}) ->
    case Vector of
        #{Origin := Number} -> Number;
        #{} -> cuckoo_filter_vector:get(Origin, Archived)
    end.

-spec vector(log()) -> cuckoo_filter_vector:vector().
vector(#log{vector = Vector}) -> Vector.

-spec floor(log()) -> cuckoo_filter_vector:vector().
floor(#log{floor = Floor}) -> Floor.

%% The latest folds, oldest first.
-spec folds(log()) -> [cuckoo_filter_vector:fold()].
folds(#log{folds = Folds}) -> lists:reverse(Folds).

-spec append(#write{}, log()) -> log().
append(#write{origin = Origin, number = Number} = Write, #log{vector = Vector, open = Open} = Log) ->
    Bytes = Log#log.open_bytes + bytes(Write),
    Longer = Log#log{vector = Vector#{Origin => Number}, open = [Write | Open], open_bytes = Bytes},
    case Bytes < ?SEGMENT_BYTES of
        true -> Longer;
        false -> pack(Longer)
    end.

%% Forgets the oldest writes, so that the log takes no more than `Limit' bytes.
-spec trim(non_neg_integer(), log()) -> log().
trim(Limit, #log{open_bytes = Open, segment_bytes = Packed} = Log) when Open + Packed =< Limit ->
    Log;
trim(Limit, #log{segments = [], open = Open, floor = Floor} = Log) ->
    #write{origin = Origin, number = Number} = Oldest = lists:last(Open),
    trim(Limit, Log#log{
        floor = cuckoo_filter_vector:join(Floor, #{Origin => Number}),
        open = lists:droplast(Open),
        open_bytes = Log#log.open_bytes - bytes(Oldest)
    });
trim(Limit, #log{segments = Segments, open_bytes = Open} = Log) ->
    drop_segments(Limit - Open, lists:reverse(Segments), Log, Limit).

-spec drop_segments(integer(), [{cuckoo_filter_vector:vector(), binary()}], log(), non_neg_integer()) -> log().
drop_segments(Room, [{After, _} = Oldest | Newer], #log{floor = Floor, segment_bytes = Bytes} = Log, Limit) when
    Bytes > Room
->
    Shorter = Log#log{floor = cuckoo_filter_vector:join(Floor, After), segment_bytes = Bytes - bytes(Oldest)},
    drop_segments(Room, Newer, Shorter, Limit);
drop_segments(_, Segments, Log, Limit) ->
    trim(Limit, Log#log{segments = lists:reverse(Segments)}).

%% Counts writes that the filter has got from a source or a copy, and not one by one.
-spec raise(cuckoo_filter_vector:vector(), log()) -> log().
raise(Other, #log{vector = Vector, floor = Floor} = Log) ->
    New = maps:filter(fun(Origin, Number) -> Number > last(Origin, Log) end, Other),
    Log#log{vector = maps:merge(Vector, New), floor = maps:merge(Floor, New)}.

%% The writes in the log that a vector lacks, oldest first.
-spec since(cuckoo_filter_vector:vector(), log()) -> [#write{}].
since(Vector, Log) ->
    since(Vector, infinity, Log).

%% As `since/2', but it stops after the write that makes them more than `Bytes'.
-spec since(cuckoo_filter_vector:vector(), pos_integer() | infinity, log()) -> [#write{}].
since(Vector, Bytes, #log{vector = Own, open = Open, segments = Segments}) ->
    case cuckoo_filter_vector:covers(Vector, Own) of
        true ->
            [];
        false ->
            Wanted = lists:takewhile(fun({After, _}) -> not cuckoo_filter_vector:covers(Vector, After) end, Segments),
            collect([], lists:reverse([Open | Wanted]), Vector, Bytes, 0)
    end.

-spec collect(
    [#write{}], [[#write{}] | tuple()], cuckoo_filter_vector:vector(), pos_integer() | infinity, non_neg_integer()
) ->
    [#write{}].
collect(_, _, _, Most, Bytes) when Bytes >= Most ->
    [];
collect([], [], _, _, _) ->
    [];
collect([], [{_, Packed} | Later], Vector, Most, Bytes) ->
    collect([], [binary_to_term(Packed) | Later], Vector, Most, Bytes);
collect([], [NewestFirst | Later], Vector, Most, Bytes) ->
    collect(lists:reverse(NewestFirst), Later, Vector, Most, Bytes);
collect([Write | Writes], Later, Vector, Most, Bytes) ->
    case cuckoo_filter_vector:has(Vector, Write) of
        true -> collect(Writes, Later, Vector, Most, Bytes);
        false -> [Write | collect(Writes, Later, Vector, Most, Bytes + bytes(Write))]
    end.

%% Makes those of these folds, oldest first, that are new and whose writes it has.
-spec adopt([cuckoo_filter_vector:fold()], log()) -> log().
adopt(Folds, Log) ->
    lists:foldl(fun fold/2, Log, Folds).

-spec fold(cuckoo_filter_vector:fold(), log()) -> log().
fold({Archive, Entries} = Fold, #log{vector = Vector, folds = Earlier} = Whole) ->
    Has = fun() ->
        cuckoo_filter_vector:covers(
            cuckoo_filter_vector:expand(Vector, Earlier), cuckoo_filter_vector:expand(Entries, Earlier)
        )
    end,
    case not lists:keymember(Archive, 1, Earlier) andalso Has() of
        true ->
            Log = #log{floor = Floor} = trim(?FOLDED_BYTES, Whole),
            Folds = folds(Log) ++ [Fold],
            Writes = translate(since(cuckoo_filter_vector:join(Floor, Entries), Log), [], Folds),
            from_writes(
                cuckoo_filter_vector:translate(Vector, [], Folds), Writes, lists:sublist([Fold | Earlier], ?MOST_FOLDS)
            );
        false ->
            Whole
    end.

%% Translates the vectors in these writes from the folds `Theirs' into the folds `Own'.
-spec translate([#write{}], [cuckoo_filter_vector:fold()], [cuckoo_filter_vector:fold()]) -> [#write{}].
translate(Writes, Theirs, Own) ->
    Translate = fun
        (#write{seen = Seen} = Write) when map_size(Seen) =:= 0 -> Write;
        (#write{seen = Seen} = Write) -> Write#write{seen = cuckoo_filter_vector:translate(Seen, Theirs, Own)}
    end,
    lists:map(Translate, Writes).

%% The log for the union of two filters.
-spec unite(log(), Other :: log()) -> log().
unite(Log, #log{vector = Vector} = Other) ->
    adopt(folds(Other), raise(cuckoo_filter_vector:expand(Vector, folds(Other)), Log)).

%% Takes two logs of one member. Returns the first, with those of its writes that the second still holds.
-spec up_to(Earlier :: log(), log()) -> log().
up_to(Earlier, #log{floor = Floor} = Log) ->
    #log{vector = Vector, folds = Folds} = Folded = adopt(folds(Log), Earlier),
    Whole = maps:filter(fun(Origin, Number) -> Number =< cuckoo_filter_vector:get(Origin, Log#log.vector) end, Vector),
    Writes = [Write || Write <- since(Floor, Log), cuckoo_filter_vector:has(Whole, Write)],
    case cuckoo_filter_vector:archives(Vector) =:= cuckoo_filter_vector:archives(Log#log.vector) of
        true -> from_writes(Vector, Writes, Folds);
        false -> Folded
    end.

%% Encodes the log for another node or for a file. The times in it count from `Now'.
-spec encode(log(), Now :: integer()) -> binary().
encode(#log{vector = Vector, floor = Floor, folds = Folds} = Log, Now) ->
    term_to_binary({Vector, shift(since(Floor, Log), -Now), Folds}).

-spec decode(binary(), Encoded :: integer()) -> log().
decode(Binary, Encoded) ->
    {Vector, Writes, Folds} = binary_to_term(Binary),
    from_writes(Vector, shift(Writes, Encoded), Folds).

-spec shift([#write{}], integer()) -> [#write{}].
shift(Writes, By) ->
    [Write#write{time = Time + By} || #write{time = Time} = Write <- Writes].

%% For each origin, the writes are the last ones up to the vector.
-spec from_writes(cuckoo_filter_vector:vector(), [#write{}], [cuckoo_filter_vector:fold()]) -> log().
from_writes(Vector, Writes, Folds) ->
    Below = lists:foldr(
        fun(#write{origin = Origin, number = Number}, Sum) -> Sum#{Origin => Number - 1} end, Vector, Writes
    ),
    Archived = cuckoo_filter_vector:expand(cuckoo_filter_vector:archives(Vector), Folds),
    IsAbove = fun(Origin, Number) -> Number > cuckoo_filter_vector:get(Origin, Archived) end,
    Floor = maps:merge(maps:filter(IsAbove, Below), cuckoo_filter_vector:archives(Vector)),
    Packed =
        if
            Folds =:= [] -> <<>>;
            true -> term_to_binary(Folds)
        end,
    lists:foldl(fun append/2, (new(Floor))#log{folds = Folds, archived = Archived, packed_folds = Packed}, Writes).

%% The vectors of deletes are nearly all alike, and so worth compressing.
-spec pack(log()) -> log().
pack(#log{vector = Vector, open = Open, segments = Segments} = Log) ->
    Options =
        case length(Open) > 16 andalso lists:keymember(delete, #write.kind, Open) of
            true -> [{compressed, 1}];
            false -> []
        end,
    Segment = {Vector, term_to_binary(Open, Options)},
    Log#log{
        open = [],
        open_bytes = 0,
        segments = [Segment | Segments],
        segment_bytes = Log#log.segment_bytes + bytes(Segment)
    }.

%% Returns the bytes that a write takes in memory, or a little more.
-spec bytes(#write{} | {cuckoo_filter_vector:vector(), binary()}) -> pos_integer().
bytes(#write{hashes = Hashes, seen = Seen}) -> 160 + byte_size(Hashes) + 48 * map_size(Seen);
bytes({Vector, Packed}) -> 160 + byte_size(Packed) + 48 * map_size(Vector).

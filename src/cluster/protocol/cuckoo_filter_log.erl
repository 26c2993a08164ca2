%% The writes that a member has applied: a vector that counts all of them, and the latest ones whole.
%%
%% The log has every write above its *floor*, in the order in which they were applied. All but the
%% newest are packed: see `cuckoo_filter_segment'.
-module(cuckoo_filter_log).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([new/1, new/2, vector/1, floor/1, archives/1, folds/1, packed_folds/1, last/2, append/2, pack/2, raise/2]).
-export([bytes/1, weight/1, trim/3, since/2, since/3, adds_of/3]).
-export([adopt/2, translate/3, unite/2, up_to/2, tail/2, tail/3, above/2, encode/2, decode/1, decode/2, shift/2]).

-export_type([log/0]).

-compile({no_auto_import, [floor/1]}).

%% The weight of the writes in one segment.
-define(SEGMENT_WEIGHT, 32768).
%% The segments that go with a snapshot. That is enough for the deletes that were on their way when it was taken.
-define(TAIL_SEGMENTS, 48).
-define(MOST_FOLDS, 32).

-record(packed, {
    %% The log's vector after the last of these writes, and how many folds it had made by then.
    vector :: cuckoo_filter_vector:vector(),
    era :: non_neg_integer(),
    segment :: cuckoo_filter_segment:segment(),
    bytes :: pos_integer()
}).

-record(log, {
    vector :: cuckoo_filter_vector:vector(),
    floor :: cuckoo_filter_vector:vector(),
    %% The lists have the newest first. Old folds are kept for members that return after a long time.
    folds = [] :: [cuckoo_filter_vector:fold()],
    %% The writes that the folds stand for.
    archived = #{} :: cuckoo_filter_vector:vector(),
    %% The folds, already encoded for the filter's label, which is written after each change.
    packed_folds = <<>> :: binary(),
    era = 0 :: non_neg_integer(),
    open = [] :: [#write{}],
    open_bytes = 0 :: non_neg_integer(),
    %% The older writes, numbered from `oldest'.
    packed = #{} :: #{non_neg_integer() => #packed{}},
    oldest = 0 :: non_neg_integer(),
    packed_bytes = 0 :: non_neg_integer()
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

%% Two members have made the same folds if their logs have the same archives.
-spec archives(log()) -> cuckoo_filter_vector:vector().
archives(#log{vector = Vector}) -> cuckoo_filter_vector:archives(Vector).

%% The latest folds, oldest first.
-spec folds(log()) -> [cuckoo_filter_vector:fold()].
folds(#log{folds = Folds}) -> lists:reverse(Folds).

-spec append(#write{}, log()) -> log().
append(#write{origin = Origin, number = Number} = Write, #log{vector = Vector, open = Open} = Log) ->
    Bytes = Log#log.open_bytes + weight(Write),
    pack(?SEGMENT_WEIGHT, Log#log{vector = Vector#{Origin => Number}, open = [Write | Open], open_bytes = Bytes}).

%% Makes a segment of the writes that are in none yet, if they have this weight.
-spec pack(pos_integer(), log()) -> log().
pack(Weight, #log{open_bytes = Bytes} = Log) when Bytes < Weight ->
    Log;
pack(_, #log{vector = Vector, open = Open, packed = Packed} = Log) ->
    Segment = cuckoo_filter_segment:pack(lists:reverse(Open)),
    %% All the vectors share their keys.
    Bytes = 128 + 8 * map_size(Vector) + cuckoo_filter_segment:bytes(Segment),
    New = #packed{vector = Vector, era = Log#log.era, segment = Segment, bytes = Bytes},
    Log#log{open = [], open_bytes = 0, packed = Packed#{next(Log) => New}, packed_bytes = Log#log.packed_bytes + Bytes}.

-spec next(log()) -> non_neg_integer().
next(#log{oldest = Oldest, packed = Packed}) ->
    Oldest + map_size(Packed).

%% The memory that the log takes, or a little more.
-spec bytes(log()) -> non_neg_integer().
bytes(#log{open_bytes = Open, packed_bytes = Packed}) ->
    Open + Packed.

%% The memory that a write takes before it is packed. The work of replaying it goes by that too.
-spec weight(#write{}) -> pos_integer().
weight(#write{hashes = Hashes, seen = Seen}) ->
    160 + byte_size(Hashes) + 48 * map_size(Seen).

%% Forgets the oldest segments until the log takes no more than `Limit' bytes, but only those that `Spare' has.
-spec trim(non_neg_integer(), Spare :: cuckoo_filter_vector:vector(), log()) -> log().
trim(Limit, _, #log{open_bytes = Open, packed_bytes = Packed} = Log) when Open + Packed =< Limit; Packed =:= 0 ->
    Log;
trim(Limit, Spare, #log{packed = Packed, oldest = Oldest} = Log) ->
    case cuckoo_filter_vector:covers(Spare, (map_get(Oldest, Packed))#packed.vector) of
        true -> trim(Limit, Spare, drop_before(Oldest + 1, Log));
        false -> Log
    end.

-spec drop_before(integer(), log()) -> log().
drop_before(First, #log{oldest = Oldest} = Log) when Oldest >= First ->
    Log;
drop_before(First, #log{oldest = Oldest, floor = Floor} = Log) ->
    {#packed{vector = Vector, bytes = Bytes}, Newer} = maps:take(Oldest, Log#log.packed),
    drop_before(First, Log#log{
        floor = cuckoo_filter_vector:join(Floor, Vector),
        packed = Newer,
        oldest = Oldest + 1,
        packed_bytes = Log#log.packed_bytes - Bytes
    }).

%% Counts writes that the filter has got from a source or a copy, and not one by one.
-spec raise(cuckoo_filter_vector:vector(), log()) -> log().
raise(Other, #log{vector = Vector, floor = Floor} = Log) ->
    New = maps:filter(fun(Origin, Number) -> Number > last(Origin, Log) end, Other),
    Log#log{vector = maps:merge(Vector, New), floor = maps:merge(Floor, New)}.

%% The writes in the log that a vector lacks, oldest first.
-spec since(cuckoo_filter_vector:vector(), log()) -> [#write{}].
since(Vector, Log) ->
    since(Vector, infinity, Log).

%% As `since/2', but it stops after the write that makes their weight more than `Most'.
-spec since(cuckoo_filter_vector:vector(), pos_integer() | infinity, log()) -> [#write{}].
since(Vector, Most, #log{vector = Own} = Log) ->
    case cuckoo_filter_vector:covers(Vector, Own) of
        true -> [];
        false -> collect([], first_lacked(Vector, Log), Vector, Most, Log)
    end.

%% Goes through `Writes', and then through the segments from the one numbered `Next'.
-spec collect([#write{}], Next :: non_neg_integer(), cuckoo_filter_vector:vector(), integer() | infinity, log()) ->
    [#write{}].
collect(_, _, _, Left, _) when Left =< 0 ->
    [];
collect([], Next, Vector, Left, Log) ->
    case Next =< next(Log) of
        true -> collect(read(Next, Log), Next + 1, Vector, Left, Log);
        false -> []
    end;
collect([Write | Writes], Next, Vector, Left, Log) ->
    case cuckoo_filter_vector:has(Vector, Write) of
        true -> collect(Writes, Next, Vector, Left, Log);
        false when Left =:= infinity -> [Write | collect(Writes, Next, Vector, Left, Log)];
        false -> [Write | collect(Writes, Next, Vector, Left - weight(Write), Log)]
    end.

%% The adds that a vector lacks, as far as they may have one of the keys of `Hashes'.
-spec adds_of(#{cuckoo_filter:hash() => term()}, cuckoo_filter_vector:vector(), log()) -> [#write{}].
adds_of(Hashes, Vector, #log{packed = Packed} = Log) ->
    MayHave = fun(#packed{vector = After, segment = Segment}) ->
        Origins = [Origin || {Origin, Last} <- maps:to_list(After), Last > cuckoo_filter_vector:get(Origin, Vector)],
        cuckoo_filter_segment:adds_any(Origins, Hashes, Segment)
    end,
    [
        Add
     || Number <- lists:seq(first_lacked(Vector, Log), next(Log)),
        not is_map_key(Number, Packed) orelse MayHave(map_get(Number, Packed)),
        #write{kind = add} = Add <- read(Number, Log),
        not cuckoo_filter_vector:has(Vector, Add)
    ].

%% The number of the oldest segment that has a write which the vector lacks. The writes that are in no segment
%% count as the newest one.
-spec first_lacked(cuckoo_filter_vector:vector(), log()) -> non_neg_integer().
first_lacked(Vector, Log) ->
    first_lacked(Vector, next(Log), Log).

-spec first_lacked(cuckoo_filter_vector:vector(), non_neg_integer(), log()) -> non_neg_integer().
first_lacked(Vector, Number, #log{packed = Packed, oldest = Oldest} = Log) ->
    case Number =:= Oldest orelse cuckoo_filter_vector:covers(Vector, (map_get(Number - 1, Packed))#packed.vector) of
        true -> Number;
        false -> first_lacked(Vector, Number - 1, Log)
    end.

%% The writes of a segment, oldest first. Later folds are made in them only now, so that a fold costs little.
-spec read(non_neg_integer(), log()) -> [#write{}].
read(Number, #log{packed = Packed, era = Era, archived = Archived} = Log) ->
    case Packed of
        #{Number := #packed{era = Era, segment = Segment}} ->
            cuckoo_filter_segment:unpack(Segment);
        #{Number := #packed{segment = Segment}} ->
            Writes = cuckoo_filter_segment:unpack(Segment),
            translate([Write || Write <- Writes, not cuckoo_filter_vector:has(Archived, Write)], [], folds(Log));
        #{} ->
            lists:reverse(Log#log.open)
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
            #log{packed = Packed, era = Era} = Log = pack(1, Whole),
            %% The writes from before the oldest fold that is kept could not be translated.
            TooOld = [Number || {Number, #packed{era = Then}} <- maps:to_list(Packed), Then =< Era - ?MOST_FOLDS],
            #log{floor = Floor, packed = Kept} = Shorter = drop_before(lists:max([-1 | TooOld]) + 1, Log),
            Folded = cuckoo_filter_vector:translate(Vector, [], folds(Log) ++ [Fold]),
            Latest = lists:sublist([Fold | Earlier], ?MOST_FOLDS),
            Next = with_folds(Latest, Shorter#log{vector = Folded, era = Era + 1}),
            Shorten = fun(_, #packed{vector = After} = Each) -> Each#packed{vector = unarchived(After, Next)} end,
            Next#log{floor = with_archives(Floor, Next), packed = maps:map(Shorten, Kept)};
        false ->
            Whole
    end.

-spec with_folds([cuckoo_filter_vector:fold()], log()) -> log().
with_folds([], Log) ->
    Log;
with_folds(Folds, #log{vector = Vector} = Log) ->
    Archived = cuckoo_filter_vector:expand(cuckoo_filter_vector:archives(Vector), Folds),
    Log#log{folds = Folds, archived = Archived, packed_folds = term_to_binary(Folds)}.

%% The entries of a vector that the log's folds do not stand for.
-spec unarchived(cuckoo_filter_vector:vector(), log()) -> cuckoo_filter_vector:vector().
unarchived(Vector, #log{archived = Archived}) ->
    IsAbove = fun(Origin, Number) -> Origin > ?MAX_U64 andalso Number > cuckoo_filter_vector:get(Origin, Archived) end,
    maps:filter(IsAbove, Vector).

%% No log has the writes of an archive, so those belong to its floor.
-spec with_archives(cuckoo_filter_vector:vector(), log()) -> cuckoo_filter_vector:vector().
with_archives(Floor, #log{vector = Vector} = Log) ->
    maps:merge(unarchived(Floor, Log), cuckoo_filter_vector:archives(Vector)).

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
up_to(#log{vector = Vector}, #log{vector = Vector} = Log) ->
    Log;
up_to(Earlier, #log{floor = Floor} = Log) ->
    #log{vector = Vector, folds = Folds} = Folded = adopt(folds(Log), Earlier),
    Whole = maps:filter(fun(Origin, Number) -> Number =< cuckoo_filter_vector:get(Origin, Log#log.vector) end, Vector),
    Writes = [Write || Write <- since(Floor, Log), cuckoo_filter_vector:has(Whole, Write)],
    case cuckoo_filter_vector:archives(Vector) =:= cuckoo_filter_vector:archives(Log#log.vector) of
        true -> from_writes(Vector, Writes, Folds);
        false -> Folded
    end.

%% As `up_to/2', with only the last of those writes.
-spec tail(Earlier :: log(), log()) -> log().
tail(Earlier, Log) ->
    tail(Earlier, none, Log).

%% As `tail/2', and with at least the writes that were made since this time.
-spec tail(Earlier :: log(), Since :: integer() | none, log()) -> log().
tail(#log{vector = Vector} = Earlier, Since, Log) ->
    First = first_lacked(cuckoo_filter_vector:translate(Vector, folds(Earlier), folds(Log)), Log),
    up_to(Earlier, drop_before(reach_back(First - ?TAIL_SEGMENTS, Since, Log), Log)).

-spec reach_back(First :: integer(), Since :: integer() | none, log()) -> integer().
reach_back(First, Since, #log{oldest = Oldest} = Log) when is_integer(Since), First > Oldest ->
    case lists:any(fun(#write{time = Time}) -> Time >= Since end, read(First - 1, Log)) of
        true -> reach_back(First - 1, Since, Log);
        false -> First
    end;
reach_back(First, _, _) ->
    First.

%% The log without the writes that a vector has. It takes as long as the writes that are left.
-spec above(cuckoo_filter_vector:vector(), log()) -> log().
above(Other, #log{vector = Vector, floor = Floor, packed = Packed} = Log) ->
    First = first_lacked(Other, Log),
    Kept = maps:with(lists:seq(First, next(Log) - 1), Packed),
    Log#log{
        floor = cuckoo_filter_vector:join(Floor, cuckoo_filter_vector:meet(Other, Vector)),
        packed = Kept,
        oldest = First,
        packed_bytes = lists:sum([Bytes || #packed{bytes = Bytes} <- maps:values(Kept)])
    }.

%% Encodes the log for another node or for a file. The times in it count from `Now'.
-spec encode(log(), Now :: integer()) -> binary().
encode(#log{vector = Vector, floor = Floor, folds = Folds} = Log, Now) ->
    term_to_binary({Vector, shift(since(Floor, Log), -Now), Folds}).

-spec decode(binary(), Encoded :: integer()) -> log().
decode(Binary, Encoded) ->
    decode([{Binary, Encoded}]).

%% Joins parts of one member's log, given the newest first.
-spec decode([{binary(), Encoded :: integer()}]) -> log() | none.
decode([]) ->
    none;
decode([{Binary, Encoded} | Older]) ->
    {Vector, Writes, Folds} = binary_to_term(Binary),
    from_writes(Vector, prepend(Older, below(Vector, Writes), Folds, shift(Writes, Encoded)), Folds).

%% Takes each origin's writes up to `Floor' from the older parts, for as long as they leave no gap.
-spec prepend([{binary(), integer()}], cuckoo_filter_vector:vector(), [cuckoo_filter_vector:fold()], [#write{}]) ->
    [#write{}].
prepend([], _, _, Later) ->
    Later;
prepend([{Binary, Encoded} | Older], Floor, Folds, Later) ->
    {Vector, Writes, Theirs} = binary_to_term(Binary),
    Reached = maps:filter(fun(Origin, Number) -> cuckoo_filter_vector:get(Origin, Vector) >= Number end, Floor),
    Kept = [Write || Write <- shift(Writes, Encoded), cuckoo_filter_vector:has(Reached, Write)],
    Translated =
        case Theirs of
            Folds -> Kept;
            _ -> translate(Kept, lists:reverse(Theirs), lists:reverse(Folds))
        end,
    prepend(Older, below(Reached, Kept), Folds, Translated ++ Later).

-spec shift([#write{}], integer()) -> [#write{}].
shift(Writes, By) ->
    [Write#write{time = Time + By} || #write{time = Time} = Write <- Writes].

%% For each origin, the writes are the last ones up to the vector.
-spec from_writes(cuckoo_filter_vector:vector(), [#write{}], [cuckoo_filter_vector:fold()]) -> log().
from_writes(Vector, Writes, Folds) ->
    Empty = with_folds(Folds, new(Vector)),
    Floor = with_archives(below(Vector, Writes), Empty),
    lists:foldl(fun append/2, Empty#log{vector = Floor, floor = Floor}, Writes).

%% The vector before these writes.
-spec below(cuckoo_filter_vector:vector(), [#write{}]) -> cuckoo_filter_vector:vector().
below(Vector, Writes) ->
    lists:foldr(fun(#write{origin = Origin, number = Number}, Sum) -> Sum#{Origin => Number - 1} end, Vector, Writes).

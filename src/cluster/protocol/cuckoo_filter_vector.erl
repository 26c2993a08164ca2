%% Version vectors: for each origin, the number of the last write from it.
%%
%% Every start of a member is a new origin, so a vector would grow with every deploy. To stop that, a
%% *fold* replaces the oldest entries with one *archive*: an origin with a single write, which stands
%% for exactly those entries. A member makes a fold only if it has all of its writes. So members may
%% have made different folds, and each translates the others' vectors into its own terms.
-module(cuckoo_filter_vector).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([new_origin/2, get/2, covers/2, has/2, join/2, meet/2, fold/1, archives/1, expand/2, translate/3]).

-export_type([origin/0, vector/0, fold/0]).

%% A later origin is a larger number, and an archive is smaller than any.
-type origin() :: non_neg_integer().
-type vector() :: #{origin() => pos_integer()}.
-type fold() :: {Archive :: origin(), vector()}.

-spec new_origin(Wall :: integer(), Random :: non_neg_integer()) -> origin().
new_origin(Wall, Random) ->
    (max(Wall, 1) bsl 64) bor Random.

-spec get(origin(), vector()) -> non_neg_integer().
get(Origin, Vector) ->
    maps:get(Origin, Vector, 0).

%% Whether the first has every write of the second.
-spec covers(vector(), vector()) -> boolean().
covers(Vector, Other) when map_size(Other) =:= 0; Vector =:= Other ->
    true;
covers(Vector, Other) ->
    lists:all(fun({Origin, Number}) -> get(Origin, Vector) >= Number end, maps:to_list(Other)).

-spec has(vector(), #write{}) -> boolean().
has(Vector, #write{origin = Origin, number = Number}) ->
    get(Origin, Vector) >= Number.

%% The writes that either has.
-spec join(vector(), vector()) -> vector().
join(A, B) when map_size(B) =:= 0 ->
    A;
join(A, B) ->
    maps:merge_with(fun(_, X, Y) -> max(X, Y) end, A, B).

%% The writes that both have.
-spec meet(vector(), vector()) -> vector().
meet(A, B) ->
    maps:intersect_with(fun(_, X, Y) -> min(X, Y) end, A, B).

-spec fold(vector()) -> fold().
fold(Entries) ->
    <<Archive:64, _/binary>> = erlang:md5([
        <<Origin:128, Number:64>>
     || {Origin, Number} <- lists:sort(maps:to_list(Entries))
    ]),
    {Archive, Entries}.

%% Two members have made the same folds if their vectors have the same archives.
-spec archives(vector()) -> vector().
archives(Vector) ->
    maps:filter(fun(Origin, _) -> Origin =< ?MAX_U64 end, Vector).

%% Returns the vector with the entries that its archives stand for, as far as these folds tell.
-spec expand(vector(), [fold()]) -> vector().
expand(Vector, Folds) ->
    ByArchive = maps:from_list(Folds),
    maps:without(maps:keys(ByArchive), expand(Vector, maps:keys(archives(Vector)), ByArchive)).

-spec expand(vector(), [origin()], #{origin() => vector()}) -> vector().
expand(Vector, [], _) ->
    Vector;
expand(Vector, [Archive | Archives], Folds) ->
    case maps:take(Archive, Folds) of
        {Entries, Others} -> expand(join(Vector, Entries), maps:keys(archives(Entries)) ++ Archives, Others);
        error -> expand(Vector, Archives, Folds)
    end.

%% A vector in the terms of a member with the folds `Own', oldest first. If it has only some of an
%% archive's writes, it counts as having none of them, since no log could give it the rest.
-spec translate(vector(), Theirs :: [fold()], Own :: [fold()]) -> vector().
translate(Vector, [], []) ->
    Vector;
translate(Vector, Theirs, Own) ->
    Whole = expand(Vector, Theirs ++ Own),
    Fold = fun({Archive, Entries}, {Sum, Known}) ->
        Writes = expand(Entries, Known),
        Rest = maps:filter(fun(Origin, Number) -> Number > get(Origin, Entries) end, Sum),
        case covers(Whole, Writes) of
            true -> {Rest#{Archive => 1}, [{Archive, Writes} | Known]};
            false -> {Rest, [{Archive, Writes} | Known]}
        end
    end,
    element(1, lists:foldl(Fold, {Whole, []}, Own)).

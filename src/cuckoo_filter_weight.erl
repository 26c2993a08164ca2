%% How heavy a term is, found before it goes to a NIF or a BIF that cannot yield.
%%
%% The NIF keeps to a budget, but it cannot learn the size of a binary that starts in
%% mid-byte without the VM copying all of it first. So it gets only light elements on a
%% normal scheduler.
-module(cuckoo_filter_weight).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([is_light/1, light_prefix/1, is_light_key/1, has_light_map_keys/1]).

%% A timeslice's worth. A term weighs a unit for each part and for each 64 bytes.
-define(LIGHT, 4096).

%% The NIF stops at a fun or a big integer, where the VM's own hash reads on.
-type reader() :: nif | vm.

%% Whether the NIF may hash an element on a normal scheduler.
-spec is_light(term()) -> boolean().
is_light({A, B}) when ?IS_PLAIN(A), ?IS_PLAIN(B) -> true;
is_light({A, B, C}) when ?IS_PLAIN(A), ?IS_PLAIN(B), ?IS_PLAIN(C) -> true;
is_light({A, B, C, D}) when ?IS_PLAIN(A), ?IS_PLAIN(B), ?IS_PLAIN(C), ?IS_PLAIN(D) -> true;
is_light(Element) -> left(Element, ?LIGHT, nif) >= 0.

%% How many elements at the start of a list are light together. The bytes of plain ones
%% are left for the NIF's budget to count.
-spec light_prefix(term()) -> non_neg_integer().
light_prefix(Elements) ->
    prefix(Elements, 0, ?LIGHT).

%% `Room' is the weight left, before a unit is taken for each of the `Count' elements.
-spec prefix(term(), non_neg_integer(), integer()) -> non_neg_integer().
prefix(_, Count, Room) when Count >= Room ->
    Count;
prefix([A, B, C, D | Rest], Count, Room) when ?IS_PLAIN(A), ?IS_PLAIN(B), ?IS_PLAIN(C), ?IS_PLAIN(D) ->
    prefix(Rest, Count + 4, Room);
prefix([{A, B} | Rest], Count, Room) when ?IS_PLAIN(A), ?IS_PLAIN(B) ->
    prefix(Rest, Count + 1, Room);
prefix([{A, B, C, D} | Rest], Count, Room) when ?IS_PLAIN(A), ?IS_PLAIN(B), ?IS_PLAIN(C), ?IS_PLAIN(D) ->
    prefix(Rest, Count + 1, Room);
prefix([Element | Rest], Count, Room) ->
    case left(Element, Room, nif) of
        Left when Left >= Count -> prefix(Rest, Count + 1, Left);
        _ -> Count
    end;
prefix(_, Count, _) ->
    Count.

%% Whether the VM may hash a key itself. `persistent_term' does that without yielding, and
%% `phash2' yields only once in a binary. Neither charges in full, so this does.
-spec is_light_key(term()) -> boolean().
is_light_key(Key) ->
    Left = left(Key, ?LIGHT, vm),
    Left >= 0 andalso erlang:bump_reductions(1 + ?LIGHT - Left).

%% Whether `term_to_binary' may sort the keys of a term's maps: it compares two keys
%% without yielding. This reads the whole term, whose size the caller must have limited.
-spec has_light_map_keys(term()) -> boolean().
has_light_map_keys(Term) ->
    left_by_keys(Term, ?LIGHT) >= 0.

-spec left_by_keys(term(), integer()) -> integer().
left_by_keys(_, Left) when Left < 0 ->
    Left;
left_by_keys([Head | Tail], Left) ->
    left_by_keys(Tail, left_by_keys(Head, Left));
left_by_keys(Tuple, Left) when is_tuple(Tuple) ->
    left_by_keys(Tuple, tuple_size(Tuple), Left);
left_by_keys(Map, Left) when is_map(Map) ->
    maps:fold(fun(Key, Value, Before) -> left_by_keys(Value, left(Key, Before, vm)) end, Left, Map);
left_by_keys(Fun, Left) when is_function(Fun) ->
    left_by_keys(variables(Fun), Left);
left_by_keys(_, Left) ->
    Left.

-spec left_by_keys(tuple(), non_neg_integer(), integer()) -> integer().
left_by_keys(_, 0, Left) -> Left;
left_by_keys(Tuple, Index, Left) -> left_by_keys(Tuple, Index - 1, left_by_keys(element(Index, Tuple), Left)).

%% `Left' less the term's weight. Stops as soon as that is negative.
-spec left(term(), integer(), reader()) -> integer().
left(Term, Left, _) when is_atom(Term); Left < 0 -> Left;
left([Head | Tail], Left, nif) when is_integer(Head) -> left(Tail, Left - 1, nif);
left([Head | Tail], Left, Reader) -> left(Tail, left(Head, Left - 1, Reader), Reader);
left(Bits, Left, _) when is_bitstring(Bits) -> Left - (byte_size(Bits) bsr 6);
left(Term, Left, _) when tuple_size(Term) > Left; map_size(Term) > Left -> -1;
left(Tuple, Left, Reader) when is_tuple(Tuple) -> open(tuple_to_list(Tuple), Left, Reader);
left(Map, Left, Reader) when is_map(Map) -> open(maps:keys(Map) ++ maps:values(Map), Left, Reader);
left(Fun, Left, vm) when is_function(Fun) -> open(variables(Fun), Left, vm);
left(Big, Left, vm) when is_integer(Big), (Big > ?MAX_U64 orelse Big < -?MAX_U64) ->
    Left - (erlang:external_size(Big) bsr 6);
left(_, Left, _) -> Left.

%% All parts are counted before any is entered. Otherwise each level of a wide and deep
%% term would be listed in full for the price of one part.
-spec open(list(), integer(), reader()) -> integer().
open(Parts, Left, Reader) ->
    each(Parts, Left - length(Parts), Reader).

-spec each(list(), integer(), reader()) -> integer().
each([Part | Parts], Left, Reader) when Left >= 0 -> each(Parts, left(Part, Left, Reader), Reader);
each(_, Left, _) -> Left.

-spec variables(function()) -> list().
variables(Fun) ->
    {env, Variables} = erlang:fun_info(Fun, env),
    Variables.

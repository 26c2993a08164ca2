%% How heavy a term is, found before it goes to native code that cannot yield.
%%
%% The NIF keeps to a budget, but it cannot learn the size of a binary that starts in
%% mid-byte without the VM copying all of it first. So it gets only light elements on a
%% normal scheduler.
-module(cuckoo_filter_weight).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([is_light/1, light_prefix/1, is_light_key/1]).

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
%% `phash2' yields only once in a binary.
-spec is_light_key(term()) -> boolean().
is_light_key(Key) ->
    left(Key, ?LIGHT, vm) >= 0.

%% `Left' less the term's weight. Stops as soon as that is negative.
-spec left(term(), integer(), reader()) -> integer().
left(Term, Left, _) when is_atom(Term); Left < 0 -> Left;
left([Head | Tail], Left, nif) when is_integer(Head) -> left(Tail, Left - 1, nif);
left([Head | Tail], Left, Reader) -> left(Tail, left(Head, Left - 1, Reader), Reader);
left(Bits, Left, _) when is_bitstring(Bits) -> Left - (byte_size(Bits) bsr 6);
left(Term, Left, _) when tuple_size(Term) > Left; map_size(Term) > Left -> -1;
left(Tuple, Left, Reader) when is_tuple(Tuple) -> open(tuple_to_list(Tuple), Left, Reader);
left(Map, Left, Reader) when is_map(Map) -> open(maps:keys(Map) ++ maps:values(Map), Left, Reader);
left(Fun, Left, vm) when is_function(Fun) -> open(element(2, erlang:fun_info(Fun, env)), Left, vm);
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

%% The hash of an element, whichever way the filter hashes and however large the element.
-module(cuckoo_filter_hash).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([hash/2, custom/2]).

%% The most terms in an element that holds a fun, since such an element is copied.
-define(MOST_TERMS, 10000000).

-spec hash(#cuckoo_filter{}, term()) -> cuckoo_filter:hash().
hash(#cuckoo_filter{ref = Ref, hashing = builtin}, Element) ->
    builtin(Ref, Element);
hash(#cuckoo_filter{ref = Ref, hashing = custom, hash_function = Fun}, Element) when
    is_function(Fun, 1)
->
    builtin(Ref, custom(Fun, Element));
hash(#cuckoo_filter{ref = Ref, hashing = {legacy, {_, _, _} = Hashing}}, Element) ->
    %% The package's hashing has no limit on an element's size, so borrow ours.
    _ = is_binary(Element) orelse builtin(Ref, Element),
    cuckoo_filter_legacy:hash(Hashing, Element);
hash(#cuckoo_filter{}, _) ->
    ?FAULT(stale_filter).

%% Calls a hash function, and checks its result.
-spec custom(cuckoo_filter:hash_function(), term()) -> non_neg_integer().
custom(Fun, Element) ->
    case Fun(Element) of
        Hash when is_integer(Hash), Hash >= 0 -> Hash;
        Other -> ?FAULT({bad_hash_result, Other})
    end.

-spec builtin(reference(), term()) -> cuckoo_filter:hash().
builtin(Ref, Element) when ?IS_LARGE(Element) ->
    finish(Ref, Element, heavy);
builtin(Ref, Element) ->
    finish(Ref, Element, cuckoo_filter_nif:hash(Ref, Element)).

-spec finish(reference(), term(), cuckoo_filter:hash() | heavy | has_fun) -> cuckoo_filter:hash().
finish(Ref, Element, heavy) ->
    finish(Ref, Element, cuckoo_filter_nif:hash_dirty(Ref, Element));
finish(Ref, Element, has_fun) ->
    {Data, _} = without_funs(Element, ?MOST_TERMS),
    builtin(Ref, Data);
finish(_, _, Hash) ->
    Hash.

%% Replaces each fun with what makes it equal to another: its code and its variables.
-spec without_funs(term(), integer()) -> {term(), Fuel :: integer()}.
without_funs(_, Fuel) when Fuel < 0 ->
    ?FAULT(element_too_large);
without_funs(Fun, Fuel) when is_function(Fun) ->
    Keys =
        case erlang:fun_info(Fun, type) of
            {type, external} -> [module, name, arity];
            {type, local} -> [module, index, uniq, env]
        end,
    Parts = [element(2, erlang:fun_info(Fun, Key)) || Key <- Keys],
    without_funs(list_to_tuple(['$cuckoo_filter_fun' | Parts]), Fuel);
without_funs([Head | Tail], Fuel) ->
    {NewHead, AfterHead} = without_funs(Head, Fuel - 1),
    {NewTail, AfterTail} = without_funs(Tail, AfterHead),
    {[NewHead | NewTail], AfterTail};
without_funs(Tuple, Fuel) when is_tuple(Tuple) ->
    {Elements, Left} = without_funs(tuple_to_list(Tuple), Fuel),
    {list_to_tuple(Elements), Left};
without_funs(Map, Fuel) when is_map(Map) ->
    {Entries, Left} = without_funs(maps:to_list(Map), Fuel),
    {maps:from_list(Entries), Left};
without_funs(Other, Fuel) ->
    {Other, Fuel}.

%% The hash of an element, whichever way the filter hashes and however large the element.
-module(cuckoo_filter_hash).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([hash/2, custom/2]).

%% The most work for one element: a unit for each term and for each 64 bytes, counting a
%% shared part each time it occurs.
-define(LIMIT, 100000000).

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
builtin(Ref, Element) ->
    {Hash, Funs, Cost} = native(Ref, Element, ?LIMIT),
    add_funs(Ref, Hash, [Funs], ?LIMIT - Cost).

-spec native(reference(), term(), non_neg_integer()) -> cuckoo_filter_nif:hashed().
native(Ref, Term, Limit) ->
    case cuckoo_filter_weight:is_light(Term) andalso cuckoo_filter_nif:hash(Ref, Term) of
        {_, _, _} = Hashed -> Hashed;
        _ -> cuckoo_filter_nif:hash_dirty(Ref, Term, Limit)
    end.

%% Adds to the hash that of each fun, whose variables may hold further funs.
-spec add_funs(reference(), cuckoo_filter:hash(), [[{non_neg_integer(), function()}]], integer()) ->
    cuckoo_filter:hash().
add_funs(_, _, _, Limit) when Limit < 0 ->
    ?FAULT(element_too_large);
add_funs(_, Hash, [], _) ->
    Hash;
add_funs(Ref, Hash, [[] | Outer], Limit) ->
    add_funs(Ref, Hash, Outer, Limit);
add_funs(Ref, Hash, [[{Position, Fun} | Funs] | Outer], Limit) ->
    {OfFun, Inner, Cost} = native(Ref, [Position | identity(Fun)], Limit),
    add_funs(Ref, (Hash + OfFun) band ?MAX_U64, [Inner | [Funs || Funs =/= []] ++ Outer], Limit - Cost).

%% What makes one fun equal to another: its code and its variables.
-spec identity(function()) -> list().
identity(Fun) ->
    Keys =
        case erlang:fun_info(Fun, type) of
            {type, external} -> [module, name, arity];
            {type, local} -> [module, index, uniq, env]
        end,
    [element(2, erlang:fun_info(Fun, Key)) || Key <- Keys].

%% The hash of an element, whichever way the filter hashes and however large the element.
-module(cuckoo_filter_hash).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([hash/2, builtin/2, check_size/2, is_portable/1]).

%% The most work for one element: a unit for each term and for each 64 bytes, counting a
%% shared part each time it occurs.
-define(LIMIT, 100000000).

-spec hash(#cuckoo_filter{}, term()) -> cuckoo_filter:hash().
hash(#cuckoo_filter{ref = Ref, hashing = builtin}, Element) ->
    builtin(Ref, Element);
hash(#cuckoo_filter{ref = Ref, hashing = custom, hash_function = Fun}, Element) when
    is_function(Fun, 1)
->
    builtin(Ref, cuckoo_filter_hash_function:call(Fun, Element));
hash(#cuckoo_filter{ref = Ref, hashing = {legacy, {_, _, _} = Hashing}}, Element) ->
    check_size(Ref, Element),
    cuckoo_filter_legacy:hash(Hashing, Element);
hash(#cuckoo_filter{}, _) ->
    ?FAULT(stale_filter).

-spec builtin(reference(), term()) -> cuckoo_filter:hash().
builtin(Ref, Element) ->
    element(1, walk(Ref, Element, [], ?LIMIT)).

%% Raises if an element is over the limit. Call it before code that has no limit looks into the element.
-spec check_size(reference(), term()) -> ok.
check_size(_, Element) when is_binary(Element) ->
    ok;
check_size(Ref, Element) ->
    _ = builtin(Ref, Element),
    ok.

%% The NIF walks the term, and hands back the parts that it cannot look into.
-spec walk(reference(), term(), [cuckoo_filter:hash()], integer()) -> {cuckoo_filter:hash(), Left :: integer()}.
walk(Ref, Term, Digests, Limit) ->
    case cuckoo_filter_nif:hash(Ref, Term, Digests, ?IS_LARGE(Term)) of
        {_, _, _, Cost} when Cost > Limit -> ?FAULT(element_too_large);
        {Hash, [], [], Cost} -> {Hash, Limit - Cost};
        Hashed -> walk_parts(Hashed, Ref, Term, Limit)
    end.

-spec walk_parts(cuckoo_filter_nif:hashed(), reference(), term(), integer()) ->
    {cuckoo_filter:hash(), Left :: integer()}.
walk_parts({Hash, Funs, Others, Cost}, Ref, Term, Limit) ->
    Parts = parts(Funs, Others),
    case lists:mapfoldl(fun(Part, Left) -> walk(Ref, Part, [], Left) end, Limit - Cost, Parts) of
        {OfFuns, Left} when Others =:= [] -> {lists:sum([Hash | OfFuns]) band ?MAX_U64, Left};
        {OfOthers, Left} -> walk(Ref, Term, OfOthers, Left + Cost)
    end.

%% Returns the terms to hash next. The funs wait until no other part is left.
-spec parts([{non_neg_integer(), function()}], [term()]) -> [term()].
parts(Funs, []) -> [[Position | identity(Fun)] || {Position, Fun} <- Funs];
parts(_, Others) -> lists:map(fun contents/1, Others).

%% Whether every node gives a term the same hash. The term must be within the limit.
-spec is_portable(term()) -> boolean().
is_portable(Term) when is_bitstring(Term); is_number(Term); is_atom(Term); Term =:= [] -> true;
is_portable([Head | Tail]) -> is_portable(Head) andalso is_portable(Tail);
is_portable(Term) when is_tuple(Term) -> is_portable(tuple_to_list(Term));
is_portable(Term) when is_map(Term) -> is_portable(maps:to_list(Term));
is_portable(Term) when is_pid(Term); is_port(Term); is_reference(Term); is_function(Term) -> false;
is_portable(Term) -> is_portable(contents(Term)).

%% What makes one fun equal to another: its code and its variables.
-spec identity(function()) -> list().
identity(Fun) ->
    Keys =
        case erlang:fun_info(Fun, type) of
            {type, external} -> [module, name, arity];
            {type, local} -> [module, index, uniq, env]
        end,
    [element(2, erlang:fun_info(Fun, Key)) || Key <- Keys].

%% Returns the term that is hashed in place of a native record. Kinds of term that OTP adds later raise.
-spec contents(term()) -> {module(), atom(), #{atom() => term()}}.
-if(?OTP_RELEASE >= 29).
contents(Record) when is_record(Record) ->
    Fields = #{Field => records:get(Field, Record) || Field <- records:get_field_names(Record)},
    {records:get_module(Record), records:get_name(Record), Fields};
contents(_) ->
    ?FAULT(unknown_term).
-else.
%% Before OTP 29 there are no native records, so this function only raises.
-dialyzer({nowarn_function, [contents/1, parts/2]}).
contents(_) ->
    ?FAULT(unknown_term).
-endif.

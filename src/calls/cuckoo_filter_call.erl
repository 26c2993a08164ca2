%% A call on one element or hash, for every kind of hashing. This module also retries a call that the NIF has
%% returned as `undone'. It takes a result of `cuckoo_filter_names:subject/1'.
-module(cuckoo_filter_call).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([run/4, fall_back/6]).

-export_type([kind/0]).

-type kind() :: element | hash.

-spec run(cuckoo_filter_nif:call(), term(), kind(), term()) -> cuckoo_filter_nif:result().
run(Call, #cuckoo_filter{ref = Ref}, hash, Hash) ->
    attempt(Call, Ref, Hash, 0);
run(Call, #cuckoo_filter{ref = Ref, hashing = builtin} = Filter, element, Element) when not ?IS_LARGE(Element) ->
    case cuckoo_filter_nif:call_directly(Ref, Call, Element, false) of
        {undone, Why} -> again(Why, Call, Filter, element, Element);
        Result -> Result
    end;
run(Call, #cuckoo_filter{hashing = custom, hash_function = Fun} = Filter, element, Element) when is_function(Fun, 1) ->
    run(Call, Filter#cuckoo_filter{hashing = builtin}, element, cuckoo_filter_hash_function:call(Fun, Element));
run(Call, #cuckoo_filter{} = Filter, element, Element) ->
    run(Call, Filter, hash, cuckoo_filter_hash:hash(Filter, Element));
run(delete, Name, Kind, Key) ->
    Old = cuckoo_filter_names:whereis(Name),
    HasCopy = fun() -> run(contains, Old, Kind, Key) end,
    cuckoo_filter_succession:remove(Name, Old, HasCopy, fun(Filter) -> run(delete, Filter, Kind, Key) end);
run(Call, Name, Kind, Key) ->
    case cuckoo_filter_names:whereis(Name) of
        #cuckoo_filter{is_filled = false} = Filter when ?IS_ADD(Call) -> add_once(Call, Name, Filter, Kind, Key);
        Filter -> follow(Call, Name, Filter, Kind, Key, run(Call, Filter, Kind, Key))
    end.

%% A first fill begins with a copy of the filter. So an add is repeated only if it came after the latest copy.
-spec add_once(cuckoo_filter_nif:call(), term(), #cuckoo_filter{}, kind(), term()) -> cuckoo_filter_nif:result().
add_once(Call, Name, #cuckoo_filter{ref = Ref} = Old, Kind, Key) ->
    Hash = hash(Old, Kind, Key),
    {Result, Copies} = ?IN_TURN(call_counted(Ref, Call, Hash)),
    cuckoo_filter_succession:follow(Name, Old, Result, fun(New) ->
        ?IN_TURN(copies(Ref)) =:= Copies andalso run(repeat(Result), New, hash, Hash)
    end).

-spec hash(#cuckoo_filter{}, kind(), term()) -> term().
hash(Filter, element, Element) -> cuckoo_filter_hash:hash(Filter, Element);
hash(_, hash, Hash) -> Hash.

%% Repeats an add in the filter that is taking over the name, if there is one.
-spec follow(cuckoo_filter_nif:call(), term(), #cuckoo_filter{}, kind(), term(), cuckoo_filter_nif:result()) ->
    cuckoo_filter_nif:result().
follow(Call, Name, #cuckoo_filter{hashing = Hashing} = Old, Kind, Key, Result) when ?IS_ADD(Call) ->
    cuckoo_filter_succession:follow(Name, Old, Result, fun
        %% A legacy hash depends on the size of its table.
        (#cuckoo_filter{hashing = Other}) when Kind =:= hash, Other =/= Hashing -> {error, not_enough_space};
        (New) -> run(repeat(Result), New, Kind, Key)
    end);
follow(_, _, _, _, _, Result) ->
    Result.

%% Chooses the call to repeat in the new filter. An element that got a copy of its own in the old filter gets
%% one there too. Any other element only has to be found there. Nothing is evicted unless the caller is told of
%% an eviction.
-spec repeat(cuckoo_filter_nif:result()) -> cuckoo_filter_nif:call().
repeat({error, _}) -> add_new;
repeat(ok) -> add;
repeat({ok, _}) -> force.

%% Retries a quick call that was undone. A rebuild may have begun meanwhile.
-spec fall_back(cuckoo_filter_nif:why(), cuckoo_filter_nif:call(), term(), #cuckoo_filter{}, kind(), term()) ->
    cuckoo_filter_nif:result().
fall_back(Why, Call, FilterOrName, Filter, Kind, Key) ->
    Result = again(Why, Call, Filter, Kind, Key),
    follow(Call, cuckoo_filter_names:subject(FilterOrName), Filter, Kind, Key, Result).

%% The element is hashed only once, however many tries it takes.
-spec again(cuckoo_filter_nif:why(), cuckoo_filter_nif:call(), #cuckoo_filter{}, kind(), term()) ->
    cuckoo_filter_nif:result().
again(Why, Call, Filter, Kind, Key) ->
    prepare(Why, 0),
    run(Call, Filter, hash, hash(Filter, Kind, Key)).

-spec attempt(cuckoo_filter_nif:call(), reference(), term(), non_neg_integer()) -> cuckoo_filter_nif:result().
attempt(Call, Ref, Hash, Tries) ->
    case cuckoo_filter_nif:call_directly(Ref, Call, Hash, true) of
        {undone, Why} ->
            prepare(Why, Tries),
            attempt(Call, Ref, Hash, Tries + 1);
        Result ->
            Result
    end.

-spec prepare(cuckoo_filter_nif:why(), non_neg_integer()) -> ok.
prepare(busy, Tries) -> cuckoo_filter_wait:pause(Tries);
prepare(opaque, _) -> ok;
prepare({cuckoo_filter_fault, Fault}, _) -> ?FAULT(Fault).

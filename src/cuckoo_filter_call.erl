%% A call on one element or hash, with any hashing, and what follows if it is undone.
-module(cuckoo_filter_call).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([run/4, fall_back/5, wait/1]).

-export_type([kind/0]).

-define(YIELDS, 4).
-define(LONGEST_SLEEP_LOG2, 4).

-type kind() :: element | hash.

-spec run(cuckoo_filter_nif:call(), term(), kind(), term()) -> cuckoo_filter_nif:result().
run(Call, #cuckoo_filter{ref = Ref}, hash, Hash) ->
    attempt(Call, Ref, Hash, 0);
run(Call, #cuckoo_filter{ref = Ref, hashing = builtin} = Filter, element, Element) when not ?IS_LARGE(Element) ->
    case cuckoo_filter_nif:call(Ref, Call, Element) of
        {undone, Why} -> fall_back(Why, Call, Filter, element, Element);
        Result -> Result
    end;
run(Call, #cuckoo_filter{hashing = custom, hash_function = Fun} = Filter, element, Element) when is_function(Fun, 1) ->
    run(Call, Filter#cuckoo_filter{hashing = builtin}, element, cuckoo_filter_hash:custom(Fun, Element));
run(Call, #cuckoo_filter{} = Filter, element, Element) ->
    run(Call, Filter, hash, cuckoo_filter_hash:hash(Filter, Element));
run(Call, Name, Kind, Key) ->
    run(Call, cuckoo_filter_handle:resolve(Name), Kind, Key).

%% Hashes once, however long the wait.
-spec fall_back(cuckoo_filter_nif:why(), cuckoo_filter_nif:call(), term(), kind(), term()) ->
    cuckoo_filter_nif:result().
fall_back(Why, Call, FilterOrName, Kind, Key) ->
    Filter = cuckoo_filter_handle:resolve(FilterOrName),
    prepare(Why, 0),
    case Kind of
        element -> run(Call, Filter, hash, cuckoo_filter_hash:hash(Filter, Key));
        hash -> run(Call, Filter, hash, Key)
    end.

-spec attempt(cuckoo_filter_nif:call(), reference(), term(), non_neg_integer()) -> cuckoo_filter_nif:result().
attempt(Call, Ref, Hash, Tries) ->
    case cuckoo_filter_nif:call_hash(Ref, Call, Hash) of
        {undone, Why} ->
            prepare(Why, Tries),
            attempt(Call, Ref, Hash, Tries + 1);
        Result ->
            Result
    end.

-spec prepare(cuckoo_filter_nif:why(), non_neg_integer()) -> ok.
prepare(busy, Tries) -> wait(Tries);
prepare(opaque, _) -> ok;
prepare({cuckoo_filter_fault, Fault}, _) -> ?FAULT(Fault).

%% Waiting here holds no scheduler of any kind, however many processes do it.
-spec wait(non_neg_integer()) -> ok.
wait(Tries) when Tries < ?YIELDS ->
    true = erlang:yield(),
    ok;
wait(Tries) ->
    timer:sleep(1 bsl min(Tries - ?YIELDS, ?LONGEST_SLEEP_LOG2)).

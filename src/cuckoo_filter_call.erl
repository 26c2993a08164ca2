%% The route of a call on one element: one native call, and a fallback if that is undone.
-module(cuckoo_filter_call).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([on_element/3, on_hash/3]).

-define(YIELDS, 4).
-define(LONGEST_SLEEP_LOG2, 4).

-spec on_element(cuckoo_filter_nif:call(), term(), term()) -> cuckoo_filter_nif:result().
on_element(Call, #cuckoo_filter{ref = Ref, hashing = builtin} = Filter, Element) when not ?IS_LARGE(Element) ->
    case cuckoo_filter_nif:call(Ref, Call, Element) of
        {undone, Why} -> fall_back(Why, Call, Ref, cuckoo_filter_hash:hash(Filter, Element), 0);
        Result -> Result
    end;
on_element(Call, #cuckoo_filter{hashing = custom, hash_function = Fun} = Filter, Element) when is_function(Fun, 1) ->
    on_element(Call, Filter#cuckoo_filter{hashing = builtin}, cuckoo_filter_hash:custom(Fun, Element));
on_element(Call, #cuckoo_filter{} = Filter, Element) ->
    on_hash(Call, Filter, cuckoo_filter_hash:hash(Filter, Element));
on_element(Call, Name, Element) ->
    on_element(Call, cuckoo_filter_handle:resolve(Name), Element).

-spec on_hash(cuckoo_filter_nif:call(), term(), term()) -> cuckoo_filter_nif:result().
on_hash(Call, #cuckoo_filter{ref = Ref}, Hash) -> attempt(Call, Ref, Hash, 0);
on_hash(Call, Name, Hash) -> on_hash(Call, cuckoo_filter_handle:resolve(Name), Hash).

-spec attempt(cuckoo_filter_nif:call(), reference(), term(), non_neg_integer()) -> cuckoo_filter_nif:result().
attempt(Call, Ref, Hash, Tries) ->
    case cuckoo_filter_nif:call_hash(Ref, Call, Hash) of
        {undone, Why} -> fall_back(Why, Call, Ref, Hash, Tries);
        Result -> Result
    end.

-spec fall_back(cuckoo_filter_nif:why(), cuckoo_filter_nif:call(), reference(), term(), non_neg_integer()) ->
    cuckoo_filter_nif:result().
fall_back(opaque, Call, Ref, Hash, Tries) ->
    attempt(Call, Ref, Hash, Tries);
fall_back(busy, Call, Ref, Hash, Tries) ->
    wait(Tries),
    attempt(Call, Ref, Hash, Tries + 1).

%% Waiting here holds no scheduler of any kind, however many processes do it.
-spec wait(non_neg_integer()) -> ok.
wait(Tries) when Tries < ?YIELDS ->
    true = erlang:yield(),
    ok;
wait(Tries) ->
    timer:sleep(1 bsl min(Tries - ?YIELDS, ?LONGEST_SLEEP_LOG2)).

%% The general route of a call on one element: by name, with any hashing, on a dirty
%% scheduler if it is heavy, and after a wait if the filter is busy.
-module(cuckoo_filter_call).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([on_element/3, on_hash/3]).

-define(YIELDS, 4).
-define(LONGEST_SLEEP_LOG2, 4).

-spec on_element(cuckoo_filter_nif:call(), term(), term()) -> cuckoo_filter_nif:result().
on_element(Call, FilterOrName, Element) ->
    Filter = cuckoo_filter_handle:resolve(FilterOrName),
    on_hash(Call, Filter, cuckoo_filter_hash:hash(Filter, Element)).

-spec on_hash(cuckoo_filter_nif:call(), term(), term()) -> cuckoo_filter_nif:result().
on_hash(Call, FilterOrName, Hash) ->
    attempt(cuckoo_filter_handle:ref(FilterOrName), Call, Hash, 0).

-spec attempt(reference(), cuckoo_filter_nif:call(), term(), non_neg_integer()) ->
    cuckoo_filter_nif:result().
attempt(Ref, Call, Hash, Tries) ->
    Result =
        case cuckoo_filter_nif:apply(Ref, Call, Hash) of
            heavy -> cuckoo_filter_nif:apply_dirty(Ref, Call, Hash);
            Light -> Light
        end,
    case Result of
        busy ->
            wait(Tries),
            attempt(Ref, Call, Hash, Tries + 1);
        _ ->
            Result
    end.

%% Waiting here holds no scheduler of any kind, however many processes do it.
-spec wait(non_neg_integer()) -> ok.
wait(Tries) when Tries < ?YIELDS ->
    true = erlang:yield(),
    ok;
wait(Tries) ->
    timer:sleep(1 bsl min(Tries - ?YIELDS, ?LONGEST_SLEEP_LOG2)).

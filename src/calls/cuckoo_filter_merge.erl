%% Merging: the source is copied at one moment, and each element of the copy is added to the
%% target. No lock of one filter is held while the other is touched, so nothing can deadlock.
-module(cuckoo_filter_merge).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([compatible/2, merge/2, merge_into/2]).

-type error() :: {error, incompatible | not_enough_space}.

-spec compatible(term(), term()) -> boolean().
compatible(A, B) ->
    {First, Second} = resolve_both(A, B),
    cuckoo_filter_nif:compatible(First#cuckoo_filter.ref, Second#cuckoo_filter.ref) andalso
        First#cuckoo_filter.hash_function =:= Second#cuckoo_filter.hash_function.

-spec merge(term(), term()) -> {ok, #cuckoo_filter{}} | error().
merge(A, B) ->
    {First, Second} = resolve_both(A, B),
    with_copy(First, Second, fun(Merged) ->
        case merge_into(Merged, Second) of
            ok -> {ok, Merged};
            Error -> Error
        end
    end).

-spec merge_into(term(), term()) -> ok | error().
merge_into(A, B) ->
    {Target, Source} = resolve_both(A, B),
    cuckoo_filter_diversion:note_add(A),
    with_copy(Source, cuckoo_filter_handle:alone(Target), fun(#cuckoo_filter{ref = Copy}) ->
        Absorb = fun(#cuckoo_filter{ref = Ref}) ->
            cuckoo_filter_wait:in_steps(fun(Slot) -> cuckoo_filter_nif:absorb(Ref, Copy, Slot) end)
        end,
        Result = Absorb(Target),
        cuckoo_filter_succession:follow(cuckoo_filter_names:subject(A), Target, Result, Absorb)
    end).

-spec with_copy(#cuckoo_filter{}, #cuckoo_filter{}, fun((#cuckoo_filter{}) -> Result)) ->
    Result | {error, incompatible}.
with_copy(#cuckoo_filter{ref = Ref, hash_function = Fun}, #cuckoo_filter{ref = Other, hash_function = Fun}, Use) ->
    case ?IN_TURN(copy(Ref, Other)) of
        {error, _} = Error -> Error;
        Made -> Use(cuckoo_filter_handle:wrap(Made, undefined, Fun))
    end;
with_copy(_, _, _) ->
    {error, incompatible}.

-spec resolve_both(term(), term()) -> {#cuckoo_filter{}, #cuckoo_filter{}}.
resolve_both(A, B) ->
    First = cuckoo_filter_handle:resolve_live(A),
    {First, cuckoo_filter_handle:resolve_second(B)}.

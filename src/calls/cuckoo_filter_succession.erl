%% How a write by name reaches the filter that is taking over the name.
-module(cuckoo_filter_succession).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([follow/4, remove/4, clear/3]).

%% Call this after a write by name has given `Result' in the filter `Old'. If a rebuild is running, or has ended
%% since, this repeats the write in the new filter. If the new filter refuses the write, the rebuild fails. If
%% the rebuild has already finished, the write fails instead.
-spec follow(term(), #cuckoo_filter{}, Result, fun((#cuckoo_filter{}) -> term())) ->
    Result | {error, not_enough_space | incompatible}.
follow(Name, #cuckoo_filter{ref = Ref} = Old, Result, Write) ->
    case cuckoo_filter_names:entry(Name) of
        #rebuild{old = #cuckoo_filter{ref = Ref}, new = New, state = State} ->
            await_copy(State, 0),
            case has_failed(atomics:get(State, ?OUTCOME)) orelse or_refusal(Write(New), true) of
                true -> Result;
                Refusal -> spoil(State, Result, Refusal)
            end;
        #rebuild{old = Current} ->
            follow(Name, Current, catch_up(Current, Old, Result, Write), Write);
        #cuckoo_filter{} = Current ->
            catch_up(Current, Old, Result, Write);
        undefined ->
            Result
    end.

%% Makes a delete in `Old'. A first fill keeps all that was written before it, so if `Old' has a copy to
%% remove, then so has its new filter. In any other rebuild the new filter may have only a look-alike.
%%
%% Adds reach the new filter last, and removals reach it first. So a race between them can only keep an element.
-spec remove(term(), #cuckoo_filter{}, HasCopy :: fun(() -> boolean()), fun((#cuckoo_filter{}) -> Result)) -> Result.
remove(Name, #cuckoo_filter{ref = Ref, is_filled = IsFilled} = Old, HasCopy, Remove) ->
    case IsFilled orelse cuckoo_filter_names:entry(Name) of
        #rebuild{old = #cuckoo_filter{ref = Ref}, new = New, state = State} ->
            await_copy(State, 0),
            _ = HasCopy() andalso Remove(New),
            Remove(Old);
        _ ->
            Remove(Old)
    end.

%% A clear would take away what the source has added so far. So it makes a first fill start again, unless that has just
%% finished.
-spec clear(term(), #cuckoo_filter{}, fun((#cuckoo_filter{}) -> ok)) -> ok.
clear(Name, #cuckoo_filter{ref = Ref, is_filled = IsFilled} = Old, Clear) ->
    _ =
        case IsFilled orelse cuckoo_filter_names:entry(Name) of
            #rebuild{old = #cuckoo_filter{ref = Ref}, new = New, state = State} ->
                atomics:compare_exchange(State, ?OUTCOME, ?RUNNING, ?CLEARED) =:= ?FINISHED andalso Clear(New);
            _ ->
                false
        end,
    Clear(Old).

%% The copy would overwrite a write to the new filter. If the builder dies meanwhile, the registrar ends the rebuild.
-spec await_copy(atomics:atomics_ref(), Tries :: non_neg_integer()) -> ok.
await_copy(State, Tries) ->
    case atomics:get(State, ?COPIED) =:= 1 orelse atomics:get(State, ?OUTCOME) =/= ?RUNNING of
        true ->
            ok;
        false ->
            cuckoo_filter_wait:pause(Tries),
            await_copy(State, Tries + 1)
    end.

-spec catch_up(#cuckoo_filter{}, #cuckoo_filter{}, Result, fun((#cuckoo_filter{}) -> term())) ->
    Result | {error, atom()}.
catch_up(#cuckoo_filter{ref = Ref, is_rebuilt = true} = Current, Old, Result, Write) when
    Ref =/= Old#cuckoo_filter.ref
->
    or_refusal(Write(Current), Result);
catch_up(_, _, Result, _) ->
    Result.

-spec or_refusal(term(), Result) -> Result | {error, atom()}.
or_refusal({error, Reason} = Refusal, _) when Reason =/= already_exists -> Refusal;
or_refusal(_, Result) -> Result.

-spec has_failed(integer()) -> boolean().
has_failed(State) ->
    State =/= ?RUNNING andalso State =/= ?FINISHED.

-spec spoil(atomics:atomics_ref(), Result, Refusal) -> Result | Refusal.
spoil(State, Result, Refusal) ->
    Spoiled =
        case Refusal of
            {error, incompatible} -> ?INCOMPATIBLE;
            _ -> ?NO_ROOM
        end,
    case atomics:compare_exchange(State, ?OUTCOME, ?RUNNING, Spoiled) of
        ?FINISHED -> Refusal;
        _ -> Result
    end.

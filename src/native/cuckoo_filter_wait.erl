%% Waits for a filter that is busy. A waiting process holds no scheduler, normal or dirty.
-module(cuckoo_filter_wait).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([in_turn/1, is_free/1, in_steps/1, pause/1, holding/2]).

%% How often to yield before sleeping. This outlasts the moment for which a snapshot or a rotation holds all
%% locks.
-define(YIELDS, 16).
-define(LONGEST_SLEEP_LOG2, 4).

%% Repeats a native call on a whole filter until it has had its turn.
-spec in_turn(fun(() -> Result | cuckoo_filter_nif:busy())) -> Result.
in_turn(Call) ->
    %% Each try needs a dirty scheduler, so fewer are made before the first sleep.
    in_turn(Call, ?YIELDS - 4).

-spec in_turn(fun(() -> Result | cuckoo_filter_nif:busy()), non_neg_integer()) -> Result.
in_turn(Call, Tries) ->
    case Call() of
        {undone, busy} ->
            pause(Tries),
            in_turn(Call, Tries + 1);
        Result ->
            Result
    end.

%% Whether a call on the whole filter would have its turn now. This waits only for the short rest after a turn.
-spec is_free(reference()) -> boolean().
is_free(Ref) ->
    case cuckoo_filter_nif:next_turn_in(Ref) of
        0 -> true;
        busy -> false;
        _ -> timer:sleep(1) =:= ok andalso is_free(Ref)
    end.

%% Repeats a native call from where it had to stop.
-spec in_steps(fun((Place) -> Result | {busy, Place})) -> Result when Place :: non_neg_integer().
in_steps(Call) ->
    in_steps(Call, 0, 0).

-spec in_steps(fun((Place) -> Result | {busy, Place}), Place, non_neg_integer()) -> Result when
    Place :: non_neg_integer().
in_steps(Call, Place, Tries) ->
    case Call(Place) of
        {busy, Place} ->
            pause(Tries),
            in_steps(Call, Place, Tries + 1);
        {busy, Further} ->
            in_steps(Call, Further, 0);
        Result ->
            Result
    end.

%% Keeps a filter's reference on the stack until a native call has given its result. When a name
%% is replaced, OTP 25.2 frees what it stood for even if that is an argument of a running dirty NIF.
%% `in_turn/1' keeps the variables of its fun in the same way.
-spec holding(reference(), Result) -> Result.
holding(_Ref, Result) ->
    Result.

-spec pause(Tries :: non_neg_integer()) -> ok.
pause(Tries) when Tries < ?YIELDS ->
    true = erlang:yield(),
    ok;
pause(Tries) ->
    timer:sleep(1 bsl min(Tries - ?YIELDS, ?LONGEST_SLEEP_LOG2)).

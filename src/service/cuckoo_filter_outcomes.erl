%% How an owner's latest save and latest fill have gone, for `info' and the status event.
-module(cuckoo_filter_outcomes).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([note/3, forget/1, owner/1, ages/1]).

-record(outcome, {
    %% In system milliseconds.
    worked_at :: integer() | undefined,
    %% If the latest has failed: a number that is higher for a later failure, and the reason.
    failures = [] :: [{integer(), term()}]
}).

%% A rebuild or a first fill that is in the way is no failure of this one.
-spec note(term(), save | fill, Result) -> Result when Result :: ok | {ok, term()} | {error, term()}.
note(_, _, {error, Reason} = Result) when Reason =:= rebuilding; Reason =:= not_ready ->
    Result;
note(Name, Work, Result) ->
    Outcome =
        case Result of
            {error, Reason} -> (outcome(Name, Work))#outcome{failures = [{erlang:unique_integer([monotonic]), Reason}]};
            _ -> #outcome{worked_at = os:system_time(millisecond)}
        end,
    cuckoo_filter_notes:put(Name, Work, Outcome),
    Result.

-spec forget(term()) -> ok.
forget(Name) ->
    lists:foreach(fun(Work) -> cuckoo_filter_notes:erase(Name, Work) end, [save, fill]).

-spec owner(#cuckoo_filter{}) -> cuckoo_filter:owner_info() | undefined.
owner(Filter) ->
    case [{Name, cuckoo_filter_notes:claimant(Name)} || {value, Name} <- [cuckoo_filter_names:owned_as(Filter)]] of
        [{Name, {Pid, Path}}] ->
            {Save, Fill} = {outcome(Name, save), outcome(Name, fill)},
            {_, Error} = lists:last([{none, undefined} | lists:sort(Save#outcome.failures ++ Fill#outcome.failures)]),
            #{
                pid => Pid,
                path => Path,
                saved_at => Save#outcome.worked_at,
                filled_at => Fill#outcome.worked_at,
                error => Error
            };
        _ ->
            undefined
    end.

%% The seconds since each kind of work has last worked, if it has.
-spec ages(term()) -> #{seconds_since_save | seconds_since_fill => non_neg_integer()}.
ages(Name) ->
    maps:from_list([
        {Key, max(os:system_time(millisecond) - Time, 0) div 1000}
     || {Key, Work} <- [{seconds_since_save, save}, {seconds_since_fill, fill}],
        #outcome{worked_at = Time} <- [outcome(Name, Work)],
        Time =/= undefined
    ]).

-spec outcome(term(), save | fill) -> #outcome{}.
outcome(Name, Work) ->
    case cuckoo_filter_notes:get(Name, Work) of
        undefined -> #outcome{};
        Outcome -> Outcome
    end.

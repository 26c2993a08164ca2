%% Events for `telemetry', which is optional.
-module(cuckoo_filter_events).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([span/3, span/4, stop/3, status/2]).

%% Runs `Fun', and emits an event with its duration and its result.
-spec span(fill | save | rotate | rebuild, term(), fun(() -> Result)) -> Result.
span(Work, Name, Fun) ->
    span(Work, Name, Fun, fun(_) -> #{} end).

%% `Measure' gives more measurements for what `Fun' has returned, or for `raised'.
-spec span(fill | save | rotate | rebuild, term(), fun(() -> Result), Measure :: fun((term()) -> map())) -> Result.
span(Work, Name, Fun, Measure) ->
    Start = erlang:monotonic_time(),
    Stop = fun(Returned, Result) ->
        Measurements = (Measure(Returned))#{duration => erlang:monotonic_time() - Start},
        emit([Work, stop], Measurements, #{name => Name, result => Result})
    end,
    try Fun() of
        {error, _} = Error ->
            Stop(Error, Error),
            Error;
        Result ->
            Stop(Result, ok),
            Result
    catch
        Class:Reason:Stack ->
            Stop(raised, {error, {Class, Reason, Stack}}),
            erlang:raise(Class, Reason, Stack)
    end.

-spec stop(fill | save | rotate | rebuild | catch_up, Duration :: integer(), map()) -> ok.
stop(Work, Duration, Metadata) ->
    emit([Work, stop], #{duration => Duration}, Metadata).

-spec status(#cuckoo_filter{} | undefined, More :: map()) -> ok.
status(undefined, _) ->
    ok;
status(#cuckoo_filter{name = Name} = Filter, More) ->
    Keys = [size, capacity, memory, refused, false_positive_rate],
    emit([status], maps:merge(maps:with(Keys, cuckoo_filter_handle:info(Filter)), More), #{name => Name}).

%% Attaching a handler loads the module, so there is no need to search the code path for it.
-spec emit([atom()], map(), map()) -> ok.
emit(Event, Measurements, Metadata) ->
    case erlang:function_exported(telemetry, execute, 3) of
        true -> execute(telemetry, [cuckoo_filter | Event], Measurements, Metadata);
        false -> ok
    end.

%% The module is an argument so that xref and dialyzer do not look for it.
-spec execute(module(), [atom()], map(), map()) -> ok.
execute(Module, Event, Measurements, Metadata) ->
    _ = Module:execute(Event, Measurements, Metadata),
    ok.

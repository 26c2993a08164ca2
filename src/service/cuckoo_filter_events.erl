%% Events for `telemetry', which is optional.
-module(cuckoo_filter_events).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([span/3, span/4, start/3, stop/3, status/2]).

-export_type([span/0]).

-type work() :: fill | save | rotate | rebuild | catch_up.
-opaque span() :: {work(), Began :: integer(), Metadata :: map()}.

%% Runs `Fun', and emits the events of a telemetry span.
-spec span(work(), term(), fun(() -> Result)) -> Result.
span(Work, Name, Fun) ->
    span(Work, Name, Fun, fun(_) -> #{} end).

%% `Measure' gives more measurements for what `Fun' has returned.
-spec span(work(), term(), fun(() -> Result), Measure :: fun((term()) -> map())) -> Result.
span(Work, Name, Fun, Measure) ->
    Span = start(Work, Name, 0),
    try Fun() of
        {error, _} = Error ->
            stop(Span, Measure(Error), #{result => Error}),
            Error;
        Result ->
            stop(Span, Measure(Result), #{result => ok}),
            Result
    catch
        Class:Reason:Stack ->
            finish(exception, Span, #{}, #{kind => Class, reason => Reason, stacktrace => Stack}),
            erlang:raise(Class, Reason, Stack)
    end.

%% For work that began so long `Ago', in native units.
-spec start(work(), term(), Ago :: integer()) -> span().
start(Work, Name, Ago) ->
    {Began, Metadata} = {erlang:monotonic_time() - Ago, #{name => Name, telemetry_span_context => make_ref()}},
    emit([Work, start], #{monotonic_time => Began, system_time => erlang:system_time() - Ago}, Metadata),
    {Work, Began, Metadata}.

-spec stop(span(), Measurements :: map(), Metadata :: map()) -> ok.
stop(Span, Measurements, Metadata) ->
    finish(stop, Span, Measurements, Metadata).

-spec finish(stop | exception, span(), map(), map()) -> ok.
finish(How, {Work, Began, Common}, Measurements, Metadata) ->
    Now = erlang:monotonic_time(),
    Times = #{duration => Now - Began, monotonic_time => Now},
    emit([Work, How], maps:merge(Times, Measurements), maps:merge(Common, Metadata)).

-spec status(#cuckoo_filter{} | undefined, More :: map()) -> ok.
status(undefined, _) ->
    ok;
status(#cuckoo_filter{name = Name} = Filter, More) ->
    Keys = [size, capacity, memory, refused, false_positive_rate],
    Usage = maps:merge(maps:with(Keys, cuckoo_filter_handle:info(Filter)), cuckoo_filter_outcomes:ages(Name)),
    emit([status], maps:merge(Usage, More), #{name => Name}).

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

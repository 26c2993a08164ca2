%% Calls a source, and decides whether a fill has worked. The same rules apply to the fill of a rebuild and to an
%% owner's source, on one node and in a cluster.
-module(cuckoo_filter_fill).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([verdict/4, start_error/1, warn/2, from_source/3, from_source/4, note_end/1, since_last/2, pause/1]).

-export_type([warning/0]).

-define(MINUTE, 60000).
-define(FIRST_PAUSE, 100).
-define(LONGEST_PAUSE, 30000).

-type warning() ::
    returned_a_list
    | {emptied, Had :: pos_integer(), Returned :: term()}
    | {empty_file, Had :: pos_integer(), Path :: binary()}.

%% `Old' is the filter that `New' is to replace, or else the same one. `ByOthers' returns the number of writes to `New'
%% that did not come from the fill. Each write is counted before it is made, so the size of `New' is read first.
-spec verdict(Returned :: term(), New :: #cuckoo_filter{}, Old :: #cuckoo_filter{}, fun(() -> non_neg_integer())) ->
    {ok, [warning()]} | {error, not_enough_space | {source_failed, term()}}.
verdict(Returned, New, #cuckoo_filter{ref = Old}, ByOthers) ->
    #{refused := Refused, size := Size} = cuckoo_filter_handle:info(New),
    Others = ByOthers(),
    Emptied = [{emptied, Had, Returned} || Had <- [cuckoo_filter_nif:size(Old)], Had > Others, Had > Size],
    case {failure(Returned), Size > Others orelse kind(Returned)} of
        _ when Refused > 0 -> {error, not_enough_space};
        {{error, Why}, _} -> {error, {source_failed, Why}};
        {ok, true} -> {ok, []};
        {ok, stream} -> {error, {source_failed, lazy}};
        {ok, list} -> {ok, [returned_a_list | Emptied]};
        {ok, other} -> {ok, Emptied}
    end.

%% A fill that adds nothing is fine if the database is empty, but it is a mistake if the fill has returned its keys
%% instead. A transaction wraps that result in a tuple.
-spec kind(Returned :: term()) -> stream | list | other.
kind({Tag, Result}) when Tag =:= ok; Tag =:= atomic ->
    kind(Result);
kind(Stream) when is_function(Stream, 2) ->
    stream;
kind(#{'__struct__' := Module}) when is_atom(Module) ->
    case lists:suffix(".Stream", atom_to_list(Module)) of
        true -> stream;
        false -> other
    end;
kind([_ | _]) ->
    list;
kind(_) ->
    other.

%% What an owner's start returns if its fill has failed.
-spec start_error(Reason :: term()) -> {error, {source_failed, term()}}.
start_error({source_failed, _} = Reason) -> {error, Reason};
start_error(Reason) -> {error, {source_failed, Reason}}.

-spec warn(term(), warning()) -> ok.
warn(Name, returned_a_list) ->
    ?LOG_ABOUT(
        warning,
        Name,
        "is empty: its fill added nothing, and returned a list. The fill must add "
        "the keys itself: pass them to add_many, with the filter that the fill is given.",
        []
    );
warn(Name, {emptied, Had, Returned}) ->
    ?LOG_ABOUT(
        warning,
        Name,
        "had ~b elements, and is now empty: its fill added nothing, and returned ~ts. If that is a failure, make "
        "the fill raise or return {error, Why}, so that the filter keeps its elements.",
        [Had, io_lib:format("~0tp", [Returned], [{chars_limit, 1000}])]
    );
warn(Name, {empty_file, Had, Path}) ->
    ?LOG_ABOUT(warning, Name, "had ~b elements, and is now empty: the snapshot ~ts has none. Check how it was built.", [
        Had, Path
    ]).

%% These are the ways in which databases, transactions and remote calls report failure.
-spec failure(term()) -> ok | {error, term()}.
failure({error, already_exists}) ->
    ok;
failure({error, Why}) ->
    {error, Why};
failure(Result) when
    Result =:= error;
    element(1, Result) =:= error;
    element(1, Result) =:= aborted;
    element(1, Result) =:= badrpc;
    element(1, Result) =:= 'EXIT'
->
    {error, Result};
failure(_) ->
    ok.

%% Calls a source, and returns an error if it raises. A source that is still running is logged once a minute.
-spec from_source(term(), cuckoo_filter:source(), #cuckoo_filter{}) -> term().
from_source(Name, Source, Filter) ->
    from_source(Name, Source, Filter, ?MINUTE).

-spec from_source(term(), cuckoo_filter:source(), #cuckoo_filter{}, Interval :: pos_integer()) -> term().
from_source(Name, Source, #cuckoo_filter{ref = Ref} = Filter, Interval) ->
    Caller = self(),
    cuckoo_filter_notes:put(Name, refreshed, Caller),
    Watcher = spawn(fun() -> watch(monitor(process, Caller), Name, Ref, Interval, Interval) end),
    try
        case Source of
            {Module, Function, Args} -> apply(Module, Function, [Filter | Args]);
            Fun -> Fun(Filter)
        end
    catch
        Class:Reason:Stack -> {error, {Class, Reason, cuckoo_filter_errors:in_source(Name, Stack)}}
    after
        exit(Watcher, kill),
        note_end(Name)
    end.

-spec watch(reference(), term(), reference(), pos_integer(), pos_integer()) -> ok.
watch(Caller, Name, Ref, Interval, Elapsed) ->
    receive
        {'DOWN', Caller, _, _, _} -> ok
    after Interval ->
        ?LOG_ABOUT(
            warning,
            Name,
            "has waited ~b seconds for its source, and has ~b elements so far. "
            "If that number does not rise, check the source and its database.",
            [Elapsed div 1000, cuckoo_filter_nif:size(Ref)]
        ),
        watch(Caller, Name, Ref, Interval, Elapsed + Interval)
    end.

%% The note `refreshed' has the time at which the last fill ended, or the process in which one is running.
-spec note_end(term()) -> ok.
note_end(Name) ->
    cuckoo_filter_notes:put(Name, refreshed, cuckoo_filter_time:now_ms()).

%% The milliseconds since the last fill ended, or 0 while one is running. If that one was killed, it returns `Long'.
%% If there was none, the time counts from this call.
-spec since_last(term(), Long :: non_neg_integer()) -> non_neg_integer().
since_last(Name, Long) ->
    case cuckoo_filter_notes:get(Name, refreshed) of
        undefined ->
            note_end(Name),
            0;
        Ended when is_integer(Ended) ->
            cuckoo_filter_time:now_ms() - Ended;
        Caller ->
            case is_process_alive(Caller) of
                true -> 0;
                false -> Long
            end
    end.

%% The milliseconds to wait after a failure, which are twice as many each time.
-spec pause(Last :: pos_integer() | none) -> pos_integer().
pause(none) -> ?FIRST_PAUSE;
pause(Last) -> min(2 * Last, ?LONGEST_PAUSE).

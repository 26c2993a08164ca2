%% Calls a fill, and decides whether it has worked. The same rules apply to the fill of a rebuild and to an
%% owner's source, on one node and in a cluster.
-module(cuckoo_filter_fill).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([call/3, call/4, from_source/3, verdict/3, start_error/1, warn/2, note_end/1, since_last/2, pause/1]).

-export_type([outcome/0, warning/0]).

-define(MINUTE, 60000).
%% A fill that leaves so many times fewer elements may have added the lines of an error page.
-define(SHRINKAGE, 100).
-define(FIRST_PAUSE, 100).
-define(LONGEST_PAUSE, 30000).

%% A fill is `empty' if it had no key to add.
-type outcome() :: ok | empty | {error, Why :: term()}.
-type warning() ::
    {emptied, Had :: pos_integer()}
    | {shrunk, Had :: pos_integer(), Has :: non_neg_integer()}
    | {empty_file, Had :: pos_integer(), Path :: binary()}.
-type fill() :: fun((#cuckoo_filter{}) -> term()).

-spec call(term(), fill(), #cuckoo_filter{}) -> outcome().
call(Name, Fill, Filter) ->
    call(Name, Fill, Filter, ?MINUTE).

%% A fill that is still running is logged after each `Interval'.
-spec call(term(), fill(), #cuckoo_filter{}, Interval :: pos_integer()) -> outcome().
call(Name, Fill, #cuckoo_filter{ref = Ref} = Filter, Interval) ->
    {Caller, Began, Handle} = {self(), cuckoo_filter_time:now_ms(), cuckoo_filter_diversion:for_fill(Filter)},
    Watcher = spawn(fun() -> watch(monitor(process, Caller), Name, Ref, {Began, Interval}, Began + Interval) end),
    try Fill(Handle) of
        Returned -> outcome(Returned, cuckoo_filter_diversion:is_fed(Handle))
    after
        exit(Watcher, kill),
        cuckoo_filter_diversion:end_fill(Handle)
    end.

%% It also makes a window expire, since the owner sees the new filter only when that has the name.
-spec watch(reference(), term(), reference(), {Began :: integer(), pos_integer()}, NextLine :: integer()) -> ok.
watch(Caller, Name, Ref, {Began, Interval} = Times, NextLine) ->
    Wait = min(max(NextLine - cuckoo_filter_time:now_ms(), 0), cuckoo_filter_expiry:expire_if_due(Ref)),
    receive
        {'DOWN', Caller, _, _, _} -> ok
    after Wait ->
        case cuckoo_filter_time:now_ms() >= NextLine of
            true ->
                warn_of_delay(Name, NextLine - Began, Ref),
                watch(Caller, Name, Ref, Times, NextLine + Interval);
            false ->
                watch(Caller, Name, Ref, Times, NextLine)
        end
    end.

-spec warn_of_delay(term(), pos_integer(), reference()) -> ok.
warn_of_delay(Name, Elapsed, Ref) ->
    ?LOG_ABOUT(
        warning,
        Name,
        "has waited ~b seconds for its source, and has ~b elements so far. "
        "If that number does not rise, check the source and its database.",
        [Elapsed div 1000, cuckoo_filter_nif:size(Ref)]
    ).

%% Databases, transactions and remote calls report failure in these ways.
-spec outcome(Returned :: term(), IsFed :: boolean()) -> outcome().
outcome({error, already_exists}, true) ->
    ok;
outcome({error, Why}, _) ->
    {error, Why};
outcome(Returned, _) when
    Returned =:= error;
    element(1, Returned) =:= error;
    element(1, Returned) =:= aborted;
    element(1, Returned) =:= badrpc;
    element(1, Returned) =:= 'EXIT'
->
    {error, Returned};
outcome(_, true) ->
    ok;
outcome(Returned, false) ->
    case kind(Returned) of
        nothing -> empty;
        stream -> {error, lazy};
        other -> {error, {added_nothing, Returned}}
    end.

%% A fill that adds nothing is fine if the database is empty. Any other result may be its keys, or an error page. A
%% transaction wraps the result in a tuple.
-spec kind(Returned :: term()) -> nothing | stream | other.
kind({Tag, Result}) when Tag =:= ok; Tag =:= atomic ->
    kind(Result);
kind(Result) when Result =:= ok; Result =:= []; is_record(Result, cuckoo_filter) ->
    nothing;
kind(?ELIXIR(_)) ->
    nothing;
kind(Stream) when is_function(Stream, 2) ->
    stream;
kind(#{'__struct__' := Module}) when is_atom(Module) ->
    case lists:suffix(".Stream", atom_to_list(Module)) of
        true -> stream;
        false -> other
    end;
kind(_) ->
    other.

%% As `call/3' for an owner's source, which fails if it raises.
-spec from_source(term(), cuckoo_filter:source(), #cuckoo_filter{}) -> outcome().
from_source(Name, {Module, Function, Args}, Filter) ->
    from_source(Name, fun(Handle) -> apply(Module, Function, [Handle | Args]) end, Filter);
from_source(Name, Fun, Filter) ->
    cuckoo_filter_notes:put(Name, refreshed, self()),
    try
        call(Name, Fun, Filter)
    catch
        Class:Reason:Stack -> {error, {Class, Reason, cuckoo_filter_errors:in_source(Name, Stack)}}
    after
        note_end(Name)
    end.

%% `Had' is the size that the filter which `New' replaces had when the fill began.
-spec verdict(outcome(), New :: #cuckoo_filter{}, Had :: non_neg_integer()) ->
    {ok, [warning()]} | {error, not_enough_space | {source_failed, term()}}.
verdict(Outcome, #cuckoo_filter{ref = Ref}, Had) ->
    case {cuckoo_filter_nif:has_refused(Ref), Outcome} of
        {true, _} ->
            {error, not_enough_space};
        {false, {error, Why}} ->
            {error, {source_failed, Why}};
        {false, empty} ->
            {ok, [{emptied, Had} || Had > 0]};
        {false, ok} ->
            {ok, [{shrunk, Had, Has} || Has <- [cuckoo_filter_nif:size(Ref)], Had > ?SHRINKAGE * max(Has, 1)]}
    end.

%% What an owner's start returns if its fill has failed.
-spec start_error(Reason :: term()) -> {error, {source_failed, term()}}.
start_error({source_failed, _} = Reason) -> {error, Reason};
start_error(Reason) -> {error, {source_failed, Reason}}.

-spec warn(term(), warning()) -> ok.
warn(Name, {emptied, Had}) ->
    ?LOG_ABOUT(
        warning,
        Name,
        "had ~b elements, and is now empty: its fill added nothing. If that is a failure, make "
        "the fill raise or return {error, Why}, so that the filter keeps its elements.",
        [Had]
    );
warn(Name, {shrunk, Had, Has}) ->
    ?LOG_ABOUT(warning, Name, "had ~b elements, and has only ~b after its fill. Check what the fill has added.", [
        Had, Has
    ]);
warn(Name, {empty_file, Had, Path}) ->
    ?LOG_ABOUT(
        warning, Name, "had ~b elements, and is now empty: the snapshot ~ts has none. Check how it was built.", [
            Had, Path
        ]
    ).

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

%% Decides whether a fill has worked. The same rule applies to the fill of a rebuild and to an owner's source.
-module(cuckoo_filter_fill).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([judge/4, verdict/3, warn_of_list/1, from_source/3, from_source/4]).

-define(MINUTE, 60000).

%% `ByOthers' returns the number of writes that did not come from the fill. Each write is counted before it is
%% made, so call `ByOthers' only after reading the filter's size.
-spec judge(term(), Result :: term(), #cuckoo_filter{}, ByOthers :: fun(() -> non_neg_integer())) ->
    ok | {error, not_enough_space | {source_failed, term()}}.
judge(Name, Result, Filter, ByOthers) ->
    case verdict(Result, Filter, ByOthers) of
        returned_a_list -> warn_of_list(Name);
        Verdict -> Verdict
    end.

%% As `judge/4', but it logs nothing.
-spec verdict(Result :: term(), #cuckoo_filter{}, ByOthers :: fun(() -> non_neg_integer())) ->
    ok | returned_a_list | {error, not_enough_space | {source_failed, term()}}.
verdict(Result, Filter, ByOthers) ->
    #{refused := Refused, size := Size} = cuckoo_filter_handle:info(Filter),
    case {failure(Result), Size > ByOthers()} of
        _ when Refused > 0 -> {error, not_enough_space};
        {{error, Why}, _} -> {error, {source_failed, Why}};
        {ok, true} -> ok;
        {ok, false} -> added_nothing(Result)
    end.

%% The fill has added nothing. That is fine if the database is empty, but it is a mistake if the fill has
%% returned its keys instead. A transaction wraps that result in a tuple.
-spec added_nothing(term()) -> ok | returned_a_list | {error, {source_failed, lazy}}.
added_nothing({Tag, Result}) when Tag =:= ok; Tag =:= atomic ->
    added_nothing(Result);
added_nothing(Stream) when is_function(Stream, 2) ->
    {error, {source_failed, lazy}};
added_nothing(#{'__struct__' := Module}) when is_atom(Module) ->
    case lists:suffix(".Stream", atom_to_list(Module)) of
        true -> {error, {source_failed, lazy}};
        false -> ok
    end;
added_nothing([_ | _]) ->
    returned_a_list;
added_nothing(_) ->
    ok.

-spec warn_of_list(term()) -> ok.
warn_of_list(Name) ->
    ?LOG_ABOUT(
        warning,
        Name,
        "is empty: its fill added nothing, and returned a list. The fill must add "
        "the keys itself: pass them to add_many, with the filter that the fill is given.",
        []
    ).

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
    Watcher = spawn(fun() -> watch(monitor(process, Caller), Name, Ref, Interval, Interval) end),
    try
        case Source of
            {Module, Function, Args} -> apply(Module, Function, [Filter | Args]);
            Fun -> Fun(Filter)
        end
    catch
        Class:Reason:Stack -> {error, {Class, Reason, cuckoo_filter_errors:in_source(Name, Stack)}}
    after
        exit(Watcher, kill)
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

%% Whether a fill has worked: one rule for that of a rebuild, and for an owner's source.
-module(cuckoo_filter_fill).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([judge/2, from_source/2]).

-spec judge(Result :: term(), #cuckoo_filter{}) -> ok | {error, not_enough_space | {source_failed, term()}}.
judge(Result, Filter) ->
    case {cuckoo_filter_handle:info(Filter), failure(Result)} of
        {#{refused := Refused}, _} when Refused > 0 -> {error, not_enough_space};
        {_, {error, Why}} -> {error, {source_failed, Why}};
        {_, ok} -> ok
    end.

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

%% Calls a source, and gives what it raises as an error.
-spec from_source(cuckoo_filter:source(), #cuckoo_filter{}) -> term().
from_source({Module, Function, Args}, Filter) ->
    from_source(fun(New) -> apply(Module, Function, [New | Args]) end, Filter);
from_source(Fun, Filter) ->
    try
        Fun(Filter)
    catch
        Class:Reason:Stack -> {error, {Class, Reason, Stack}}
    end.

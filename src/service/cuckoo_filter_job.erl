%% A linked process that does one slow job, and passes its result in its exit reason.
-module(cuckoo_filter_job).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([start_link/1, result/1]).
-export([run/1]).

-spec start_link(fun(() -> term())) -> pid().
start_link(Fun) ->
    spawn_link(?MODULE, run, [Fun]).

-spec run(fun(() -> term())) -> no_return().
run(Fun) ->
    try cuckoo_filter_outline:guard(Fun) of
        Result -> exit({shutdown, {result, Result}})
    catch
        error:{cuckoo_filter_fault, out_of_memory} -> exit({shutdown, {result, {error, system_limit}}})
    end.

-spec result(ExitReason :: term()) -> term().
result({shutdown, {result, Result}}) -> Result;
result(Crash) -> {error, Crash}.

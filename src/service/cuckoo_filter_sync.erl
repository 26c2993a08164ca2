%% How callers of `sync' reach a filter's owner. All that are waiting when it begins a save share that save.
-module(cuckoo_filter_sync).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([sync/1, waiting/0, answer/2]).

-export_type([caller/0]).

%% How many milliseconds a caller waits for an owner that has crashed to be started again.
-define(RESTART, 5000).

-type caller() :: reference().

-spec sync(#cuckoo_filter{}) -> ok | {error, file:posix()}.
sync(#cuckoo_filter{name = Name}) ->
    sync(Name, ?RESTART).

-spec sync(term(), Patience :: non_neg_integer()) -> ok | {error, file:posix()}.
sync(Name, Patience) ->
    case cuckoo_filter_notes:get(Name, owner) of
        %% Log and telemetry handlers run in the owner.
        #ownership{state = running, has_path = true, pid = Owner} when Owner =:= self() ->
            {error, edeadlk};
        #ownership{state = running, has_path = true, pid = Owner} when Patience > 0 ->
            Caller = monitor(process, Owner, [{alias, reply_demonitor}]),
            Owner ! {sync, Caller},
            receive
                {Caller, Result} ->
                    Result;
                {'DOWN', Caller, _, _, _} ->
                    timer:sleep(5),
                    sync(Name, Patience - 5)
            end;
        _ ->
            ?FAULT(no_path)
    end.

%% Takes the callers that are in the owner's mailbox, each as `{sync, Caller}'.
-spec waiting() -> [caller()].
waiting() ->
    receive
        {sync, Caller} when is_reference(Caller) -> [Caller | waiting()]
    after 0 -> []
    end.

-spec answer([caller()], ok | {error, file:posix()}) -> ok.
answer(Callers, Result) ->
    lists:foreach(fun(Caller) -> Caller ! {Caller, Result} end, Callers).

%% How callers reach a filter's owner, for a save or to have its file loaded again. All that are waiting when the owner
%% begins the work share it.
-module(cuckoo_filter_request).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([ask/2, ask_once/3, sync_if_saved/1, sync_all/1, await_restart/1, waiting/1, answer/2]).

-export_type([caller/0]).

%% How many milliseconds a caller waits for an owner that has crashed to be started again.
-define(RESTART, 5000).

%% `save' asks for a whole snapshot.
-type work() :: sync | save | reload.
-type caller() :: reference().
-type result() :: ok | {error, cuckoo_filter:reason()}.

-spec ask(sync | reload, #cuckoo_filter{}) -> result().
ask(Work, #cuckoo_filter{name = Name} = Filter) ->
    await_restart(Name),
    case {Work, cuckoo_filter_notes:living_owner(Name)} of
        {sync, #ownership{has_path = true, pid = Owner}} -> ask_once(Work, Owner, fun() -> ask(Work, Filter) end);
        {reload, #ownership{source = load, pid = Owner}} -> ask_once(Work, Owner, fun() -> ask(Work, Filter) end);
        {sync, _} -> ?FAULT(no_path);
        {reload, _} -> ?FAULT(no_source)
    end.

%% Returns at once, unless the name's owner has files and has crashed.
-spec await_restart(term()) -> ok.
await_restart(Name) ->
    await_restart(Name, cuckoo_filter_time:now_ms() + ?RESTART).

-spec await_restart(term(), Deadline :: integer()) -> ok.
await_restart(Name, Deadline) ->
    case cuckoo_filter_notes:get(Name, owner) of
        #ownership{state = running, pid = Pid, has_path = HasPath, source = Source} when HasPath; Source =:= load ->
            case cuckoo_filter_nif:is_alive(Pid) orelse cuckoo_filter_time:now_ms() >= Deadline of
                true ->
                    ok;
                false ->
                    timer:sleep(5),
                    await_restart(Name, Deadline)
            end;
        _ ->
            ok
    end.

%% Log and telemetry handlers run in the owner, and cannot wait for it.
-spec ask_once(work(), pid(), IfItExits :: fun(() -> result())) -> result().
ask_once(_, Owner, _) when Owner =:= self() ->
    {error, edeadlk};
ask_once(Work, Owner, IfItExits) ->
    Caller = monitor(process, Owner, [{alias, reply_demonitor}]),
    Owner ! {Work, Caller},
    receive
        {Caller, Result} -> Result;
        {'DOWN', Caller, _, _, _} -> IfItExits()
    end.

%% Syncs the name's filter if that has an owner with a path.
-spec sync_if_saved(term()) -> result().
sync_if_saved(Name) ->
    await_restart(Name),
    case cuckoo_filter_notes:claimant(Name) of
        {Owner, Path} when Path =/= undefined -> ask_once(sync, Owner, fun() -> sync_if_saved(Name) end);
        _ -> ok
    end.

%% An Elixir script calls this before it halts. The owners log any failure.
-spec sync_all(ExitStatus :: term()) -> ok.
sync_all(_) ->
    lists:foreach(fun sync_if_saved/1, cuckoo_filter_notes:owned()).

%% Takes the callers that are in the owner's mailbox, each as `{Work, Caller}'.
-spec waiting(work()) -> [caller()].
waiting(Work) ->
    receive
        {Work, Caller} when is_reference(Caller) -> [Caller | waiting(Work)]
    after 0 -> []
    end.

-spec answer([caller()], result()) -> ok.
answer(Callers, Result) ->
    lists:foreach(fun(Caller) -> Caller ! {Caller, Result} end, Callers).

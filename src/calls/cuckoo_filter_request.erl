%% How callers reach a filter's owner, for a save or to have its file loaded again. All that are waiting when the owner
%% begins the work share it.
-module(cuckoo_filter_request).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([ask/2, ask_once/3, sync_if_saved/1, sync_all/1, waiting/1, answer/2]).

-export_type([caller/0]).

%% How many milliseconds a caller waits for an owner that has crashed to be started again.
-define(RESTART, 5000).

%% `save' asks for a whole snapshot.
-type work() :: sync | save | reload.
-type caller() :: reference().
-type result() :: ok | {error, cuckoo_filter:reason()}.

-spec ask(sync | reload, #cuckoo_filter{}) -> result().
ask(Work, #cuckoo_filter{name = Name}) ->
    ask(Work, Name, ?RESTART).

-spec ask(sync | reload, term(), Patience :: non_neg_integer()) -> result().
ask(Work, Name, Patience) ->
    case owner(Work, cuckoo_filter_notes:get(Name, owner)) of
        Owner when is_pid(Owner), Patience > 0 ->
            ask_once(Work, Owner, fun() ->
                timer:sleep(5),
                ask(Work, Name, Patience - 5)
            end);
        _ when Work =:= sync -> ?FAULT(no_path);
        _ ->
            ?FAULT(no_source)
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
    case cuckoo_filter_notes:claimant(Name) of
        {Owner, Path} when Path =/= undefined -> ask_once(sync, Owner, fun() -> sync_if_saved(Name) end);
        _ -> ok
    end.

%% An Elixir script calls this before it halts. The owners log any failure.
-spec sync_all(ExitStatus :: term()) -> ok.
sync_all(_) ->
    lists:foreach(fun sync_if_saved/1, cuckoo_filter_notes:owned()).

-spec owner(sync | reload, #ownership{} | undefined) -> pid() | none.
owner(sync, #ownership{state = running, has_path = true, pid = Owner}) -> Owner;
owner(reload, #ownership{state = running, source = load, pid = Owner}) -> Owner;
owner(_, _) -> none.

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

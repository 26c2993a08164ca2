%% Notes on how each name is looked after. They outlast any one owner and any one filter.
%%
%% The notes change at every start and stop of an owner, and replacing a `persistent_term' makes the VM scan
%% every process. So they are in a public ETS table. The process that holds the table does nothing else, is
%% started on demand, and is linked to nobody. If someone kills it, running owners write their notes again
%% within a second.
-module(cuckoo_filter_notes).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([get/2, put/3, erase/2, is_owned/1, forget/1]).
-export([hold/0, idle/0]).

-type key() :: owner | cluster | log.

-spec get(term(), key()) -> term().
get(Name, Key) ->
    try ets:lookup(?MODULE, {Key, Name}) of
        [{_, Note}] -> Note;
        [] -> undefined
    catch
        error:badarg -> undefined
    end.

-spec put(term(), key(), term()) -> ok.
put(Name, Key, Note) ->
    try ets:insert(?MODULE, {{Key, Name}, Note}) of
        true -> ok
    catch
        error:badarg ->
            _ = proc_lib:start(?MODULE, hold, []),
            put(Name, Key, Note)
    end.

-spec erase(term(), key()) -> ok.
erase(Name, Key) ->
    try ets:delete(?MODULE, {Key, Name}) of
        true -> ok
    catch
        error:badarg -> ok
    end.

%% Whether the name has an owner that is alive.
-spec is_owned(term()) -> boolean().
is_owned(Name) ->
    case get(Name, owner) of
        #ownership{state = running, pid = Pid} -> is_process_alive(Pid);
        _ -> false
    end.

%% Erases the notes of a name that has been freed, unless its owner is running. That owner goes on to look after
%% whichever filter gets the name next.
-spec forget(term()) -> ok.
forget(Name) ->
    case is_owned(Name) of
        true -> ok;
        false -> lists:foreach(fun(Key) -> erase(Name, Key) end, [owner, cluster, log])
    end.

%%% The process that holds the table

-spec hold() -> ok.
hold() ->
    %% Otherwise it would be killed with the application that first needed it.
    group_leader(whereis(init), self()),
    try ets:new(?MODULE, [named_table, public, {read_concurrency, true}]) of
        _ ->
            proc_lib:init_ack(ok),
            idle()
    catch
        %% Another process has created the table first.
        error:badarg -> proc_lib:init_ack(ok)
    end.

-spec idle() -> no_return().
idle() ->
    receive
        _Stray -> idle()
    after 0 -> proc_lib:hibernate(?MODULE, idle, [])
    end.

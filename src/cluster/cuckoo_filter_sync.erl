%% `sync' for a filter that may be in a cluster. All members in step save side by side, so that the writes outlast a
%% kill of all nodes, whichever of them start again.
-module(cuckoo_filter_sync).

-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_view.hrl").

?MODULEDOC(false).

-export([sync/1]).

-type result() :: ok | {error, cuckoo_filter:reason()}.

-spec sync(#cuckoo_filter{}) -> result().
sync(#cuckoo_filter{name = Name, cluster = Cluster} = Filter) ->
    case Cluster =/= false andalso cuckoo_filter_view:get(Name) of
        #view{in_step = Peers, timeout = Timeout} ->
            Deadline = cuckoo_filter_time:now_ms() + Timeout,
            Helpers = [ask(node(Peer), Name, Timeout) || Peer <- Peers],
            try
                await(cuckoo_filter_request:ask(sync, Filter), Helpers, Deadline)
            after
                [demonitor(Monitor, [flush]) andalso exit(Pid, kill) || {Pid, Monitor} <- Helpers]
            end;
        _ ->
            cuckoo_filter_request:ask(sync, Filter)
    end.

%% Each request has a process of its own, because a node that reads nothing suspends its sender.
-spec ask(node(), term(), timeout()) -> {pid(), reference()}.
ask(Node, Name, Timeout) ->
    spawn_monitor(cuckoo_filter_job, run, [fun() -> cuckoo_filter_cluster:call(Node, Name, sync, Timeout) end]).

%% A member that has not answered by the deadline is passed over, as it is by a write.
-spec await(result(), [{pid(), reference()}], Deadline :: integer()) -> result().
await(ok, [{_, Monitor} | Helpers], Deadline) ->
    Result =
        receive
            {'DOWN', Monitor, _, _, Reason} -> theirs(cuckoo_filter_job:result(Reason))
        after max(Deadline - cuckoo_filter_time:now_ms(), 0) -> ok
        end,
    await(Result, Helpers, Deadline);
await(Result, _, _) ->
    Result.

-spec theirs(Answer :: term()) -> result().
theirs({ok, Result}) -> Result;
theirs(_) -> ok.

%% Calls to `cuckoo_filter_cluster:serve/3' on other nodes.
%%
%% A send to a node that reads nothing suspends the sender, past any timeout. So each call is made
%% from a process of its own.
-module(cuckoo_filter_remote).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([ask/4, ask_all/3, call/4, relay/4, hashing/1]).

-type answer() :: {ok, term()} | {error, term()}.
-type request() :: {Version :: pos_integer(), term()}.

-spec ask(node(), term(), request(), non_neg_integer()) -> answer().
ask(Node, Name, Request, Timeout) ->
    hd(ask_all([{Node, Request}], Name, Timeout)).

-spec ask_all([{node(), request()}], term(), integer()) -> [answer()].
ask_all(Requests, Name, Timeout) ->
    Tag = make_ref(),
    Deadline = cuckoo_filter_time:now_ms() + Timeout,
    Askers = [
        spawn_opt(?MODULE, relay, [Node, Name, Request, max(Timeout, 1)], [{monitor, [{tag, Tag}]}])
     || {Node, Request} <- Requests
    ],
    [collect(Asker, Tag, Deadline) || Asker <- Askers].

-spec relay(node(), term(), request(), timeout()) -> no_return().
relay(Node, Name, Request, Timeout) ->
    exit(call(Node, Name, Request, Timeout)).

-spec collect({pid(), reference()}, reference(), integer()) -> answer().
collect({Pid, Monitor}, Tag, Deadline) ->
    receive
        {Tag, Monitor, _, _, {ok, _} = Ok} -> Ok;
        {Tag, Monitor, _, _, {error, _} = Error} -> Error;
        {Tag, Monitor, _, _, Other} -> {error, Other}
    after max(Deadline - cuckoo_filter_time:now_ms(), 0) ->
        demonitor(Monitor, [flush]),
        exit(Pid, kill),
        {error, timeout}
    end.

%% Makes the call in the calling process. It never connects to a node.
-spec call(node(), term(), request(), timeout()) -> term().
call(Node, Name, {Version, Request}, Timeout) ->
    try
        lists:member(Node, nodes(connected)) orelse error(noconnection),
        erpc:call(Node, cuckoo_filter_cluster, serve, [Version, Name, Request], Timeout)
    catch
        _:Reason -> {error, Reason}
    end.

%% What two filters must agree on for the hashes of one to mean anything in the other.
-spec hashing(#cuckoo_filter{}) -> {Seed :: non_neg_integer(), IsCustom :: boolean()}.
hashing(#cuckoo_filter{seed = Seed, hashing = Hashing}) ->
    {Seed, Hashing =:= custom}.

%% Sends a member's messages to its peers, so that the member itself never waits for the network.
%%
%% Any signal to a node that reads nothing suspends its sender, a monitor too. So for each peer there
%% is a process that monitors it, and exits when it is gone. Messages go directly, as long as the
%% connection is not busy. If it is, that process waits with one message at a time, so that a busy
%% connection still lets heartbeats through. The rest are dropped, which the protocol repairs.
-module(cuckoo_filter_link).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([watch/2, send/3, sent/2, exited/2, stop_all/1]).
-export([run/2]).

-export_type([links/0]).

-type links() :: #{Peer :: pid() => {Link :: pid(), idle | busy}}.

-spec watch(pid(), links()) -> links().
watch(Peer, Links) when is_map_key(Peer, Links) ->
    Links;
watch(Peer, Links) ->
    Links#{Peer => {spawn_link(?MODULE, run, [self(), Peer]), idle}}.

-spec send(pid(), term(), links()) -> links().
send(Peer, Message, Links) ->
    case {erlang:send(Peer, Message, [noconnect, nosuspend]), Links} of
        {nosuspend, #{Peer := {Link, idle}}} ->
            Link ! {send, Message},
            Links#{Peer := {Link, busy}};
        _ ->
            Links
    end.

%% Call this when the message `{sent, Peer}' arrives.
-spec sent(pid(), links()) -> links().
sent(Peer, Links) ->
    case Links of
        #{Peer := {Link, _}} -> Links#{Peer := {Link, idle}};
        #{} -> Links
    end.

%% Returns the peer that is gone, if the process that has exited was watching one.
-spec exited(pid(), links()) -> {pid(), links()} | error.
exited(Pid, Links) ->
    case [Peer || {Peer, {Link, _}} <- maps:to_list(Links), Link =:= Pid] of
        [Peer] -> {Peer, maps:remove(Peer, Links)};
        [] -> error
    end.

-spec stop_all(links()) -> ok.
stop_all(Links) ->
    maps:foreach(fun(_, {Link, _}) -> exit(Link, kill) end, Links).

-spec run(pid(), pid()) -> ok.
run(Member, Peer) ->
    %% A monitor would connect to the node.
    case lists:member(node(Peer), nodes(connected)) of
        true -> relay(Member, Peer, monitor(process, Peer));
        false -> ok
    end.

-spec relay(pid(), pid(), reference()) -> ok.
relay(Member, Peer, Monitor) ->
    receive
        {send, Message} ->
            _ = erlang:send(Peer, Message, [noconnect]),
            Member ! {sent, Peer},
            relay(Member, Peer, Monitor);
        {'DOWN', Monitor, _, _, _} ->
            ok
    end.

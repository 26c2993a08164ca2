%% Sends a member's messages to its peers, so that the member itself never waits for the network.
%%
%% Any signal to a node that reads nothing suspends its sender, a monitor too. So for each peer there
%% is a process that monitors it, and exits when it is gone. Messages go directly, as long as the
%% connection is not busy. If it is, they queue up in that process, which sends them in their order.
-module(cuckoo_filter_link).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([watch/2, send/3, send_if_idle/3, sent/2, exited/2, drain/3, stop_all/1]).
-export([run/2, relay/3]).

-export_type([links/0]).

-type links() :: #{Peer :: pid() => {Link :: pid(), Queued :: non_neg_integer()}}.

-spec watch(pid(), links()) -> links().
watch(Peer, Links) when is_map_key(Peer, Links) ->
    Links;
watch(Peer, Links) ->
    Links#{Peer => {proc_lib:spawn_link(?MODULE, run, [self(), Peer]), 0}}.

-spec send(pid(), term(), links()) -> links().
send(Peer, _, Links) when not is_map_key(Peer, Links) ->
    Links;
send(Peer, Message, Links) ->
    #{Peer := {Link, Queued}} = Links,
    case Queued > 0 orelse erlang:send(Peer, Message, [noconnect, nosuspend]) =:= nosuspend of
        true ->
            Link ! {send, Message},
            Links#{Peer := {Link, Queued + 1}};
        false ->
            Links
    end.

%% As `send/3', but it drops the message if another is waiting.
-spec send_if_idle(pid(), term(), links()) -> links().
send_if_idle(Peer, Message, Links) ->
    case Links of
        #{Peer := {_, 0}} -> send(Peer, Message, Links);
        #{} -> Links
    end.

%% Call this when the message `{sent, Peer}' arrives.
-spec sent(pid(), links()) -> links().
sent(Peer, Links) ->
    #{Peer := {Link, Queued}} = Links,
    Links#{Peer := {Link, Queued - 1}}.

%% Returns the peer that is gone, if the process that has exited was watching one.
-spec exited(pid(), links()) -> {pid(), links()} | error.
exited(Pid, Links) ->
    case [Peer || {Peer, {Link, _}} <- maps:to_list(Links), Link =:= Pid] of
        [Peer] -> {Peer, maps:remove(Peer, Links)};
        [] -> error
    end.

%% Waits until the messages for these peers have been sent, or none has been for `Timeout'.
-spec drain([pid()], timeout(), links()) -> links().
drain(Peers, Timeout, Links) ->
    case [{Peer, Link} || Peer <- Peers, #{Peer := {Link, Queued}} <- [Links], Queued > 0] of
        [] ->
            Links;
        [{Peer, Link} | _] ->
            receive
                {sent, Peer} -> drain(Peers, Timeout, sent(Peer, Links));
                {'EXIT', Link, _} -> drain(Peers, Timeout, maps:remove(Peer, Links))
            after Timeout -> Links
            end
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

%% While it is idle it runs no code, so that old code can be purged.
-spec relay(pid(), pid(), reference()) -> ok.
relay(Member, Peer, Monitor) ->
    receive
        {send, Message} ->
            _ = erlang:send(Peer, Message, [noconnect]),
            Member ! {sent, Peer},
            ?MODULE:relay(Member, Peer, Monitor);
        {'DOWN', Monitor, _, _, _} ->
            ok;
        _Stray ->
            ?MODULE:relay(Member, Peer, Monitor)
    after 0 -> proc_lib:hibernate(?MODULE, relay, [Member, Peer, Monitor])
    end.

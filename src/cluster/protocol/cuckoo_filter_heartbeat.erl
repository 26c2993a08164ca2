%% What a member tells each peer about itself: on every tick, and at once when it matters.
%%
%% A peer that sees a higher vector asks for what it lacks. Nothing else detects a missed write, so
%% lost, late and repeated messages, and the last writes of a dead member, need no rule of their own.
-module(cuckoo_filter_heartbeat).

-include("../../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([new/0, announce/1, announce/2, ping/2, count/1, send_due/4]).

-export_type([heartbeats/0, heartbeat/0]).

-record(heartbeats, {
    count = 0 :: non_neg_integer(),
    %% The news in the last heartbeat to each peer. If they change, another is due.
    told = #{} :: #{pid() => term()}
}).

-opaque heartbeats() :: #heartbeats{}.

%% A later version may add keys.
-type heartbeat() :: #{
    %% A later heartbeat has a higher count.
    count := pos_integer(),
    %% Identifies this run of the sender's VM, and so stays the same when its owner restarts.
    vm := non_neg_integer(),
    origin := cuckoo_filter_vector:origin(),
    seniority := cuckoo_filter_lifecycle:seniority(),
    shape := cuckoo_filter_shape:shape(),
    timeout := pos_integer(),
    vector := cuckoo_filter_vector:vector(),
    floor := cuckoo_filter_vector:vector(),
    acked := cuckoo_filter_vector:vector(),
    archives := cuckoo_filter_vector:vector(),
    can_donate := boolean(),
    %% Whether its filter has elements that no write has added.
    has_extras := boolean(),
    %% Whether `rebuild' has replaced its filter, which may then lack elements whose writes it counts.
    is_rebuilt := boolean(),
    is_fresh := boolean(),
    %% A busy connection drops no piece of a copy.
    can_queue := true,
    does_not_fit := boolean(),
    progress := cuckoo_filter_peers:progress(),
    how := cuckoo_filter_episode:how() | none,
    fill := cuckoo_filter_refill:status(),
    %% The sender's folds, oldest first, unless the receiver has made the same ones.
    folds := [cuckoo_filter_vector:fold()],
    %% The next fields say how the sender sees the receiver.
    has_heard := boolean(),
    accepts := boolean(),
    awaits := boolean(),
    is_in_step := boolean(),
    wants_answer := boolean(),
    _ => _
}.

-spec new() -> heartbeats().
new() -> #heartbeats{}.

%% The count of the last heartbeat.
-spec count(heartbeats()) -> non_neg_integer().
count(#heartbeats{count = Count}) -> Count.

%% Makes a heartbeat due to every peer.
-spec announce(heartbeats()) -> heartbeats().
announce(Heartbeats) ->
    Heartbeats#heartbeats{told = #{}}.

-spec announce(pid(), heartbeats()) -> heartbeats().
announce(Pid, #heartbeats{told = Told} = Heartbeats) ->
    Heartbeats#heartbeats{told = maps:remove(Pid, Told)}.

%% Makes a heartbeat due to these peers, and asks them to answer at once.
-spec ping([pid()], heartbeats()) -> heartbeats().
ping(Pids, #heartbeats{told = Told} = Heartbeats) ->
    Heartbeats#heartbeats{told = maps:merge(Told, maps:from_keys(Pids, ping))}.

%% `News' is what every peer must hear at once, and each peer comes with news of its own. `Rest' gives the other fields.
-spec send_due(News :: map(), [{send | send_if_idle, pid(), map()}], Rest :: fun((pid()) -> map()), heartbeats()) ->
    {[cuckoo_filter_message:effect()], heartbeats()}.
send_due(News, Peers, Rest, #heartbeats{count = Count, told = Told}) ->
    Due = [Peer || {_, Pid, Own} = Peer <- Peers, maps:get(Pid, Told, none) =/= {News, Own}],
    Send = fun({Number, {How, Pid, Own}}) ->
        Heartbeat = maps:merge(maps:merge(Rest(Pid), News), Own),
        {How, Pid, {heartbeat, Heartbeat#{count => Count + Number, wants_answer => maps:get(Pid, Told, none) =:= ping}}}
    end,
    Latest = maps:from_list([{Pid, {News, Own}} || {_, Pid, Own} <- Peers]),
    {lists:map(Send, lists:enumerate(Due)), #heartbeats{count = Count + length(Due), told = Latest}}.

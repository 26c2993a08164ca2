%% The process that keeps this node's copy in step with the others. It decides nothing: it hands each
%% event to `cuckoo_filter_protocol', and carries out the effects.
%%
%% It is linked to its owner. It is a separate process so that a long save delays no write. For the same reason it
%% logs nothing and emits no event, but sends its owner a `{report, Report}'.
-module(cuckoo_filter_member).

-behaviour(gen_server).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").
-include("cuckoo_filter_view.hrl").
-include("protocol/cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([start_link/3, activity/1, leave/1, refill/1]).

-export([init/1, handle_continue/2, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-export_type([found/0]).

%% A longer time without any event means that the VM was paused.
-define(PAUSE, 1500).
%% The time between two attempts to connect to a node.
-define(RECONNECT_PAUSE, 100).
%% With the usual heap, nearly every write would cost a garbage collection.
-define(HEAP_WORDS, 4000).

-record(state, {
    owner :: #owner{},
    protocol :: cuckoo_filter_protocol:state(),
    view :: #view{},
    parent :: pid(),
    links = #{} :: cuckoo_filter_link:links(),
    helpers = #{} :: #{pid() => job()},
    %% The owner, while it waits for the shutdown to end.
    waiting = none :: gen_server:from() | none,
    last_event :: integer()
}).

-type state() :: #state{}.
%% Where the owner has found its filter.
-type found() :: live | loaded | created.
%% A helper process connects to a node, looks for a member on one, or does a slow job for the protocol.
-type job() :: {reach | search, node()} | {work, cuckoo_filter_message:job()}.

%% The caller gets `{joined, ok}' when the member has caught up with the members that are connected, and its filter has
%% the name. Otherwise it gets `{joined, {error, cuckoo_filter:owner_error()}}'. If the owner does not wait, the filter
%% has the name when this returns, and there is no such error.
-spec start_link(found(), #cuckoo_filter{}, #owner{}) -> gen_server:start_ret().
start_link(Found, Filter, Owner) ->
    Options = [{spawn_opt, [{min_heap_size, ?HEAP_WORDS}]}],
    gen_server:start_link(?MODULE, {Found, Filter, Owner, self()}, Options).

-spec activity(pid()) -> cuckoo_filter_message:activity().
activity(Member) ->
    gen_server:call(Member, activity, infinity).

%% Returns when another member has all of this one's writes, or when that can no longer be expected.
-spec leave(pid()) -> handed_over | alone.
leave(Member) ->
    try
        gen_server:call(Member, leave, infinity)
    catch
        exit:{_, {gen_server, call, _}} -> alone
    end.

%% Returns when the member has called its source. The other members do not.
-spec refill(term()) -> ok.
refill(Name) ->
    try gen_server:call(cuckoo_filter_view:member(Name), refill, infinity) of
        _ -> ok
    catch
        exit:{_, {gen_server, call, _}} -> ok
    end.

-spec init({found(), #cuckoo_filter{}, #owner{}, pid()}) ->
    {ok, state(), {continue, join}}.
init({Found, Filter, #owner{name = Name, cluster = Cluster, cluster_timeout = Timeout} = Owner, Parent}) ->
    process_flag(trap_exit, true),
    Seed = {os:system_time(), erlang:phash2({node(), os:getpid()}), erlang:unique_integer()},
    {Random, _} = rand:uniform_s(1 bsl 63, rand:seed_s(exsss, Seed)),
    Origin = cuckoo_filter_vector:new_origin(os:system_time(millisecond), Random),
    Born =
        case cuckoo_filter_view:get(Name) of
            #view{born = Earlier} when Found =:= live -> Earlier;
            _ -> Origin
        end,
    %% From here on, callers hand their writes to this process, and leave the label alone.
    View = #view{
        member = self(), timeout = Timeout, born = Born, ran = cuckoo_filter_time:now_ms(), is_starting = Filter#cuckoo_filter.is_filled
    },
    cuckoo_filter_notes:put(Name, cluster, View),
    IsNamed = Found =:= live orelse not Owner#owner.waits,
    Config = #{
        name => Name,
        vm => Born band ?MAX_U64,
        born => Born,
        is_live => Found =:= live,
        is_named => IsNamed,
        timeout => Timeout,
        timing => Owner#owner.timing,
        on_mismatch => Owner#owner.on_mismatch,
        options => Owner#owner.options,
        is_free => fun cuckoo_filter_wait:is_free/1
    },
    Clustered = Filter#cuckoo_filter{cluster = Cluster, name = map_get(IsNamed, #{true => Name, false => undefined})},
    State = #state{
        owner = Owner,
        protocol = cuckoo_filter_protocol:new(Config, Clustered, Origin, history(Found, Filter, Owner), cuckoo_filter_time:now_ms()),
        view = View,
        parent = Parent,
        last_event = cuckoo_filter_time:now_ms()
    },
    cuckoo_filter_notes:erase(Name, log),
    case IsNamed of
        true -> {ok, carry_out({publish, Clustered}, State), {continue, join}};
        false -> {ok, State, {continue, join}}
    end.

-spec history(found(), #cuckoo_filter{}, #owner{}) -> cuckoo_filter_replica:history().
history(created, _, _) ->
    created;
history(loaded, _, #owner{path = Path}) ->
    cuckoo_filter_checkpoint:read(Path);
history(live, #cuckoo_filter{cluster = false}, _) ->
    unknown;
history(live, #cuckoo_filter{ref = Ref}, #owner{name = Name}) ->
    case cuckoo_filter_notes:get(Name, log) of
        undefined -> {cuckoo_filter_nif:label(Ref), none};
        Log -> {cuckoo_filter_nif:label(Ref), Log}
    end.

%% This comes before any message. Otherwise a caller's write could end the start before the search for peers had begun.
-spec handle_continue(join, state()) -> {noreply, state()}.
handle_continue(join, State) ->
    ok = net_kernel:monitor_nodes(true),
    {noreply, step(tick, search(nodes(), State))}.

-spec handle_call(term(), gen_server:from(), state()) -> {reply, term(), state()} | {noreply, state()}.
handle_call(leave, From, State) ->
    MayConnect = not lists:member(application:get_env(kernel, dist_auto_connect, always), [never, once]),
    {noreply, step({leave, MayConnect}, State#state{waiting = From})};
handle_call(activity, _, #state{protocol = Protocol} = State) ->
    {reply, cuckoo_filter_protocol:activity(Protocol), State};
handle_call({log, Vector}, _, #state{protocol = Protocol} = State) ->
    {reply, cuckoo_filter_log:above(Vector, cuckoo_filter_protocol:log(Protocol)), State};
handle_call(refresh, From, State) ->
    {noreply, step({refresh, From}, State)};
handle_call(refill, From, State) ->
    {noreply, step({refill, From}, State)}.

-spec handle_cast(term(), state()) -> {noreply, state()}.
handle_cast(_Request, State) ->
    {noreply, State}.

-spec handle_info(term(), state()) -> {noreply, state()} | {stop, term(), state()}.
handle_info(#call{} = Call, State) ->
    {noreply, step({calls, [Call | waiting_calls()]}, State)};
handle_info({message, _, _, _} = Message, State) ->
    {noreply, step(Message, State)};
handle_info(Event, State) when
    Event =:= nudge; element(1, Event) =:= met; element(1, Event) =:= calls; element(1, Event) =:= done
->
    {noreply, step(Event, State)};
handle_info(tick, State) ->
    #state{view = View, last_event = Now} = Ticked = step(tick, State),
    {noreply, show(View#view{ran = Now}, Ticked)};
handle_info(search, State) ->
    {noreply, search(nodes(), State)};
handle_info(collect, State) ->
    erlang:garbage_collect(),
    {noreply, State};
handle_info({sent, Peer}, #state{links = Links} = State) ->
    {noreply, State#state{links = cuckoo_filter_link:sent(Peer, Links)}};
handle_info({nodeup, Node}, State) when Node =/= node() ->
    {noreply, search([Node], State)};
handle_info({'EXIT', Pid, Reason}, #state{helpers = Helpers, links = Links} = State) ->
    case {maps:take(Pid, Helpers), cuckoo_filter_link:exited(Pid, Links)} of
        {{Job, Rest}, _} ->
            {noreply, helped(Job, cuckoo_filter_job:result(Reason), State#state{helpers = Rest})};
        %% Look for the peer again. Its node may already have reconnected, or only the link process may have
        %% been killed.
        {_, {Peer, Rest}} ->
            Connected = [Node || Node <- nodes(), Node =:= node(Peer)],
            {noreply, search(Connected, step({lost, Peer}, State#state{links = Rest}))};
        _ ->
            {noreply, State}
    end;
handle_info(_Other, State) ->
    {noreply, State}.

-spec terminate(term(), state()) -> ok.
terminate(_Reason, #state{owner = #owner{name = Name}, helpers = Helpers} = State) ->
    %% The links would not be enough, because a source may trap exits.
    maps:foreach(fun(Pid, _) -> exit(Pid, kill) end, Helpers),
    #state{protocol = Protocol, links = Links} = Aborted = step(abort, State),
    cuckoo_filter_notes:put(Name, log, cuckoo_filter_protocol:log(Protocol)),
    cuckoo_filter_link:stop_all(Links),
    _ = step({calls, waiting_calls()}, Aborted),
    ok.

%%% Events and effects

%% Takes all the calls in the mailbox, so that they become one event. Each caller waits for its answer, so there
%% are never more calls than callers.
-spec waiting_calls() -> [#call{}].
waiting_calls() ->
    receive
        #call{} = Call -> [Call | waiting_calls()]
    after 0 -> []
    end.

-spec step(cuckoo_filter_message:event(), state()) -> state().
step(Event, #state{owner = Owner, protocol = Protocol, last_event = Last} = State) ->
    Now = cuckoo_filter_time:now_ms(),
    %% After a pause, expire first. Otherwise new elements would join the overdue generation and keep its old
    %% elements alive.
    _ = Now - Last > ?PAUSE andalso cuckoo_filter_expiry:keep(cuckoo_filter_protocol:filter(Protocol), Owner#owner.timing),
    {Effects, Next} = cuckoo_filter_protocol:handle(Event, Now, Protocol),
    carry_out_all(Effects, State#state{protocol = Next, last_event = Now}).

-spec carry_out_all([cuckoo_filter_message:effect()], state()) -> state().
carry_out_all([], State) -> State;
carry_out_all([Effect | Effects], State) -> carry_out_all(Effects, carry_out(Effect, State)).

-spec carry_out(cuckoo_filter_message:effect(), state()) -> state().
carry_out({send, Peer, Message}, #state{links = Links, last_event = Now} = State) ->
    State#state{links = cuckoo_filter_link:send(Peer, {message, self(), Now, Message}, Links)};
carry_out({send_if_idle, Peer, Message}, #state{links = Links, last_event = Now} = State) ->
    State#state{links = cuckoo_filter_link:send_if_idle(Peer, {message, self(), Now, Message}, Links)};
carry_out({reply, From, Answer}, State) ->
    gen_server:reply(From, Answer),
    State;
carry_out({timer, Delay, Event}, #state{last_event = Now} = State) ->
    _ = erlang:send_after(Now + Delay, self(), Event, [{abs, true}]),
    State;
carry_out({watch, Peer}, #state{links = Links} = State) ->
    State#state{links = cuckoo_filter_link:watch(Peer, Links)};
carry_out({reach, Peers}, State) ->
    Reach = fun(Peer, Each) -> help({reach, node(Peer)}, fun() -> keep_connecting(node(Peer)) end, Each) end,
    lists:foldl(Reach, State, Peers);
carry_out({work, Id, Fun}, State) ->
    help({work, Id}, Fun, State);
carry_out({fill, Id, Filter}, #state{owner = #owner{name = Name, source = Source}} = State) ->
    help({work, Id}, fun() -> cuckoo_filter_fill:from_source(Name, Source, Filter) end, State);
carry_out({cancel, Id}, #state{helpers = Helpers} = State) ->
    Cancelled = [Pid || {Pid, {work, Each}} <- maps:to_list(Helpers), Each =:= Id],
    lists:foreach(fun(Pid) -> exit(Pid, kill) end, Cancelled),
    State#state{helpers = maps:without(Cancelled, Helpers)};
carry_out({publish, #cuckoo_filter{name = Name} = Filter}, State) ->
    case cuckoo_filter_names:lookup(Name) of
        Filter -> ok;
        _ -> cuckoo_filter_registrar:register(Filter)
    end,
    State;
carry_out({standing, #{is_ready := IsReady, peers := Peers} = Standing}, #state{view = View} = State) ->
    InStep = [Pid || {Pid, {in_step, _, _}} <- maps:to_list(Peers)],
    {Uncounted, Others} = {map_get(uncounted, Standing), maps:keys(Peers) -- InStep},
    Shown = show(View#view{is_ready = IsReady, in_step = InStep, uncounted = Uncounted, out_of_step = Others}, State),
    State#state.parent ! {report, {standing, Standing}},
    Shown;
carry_out({report, _} = Report, #state{parent = Parent} = State) ->
    Parent ! Report,
    State;
carry_out({joined, _} = Joined, #state{parent = Parent, view = View} = State) ->
    Shown = show(View#view{is_starting = false}, State),
    Parent ! Joined,
    Shown;
carry_out({left, Result}, #state{waiting = From, view = View, links = Links} = State) ->
    %% The goodbyes may still be waiting for a busy connection.
    Told = [Pid || Result =:= handed_over, Pid <- View#view.in_step],
    Drained = cuckoo_filter_link:drain(Told, View#view.timeout, Links),
    gen_server:reply(From, Result),
    State#state{waiting = none, links = Drained};
carry_out(collect, State) ->
    %% Collect in a later step, when the current event no longer refers to the garbage.
    self() ! collect,
    State.

%% If the table of notes was lost, a member that looked for this one meanwhile found none.
-spec show(#view{}, state()) -> state().
show(View, #state{owner = #owner{name = Name}} = State) ->
    _ = cuckoo_filter_notes:replace(Name, cluster, View) orelse (self() ! search),
    State#state{view = View}.

%%% Its other processes

%% Asks each node for its member. A node that reads nothing holds up only its own search.
-spec search([node()], state()) -> state().
search(Nodes, #state{owner = #owner{name = Name}} = State) ->
    Request = {2, {meet, self()}},
    Search = fun(Node, Each) ->
        help({search, Node}, fun() -> cuckoo_filter_remote:call(Node, Name, Request, infinity) end, Each)
    end,
    count_searches(lists:foldl(Search, State, Nodes)).

%% `global' may disconnect the node again, while it is still dealing with the earlier loss.
-spec keep_connecting(node()) -> no_return().
keep_connecting(Node) ->
    _ = net_kernel:connect_node(Node),
    timer:sleep(?RECONNECT_PAUSE),
    keep_connecting(Node).

-spec count_searches(state()) -> state().
count_searches(#state{helpers = Helpers} = State) ->
    step({unanswered, length([Node || {search, Node} <- maps:values(Helpers)])}, State).

-spec helped(job(), term(), state()) -> state().
helped({reach, _}, _, State) -> State;
helped({work, Id}, Result, State) -> step({done, Id, Result}, State);
helped({search, _}, {ok, Peer}, State) when is_pid(Peer) -> count_searches(step({met, Peer}, State));
helped({search, Node}, {error, killed}, State) -> search([Node], State);
helped({search, _}, _, State) -> count_searches(State).

-spec help(job(), fun(() -> term()), state()) -> state().
help(Job, Fun, #state{helpers = Helpers} = State) ->
    State#state{helpers = Helpers#{cuckoo_filter_job:start_link(Fun) => Job}}.

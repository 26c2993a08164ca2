%% The process that keeps this node's copy in step with the others. It decides nothing: it hands each
%% event to `cuckoo_filter_protocol', and carries out the effects.
%%
%% It is linked to its owner. It is a separate process so that a long save delays no write. For the same reason it
%% logs nothing and emits no event, but sends its owner a `{report, Report}'. A stand-in has no owner, and sends
%% its reports to a process of its own.
-module(cuckoo_filter_member).

-behaviour(gen_server).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").
-include("cuckoo_filter_view.hrl").
-include("protocol/cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([start_link/3, start_stand_in/1, activity/1, leave/1, refill/1]).

-export([init/1, handle_continue/2, handle_call/3, handle_cast/2, handle_info/2, terminate/2, format_status/1]).

-export_type([found/0]).

%% A longer time without any event means that the VM was paused.
-define(PAUSE, 1500).
%% The time between two attempts to connect to a node.
-define(RECONNECT_PAUSE, 100).
%% With the usual heap, nearly every write would cost a garbage collection.
-define(OPTIONS, [{spawn_opt, [{min_heap_size, 4000}]}]).

-record(state, {
    owner :: #owner{},
    protocol :: cuckoo_filter_protocol:state(),
    view :: #view{},
    has_owner :: boolean(),
    reports_to :: pid(),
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
    gen_server:start_link(?MODULE, {Found, Filter, Owner, self()}, ?OPTIONS).

-spec start_stand_in(term()) -> gen_server:start_ret().
start_stand_in(Name) ->
    case cuckoo_filter_stand_in:needed(Name) of
        {Filter, Owner} -> gen_server:start_link(?MODULE, {live, Filter, Owner, none}, ?OPTIONS);
        false -> ignore
    end.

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
    try gen_server:call(cuckoo_filter_stand_in:owners_member(Name), refill, infinity) of
        _ -> ok
    catch
        exit:{_, {gen_server, call, _}} -> ok
    end.

-spec init({found(), #cuckoo_filter{}, #owner{}, Parent :: pid() | none}) -> {ok, state(), {continue, join}}.
init({Found, Filter, #owner{name = Name, cluster = Cluster, cluster_timeout = Timeout} = Owner, Parent}) ->
    process_flag(trap_exit, true),
    ReportsTo =
        case Parent of
            none ->
                proc_lib:spawn_link(cuckoo_filter_report, run, [cuckoo_filter_report:new(Owner)]);
            _ ->
                cuckoo_filter_stand_in:take_over(Owner),
                Parent
        end,
    Seed = {os:system_time(), erlang:phash2({node(), os:getpid()}), erlang:unique_integer()},
    {Random, _} = rand:uniform_s(1 bsl 63, rand:seed_s(exsss, Seed)),
    Origin = cuckoo_filter_vector:new_origin(os:system_time(millisecond), Random),
    {Born, Most} =
        case cuckoo_filter_view:get(Name) of
            #view{} = Earlier when Found =:= live -> {Earlier#view.born, cuckoo_filter_view:vouched_for(Earlier)};
            _ -> {Origin, infinity}
        end,
    Now = cuckoo_filter_time:now_ms(),
    View = #view{
        member = self(),
        timeout = Timeout,
        born = Born,
        ran = Now,
        vouches_for = Most,
        repeats_adds = Cluster =:= sourced
    },
    cuckoo_filter_notes:put(Name, cluster, View),
    IsNamed = Found =:= live orelse not Owner#owner.waits,
    Config = #{
        name => Name,
        vm => Born band ?MAX_U64,
        born => Born,
        is_live => Found =:= live,
        is_named => IsNamed,
        has_owner => Parent =/= none,
        timeout => Timeout,
        timing => Owner#owner.timing,
        on_mismatch => Owner#owner.on_mismatch,
        options => Owner#owner.options,
        vouches_for => Most,
        is_free => fun cuckoo_filter_wait:is_free/1
    },
    Clustered =
        case IsNamed of
            true -> Filter#cuckoo_filter{cluster = Cluster, name = Name};
            false -> Filter#cuckoo_filter{cluster = Cluster, name = undefined}
        end,
    History = history(Found, Filter, Owner),
    Protocol = cuckoo_filter_outline:guard(fun() ->
        cuckoo_filter_protocol:new(Config, Clustered, Origin, History, cuckoo_filter_time:now_ms())
    end),
    State = #state{
        owner = Owner,
        protocol = Protocol,
        view = View,
        has_owner = Parent =/= none,
        reports_to = ReportsTo,
        last_event = cuckoo_filter_time:now_ms()
    },
    cuckoo_filter_notes:erase(Name, log),
    case IsNamed of
        true -> {ok, carry_out({publish, cuckoo_filter_protocol:filter(Protocol)}, State), {continue, join}};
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
    {noreply, cuckoo_filter_outline:guard(fun() -> step(tick, search(nodes(), State)) end)}.

-spec handle_call(term(), gen_server:from(), state()) -> {reply, term(), state()} | {noreply, state()}.
handle_call(Request, From, State) ->
    cuckoo_filter_outline:guard(fun() -> call(Request, From, State) end).

-spec call(term(), gen_server:from(), state()) -> {reply, term(), state()} | {noreply, state()}.
call(leave, From, State) ->
    MayConnect = not lists:member(application:get_env(kernel, dist_auto_connect, always), [never, once]),
    {noreply, step({leave, MayConnect}, State#state{waiting = From})};
call(activity, _, #state{protocol = Protocol} = State) ->
    {reply, cuckoo_filter_protocol:activity(Protocol), State};
call({log, Vector}, _, #state{protocol = Protocol} = State) ->
    {reply, cuckoo_filter_log:above(Vector, cuckoo_filter_protocol:log(Protocol)), State};
call(refresh, From, State) ->
    {noreply, step({refresh, From}, State)};
call(refill, From, State) ->
    {noreply, step({refill, From}, State)}.

-spec handle_cast(term(), state()) -> {noreply, state()}.
handle_cast(_Request, State) ->
    {noreply, State}.

%% A stand-in exits as soon as its filter has lost the name, or has left the cluster.
-spec handle_info(term(), state()) -> {noreply, state()} | {stop, shutdown, state()}.
handle_info(Message, #state{has_owner = HasOwner} = State) ->
    case HasOwner orelse has_the_name(State) of
        true -> {noreply, cuckoo_filter_outline:guard(fun() -> info(Message, State) end)};
        false -> {stop, shutdown, State}
    end.

-spec has_the_name(state()) -> boolean().
has_the_name(#state{owner = #owner{name = Name}, protocol = Protocol}) ->
    #cuckoo_filter{ref = Ref} = cuckoo_filter_protocol:filter(Protocol),
    case cuckoo_filter_names:lookup(Name) of
        #cuckoo_filter{ref = Ref, cluster = Cluster} -> Cluster =/= false;
        _ -> false
    end.

-spec info(term(), state()) -> state().
info(#call{} = Call, State) ->
    step({calls, [Call | waiting_calls()]}, State);
info({message, _, _, Body} = Message, State) ->
    case cuckoo_filter_message:is_known(Body) of
        true -> step(Message, State);
        false -> carry_out({report, not_understood}, State)
    end;
info(Event, State) when
    Event =:= nudge; element(1, Event) =:= met; element(1, Event) =:= calls; element(1, Event) =:= done
->
    step(Event, State);
info({doubted, _} = Doubt, State) ->
    step(Doubt, State);
info(tick, State) ->
    #state{view = View, last_event = Now} = Ticked = step(tick, State),
    show(View#view{ran = Now}, Ticked);
info(search, State) ->
    search(nodes(), State);
info(collect, State) ->
    erlang:garbage_collect(),
    State;
info({sent, Peer}, #state{links = Links} = State) ->
    State#state{links = cuckoo_filter_link:sent(Peer, Links)};
info({nodeup, Node}, State) when Node =/= node() ->
    search([Node], State);
info({Change, _Node}, State) when Change =:= nodeup; Change =:= nodedown ->
    State;
info({'EXIT', Pid, Reason}, #state{helpers = Helpers, links = Links} = State) ->
    case {maps:take(Pid, Helpers), cuckoo_filter_link:exited(Pid, Links)} of
        {{Job, Rest}, _} ->
            helped(Job, cuckoo_filter_job:result(Reason), State#state{helpers = Rest});
        %% Look for the peer again. Its node may already have reconnected, or only the link process may have
        %% been killed.
        {_, {Peer, Rest}} ->
            search([Node || Node <- nodes(), Node =:= node(Peer)], step({lost, Peer}, State#state{links = Rest}));
        _ ->
            State
    end;
info(_Other, State) ->
    carry_out({report, not_understood}, State).

%% The state and the messages have the seed, and grow with the writes. So no crash report shows them.
-spec format_status(gen_server:format_status()) -> gen_server:format_status().
format_status(Status) ->
    Outline = fun
        (state, #state{owner = #owner{name = Name}}) -> {member_of, Name};
        (reason, Reason) -> Reason;
        (log, _) -> [];
        (_, Term) -> cuckoo_filter_outline:term(Term)
    end,
    maps:map(Outline, Status).

-spec terminate(term(), state()) -> ok.
terminate(_Reason, State) ->
    %% This keeps the mailbox out of the crash report.
    _ = process_flag(sensitive, true),
    cuckoo_filter_outline:guard(fun() -> abort(State) end).

-spec abort(state()) -> ok.
abort(#state{owner = #owner{name = Name}, helpers = Helpers} = State) ->
    %% The links would not be enough, because a source may trap exits.
    maps:foreach(fun(Pid, _) -> exit(Pid, kill) end, Helpers),
    #state{protocol = Protocol, links = Links} = Aborted = step(abort, State),
    _ = has_the_name(State) andalso cuckoo_filter_notes:put(Name, log, cuckoo_filter_protocol:log(Protocol)),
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
    %% elements alive. A stand-in always does, or the others' writes would fill its filter.
    _ =
        (Now - Last > ?PAUSE orelse not State#state.has_owner) andalso
            cuckoo_filter_expiry:keep(cuckoo_filter_protocol:filter(Protocol), Owner#owner.timing),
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
carry_out({publish, _}, #state{has_owner = false} = State) ->
    State;
carry_out({publish, #cuckoo_filter{name = Name, ref = Ref} = Filter}, State) ->
    case cuckoo_filter_names:lookup(Name) of
        Filter ->
            ok;
        Earlier ->
            %% The member may have moved to a larger filter, or to one of the others' shape.
            _ = [cuckoo_filter_registrar:follow(Name) || #cuckoo_filter{ref = Other} <- [Earlier], Other =/= Ref],
            cuckoo_filter_registrar:register(Filter)
    end,
    State;
carry_out({standing, #{is_ready := IsReady, peers := Peers} = Standing}, #state{view = View} = State) ->
    InStep = [Pid || {Pid, {in_step, _, _}} <- maps:to_list(Peers)],
    Next = View#view{
        is_ready = IsReady,
        in_step = InStep,
        uncounted = map_get(uncounted, Standing),
        out_of_step = maps:keys(Peers) -- InStep,
        vouches_for = vouches_for(Standing, State),
        will_fill = map_get(will_fill, Standing),
        repeats_adds = map_get(repeats_adds, Standing)
    },
    Shown = show(Next, State),
    carry_out({report, {standing, Standing}}, Shown);
carry_out({Kind, _} = Message, #state{reports_to = Pid} = State) when Kind =:= report; Kind =:= joined ->
    Pid ! Message,
    State;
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

%% A stand-in passes on to the next member what it was given.
-spec vouches_for(cuckoo_filter_readiness:standing(), state()) -> pos_integer() | infinity.
vouches_for(#{vouches_for := Most}, #state{has_owner = true}) -> Most;
vouches_for(_, #state{view = View}) -> View#view.vouches_for.

%% If the notes were lost with the application, a member that looked for this one meanwhile found none.
-spec show(#view{}, state()) -> state().
show(View, #state{owner = #owner{name = Name} = Owner, has_owner = HasOwner} = State) ->
    case cuckoo_filter_notes:replace(Name, cluster, View) of
        false when HasOwner ->
            cuckoo_filter_stand_in:take_over(Owner),
            cuckoo_filter_notes:put(Name, cluster, View),
            self() ! search;
        _ ->
            ok
    end,
    State#state{view = View}.

%%% Its other processes

%% Asks each node for its member. A node that reads nothing holds up only its own search.
-spec search([node()], state()) -> state().
search(Nodes, #state{owner = #owner{name = Name}} = State) ->
    Meet = {meet, self()},
    Search = fun(Node, Each) ->
        help({search, Node}, fun() -> cuckoo_filter_cluster:call(Node, Name, Meet, infinity) end, Each)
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
helped({search, _}, {error, unsupported}, State) -> count_searches(carry_out({report, not_understood}, State));
helped({search, Node}, {error, killed}, State) -> search([Node], State);
helped({search, _}, _, State) -> count_searches(State).

-spec help(job(), fun(() -> term()), state()) -> state().
help(Job, Fun, #state{helpers = Helpers} = State) ->
    State#state{helpers = Helpers#{cuckoo_filter_job:start_link(Fun) => Job}}.

%% The protocol of version 0.3, as far as a rolling deploy from that version, or back to it, needs it.
%%
%% Those members find each other in a `pg' group, and have no numbers for their writes. A caller sends
%% its write to every member itself, and one that does not answer is told that it has `missed' some.
%% Each pair of members says `hello', takes in the other's copy a `part' at a time or rebuilds from
%% its source, and then says `caught_up'. A `round' numbers a member's hellos, and it raises its `epoch'
%% to ask for a hello in return. A `debt' tells how long ago it made a write that it did not send.
%%
%% A member starts this process, its *bridge*, when it first meets a node of that version. The bridge
%% stands for it in the group, and stops when the last such node has gone.
%% What an old member writes, each new member makes as a write of its own.
%% An old member's copy is united with this one, which is a mark. So no add is lost, but deletes may be undone.
-module(cuckoo_filter_v03_bridge).

-behaviour(gen_server).

-include("../../cuckoo_filter_internal.hrl").
-include("../../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([start_link/3, leave/1, await_listing/3]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-define(SCOPE, cuckoo_filter_members).
-define(LOOK_INTERVAL, 100).
-define(RETRY_PAUSE, 1000).

-record(old, {
    %% This member's catching up with the old one, and the other way round.
    mine = due :: due | working | done | {failed, RetryAt :: integer(), IsLacking :: boolean()},
    theirs = ungreeted :: ungreeted | {pending, Round :: integer()} | done | given_up,
    %% The round and the epoch of its latest hello.
    round = 0 :: non_neg_integer(),
    epoch = 0 :: non_neg_integer(),
    %% Since when writes are sent to it, in microseconds.
    listening :: integer() | false,
    has_left = false :: boolean()
}).

-record(state, {
    owner :: #owner{},
    member :: pid(),
    timeout :: pos_integer(),
    %% The nodes of version 0.3, each with the time until which its member is waited for.
    nodes = #{} :: #{node() => integer()},
    olds = #{} :: #{pid() => #old{}},
    worker = none :: pid() | none,
    %% When its source was last called for them, in microseconds, and whether one was lost since.
    filled :: integer(),
    is_suspect :: boolean(),
    %% When an old member last asked for a part, or this one last caught up.
    progressed :: integer(),
    introductions = 0 :: non_neg_integer(),
    shown = none :: term()
}).

-type state() :: #state{}.

%% An earlier bridge of this member may have lost an old member.
-spec start_link(#owner{}, pos_integer(), IsSuspect :: boolean()) -> gen_server:start_ret().
start_link(Owner, Timeout, IsSuspect) ->
    gen_server:start_link(?MODULE, {Owner, self(), Timeout, IsSuspect}, []).

%% Waits for those that are taking in this copy, and says goodbye. Returns whether any has all of it.
-spec leave(term()) -> boolean().
leave(Name) ->
    Bridge = cuckoo_filter_v03_view:bridge(Name),
    try gen_server:call(Bridge, leave, infinity) of
        wait ->
            timer:sleep(?LOOK_INTERVAL),
            leave(Name);
        {Olds, Served, Timeout} ->
            _ = cuckoo_filter_remote:ask_all(
                [{node(Pid), {1, {member, Pid, Bridge, {goodbye, Served}}}} || Pid <- Olds], Name, Timeout
            ),
            Served =/= []
    catch
        exit:{_, {gen_server, call, _}} -> false
    end.

%% Returns once this node's callers send their writes to the old member, and `pg' has the bridge.
-spec await_listing(pid(), Old :: pid(), term()) -> ok.
await_listing(Bridge, Old, Name) ->
    await(fun() -> gen_server:call(Bridge, {is_listed, Old}, infinity) end, now_ms() + 5000),
    await(fun() -> lists:member(Bridge, pg:get_local_members(?SCOPE, Name)) end, now_ms() + 5000).

-spec await(fun(() -> boolean()), integer()) -> ok.
await(Condition, Deadline) ->
    case Condition() orelse now_ms() >= Deadline of
        true ->
            ok;
        false ->
            timer:sleep(1),
            await(Condition, Deadline)
    end.

%%% The process

-spec init({#owner{}, pid(), pos_integer(), boolean()}) -> {ok, state()}.
init({Owner, Member, Timeout, IsSuspect}) ->
    process_flag(trap_exit, true),
    self() ! look,
    {ok, #state{
        owner = Owner,
        member = Member,
        timeout = Timeout,
        filled = now_us() - (1 bsl 50),
        progressed = now_ms(),
        is_suspect = IsSuspect
    }}.

-spec handle_call(term(), gen_server:from(), state()) -> {reply, term(), state()}.
handle_call({is_listed, Pid}, _, Before) ->
    #state{olds = Olds} = State = advance(Before),
    {reply, is_map_key(Pid, Olds), State};
handle_call({skip, Pid}, _, #state{owner = #owner{name = Name}, olds = Olds} = State) ->
    case Olds of
        #{Pid := #old{listening = Since} = Old} when Since =/= false ->
            cuckoo_filter_v03_view:tell_missed(Pid, self(), Name),
            {reply, ok, advance(State#state{olds = Olds#{Pid := Old#old{listening = false, theirs = ungreeted}}})};
        #{} ->
            {reply, ok, State}
    end;
handle_call(leave, _, #state{olds = Olds, timeout = Timeout, progressed = Progressed} = State) ->
    IsTaking = fun(#old{theirs = Theirs} = Old) ->
        Old#old.listening =/= false andalso Theirs =/= done andalso Theirs =/= given_up
    end,
    case those(IsTaking, State) =/= [] andalso now_ms() - Progressed < 2 * Timeout of
        true ->
            {reply, wait, State};
        false ->
            {reply, {maps:keys(Olds), those(fun(#old{theirs = Theirs}) -> Theirs =:= done end, State), Timeout}, State}
    end;
handle_call({Pid, Message}, _, #state{olds = Olds} = State) when is_map_key(Pid, Olds) ->
    settle_shape(Pid, Message, State),
    {Reply, Old} = hear(Message, map_get(Pid, Olds), State),
    {reply, {ok, Reply}, advance(State#state{olds = Olds#{Pid := Old}, progressed = now_ms()})};
handle_call({_, missed}, _, #state{olds = Olds} = State) ->
    {reply, {ok, ok},
        advance(State#state{olds = maps:map(fun(_, Old) -> Old#old{mine = due} end, Olds), is_suspect = true})};
handle_call(_, _, State) ->
    {reply, {error, not_listed}, State}.

%% A starting member that will take the old one's shape must do so first, or the old one gives up on it.
-spec settle_shape(pid(), term(), state()) -> ok.
settle_shape(Pid, {hello, #{shape := Theirs}}, #state{owner = #owner{on_mismatch = keep}, member = Member}) ->
    case cuckoo_filter_v03_catch_up:filter(Member) of
        #cuckoo_filter{name = undefined} ->
            _ = cuckoo_filter_v03_catch_up:ask(Member, {judge, Pid, Theirs}),
            ok;
        #cuckoo_filter{} ->
            ok
    end;
settle_shape(_, _, _) ->
    ok.

-spec hear(term(), #old{}, state()) -> {term(), #old{}}.
hear(
    {hello, #{round := Round, epoch := Epoch, shape := Theirs}},
    #old{epoch = Known, listening = Listening} = Old,
    State
) ->
    {Filter, HasWrites} = gen_server:call(State#state.member, filter, infinity),
    Shape = cuckoo_filter_shape:of_table(Filter#cuckoo_filter.ref),
    Since =
        if
            Listening =:= false -> now_us();
            true -> Listening
        end,
    Debt =
        case HasWrites andalso Old#old.theirs =/= done of
            true -> now_us() - Since;
            false -> none
        end,
    Welcome = #{
        shape => Shape,
        epoch => 1,
        is_new => false,
        is_starting => Filter#cuckoo_filter.name =:= undefined,
        debt => Debt,
        departed => #{}
    },
    IsDue = (Known > 0 andalso Epoch > Known) orelse Listening =:= false,
    Hears = cuckoo_filter_shape:in_common(Shape, Theirs) =/= nothing,
    Greeted = Old#old{
        theirs = {pending, Round}, round = Round, epoch = max(Epoch, Known), listening = Hears andalso Since
    },
    if
        %% A later hello has overtaken this one, so no `caught_up' will follow it.
        Round < Old#old.round -> {Welcome, Old};
        IsDue, Hears -> {Welcome, Greeted#old{mine = due}};
        true -> {Welcome, Greeted}
    end;
hear({caught_up, Round, true}, #old{theirs = {pending, Round}} = Old, _) ->
    {ok, Old#old{theirs = done}};
hear({caught_up, Round, false}, #old{theirs = {pending, Round}} = Old, _) ->
    {ok, Old#old{theirs = given_up}};
hear(missed, Old, _) ->
    {ok, Old#old{mine = due}};
hear({goodbye, Served}, Old, _) ->
    {ok, Old#old{has_left = lists:member(self(), Served)}};
hear(_, Old, _) ->
    {ok, Old}.

-spec handle_cast(term(), state()) -> {noreply, state()}.
handle_cast(_Request, State) ->
    {noreply, State}.

-spec handle_info(term(), state()) -> {noreply, state()} | {stop, normal, state()}.
handle_info(look, #state{owner = #owner{name = Name}, nodes = Nodes} = State) ->
    %% The scope must outlive this application, and its process may be suspended by a busy connection.
    Bridge = self(),
    case lists:member(Bridge, pg:get_local_members(?SCOPE, Name)) of
        true -> ok;
        false -> join(Name, Bridge)
    end,
    Next = advance(State#state{nodes = maps:with(nodes(), Nodes)}),
    _ = erlang:send_after(?LOOK_INTERVAL, self(), look),
    case map_size(Next#state.nodes) =:= 0 andalso Next#state.worker =:= none andalso retire(Next) of
        true -> {stop, normal, Next};
        false -> {noreply, Next}
    end;
handle_info(
    {old_node, Node, Count}, #state{owner = #owner{name = Name}, nodes = Nodes, timeout = Timeout} = Before
) ->
    {Bridge, State} = {self(), Before#state{introductions = Count}},
    case is_map_key(Node, Nodes) of
        true ->
            {noreply, advance(State)};
        false ->
            _ = spawn_link(fun() -> Bridge ! {discovered, Node, discover(Node, Name, Bridge, Timeout)} end),
            {noreply, advance(State#state{nodes = Nodes#{Node => now_ms() + 2 * Timeout}})}
    end;
handle_info({discovered, Node, _}, #state{nodes = Nodes} = State) when is_map_key(Node, Nodes) ->
    {noreply, advance(State#state{nodes = Nodes#{Node := now_ms()}})};
handle_info(progressed, State) ->
    {noreply, State#state{progressed = now_ms()}};
handle_info({'EXIT', Worker, Reason}, #state{worker = Worker, olds = Olds} = State) ->
    {Outcomes, Filled} =
        case Reason of
            {shutdown, {met, Each, Time}} -> {Each, Time};
            _ -> {#{}, State#state.filled}
        end,
    Conclude = fun
        (Pid, #old{mine = working} = Old) -> conclude(maps:get(Pid, Outcomes, {silent, 0}), Old);
        (_, Old) -> Old
    end,
    {noreply,
        advance(State#state{worker = none, olds = maps:map(Conclude, Olds), filled = Filled, progressed = now_ms()})};
handle_info(_Other, State) ->
    {noreply, State}.

%% The member agrees unless it has told the bridge of another node meanwhile.
-spec retire(state()) -> boolean().
retire(#state{member = Member, introductions = Count}) ->
    gen_server:call(Member, {bridge, Count, retired}, infinity).

-spec join(term(), pid()) -> ok.
join(Name, Bridge) ->
    {_, Monitor} = spawn_monitor(fun() ->
        group_leader(whereis(init), self()),
        _ = pg:start(?SCOPE),
        pg:join(?SCOPE, Name, Bridge)
    end),
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    end.

%% Returns when `pg' shows this node the old member, if there is one, and has shown it the bridge.
-spec discover(node(), term(), pid(), pos_integer()) -> ok.
discover(Node, Name, Bridge, Timeout) ->
    case cuckoo_filter_remote:ask(Node, Name, {1, {discover, Bridge}}, Timeout) of
        {ok, Pids} -> await(fun() -> Pids -- pg:get_members(?SCOPE, Name) =:= [] end, now_ms() + Timeout);
        {error, _} -> ok
    end.

-spec conclude({done | silent | lacking, Epoch :: non_neg_integer()}, #old{}) -> #old{}.
conclude({done, Epoch}, #old{epoch = Known} = Old) when Known > Epoch -> Old#old{mine = due};
conclude({done, Epoch}, Old) -> Old#old{mine = done, epoch = Epoch};
conclude({Failure, _}, Old) -> Old#old{mine = {failed, now_ms() + ?RETRY_PAUSE, Failure =:= lacking}}.

%% Lists the old members, starts to meet those that are due, and tells the member how things stand.
-spec advance(state()) -> state().
advance(#state{owner = #owner{name = Name}, nodes = Nodes, olds = Before} = State) ->
    Listed = [Pid || Pid <- pg:get_members(?SCOPE, Name), is_map_key(node(Pid), Nodes)],
    Olds = maps:merge(maps:from_keys(Listed, #old{listening = now_us()}), maps:with(Listed, Before)),
    IsLost = lists:keymember(false, #old.has_left, maps:values(maps:without(Listed, Before))),
    %% The callers must send to a member before it hears from this one.
    show(meet(show(State#state{olds = Olds, is_suspect = State#state.is_suspect orelse IsLost}))).

-spec meet(state()) -> state().
meet(#state{worker = none, olds = Olds} = State) ->
    IsDue = fun
        (#old{mine = {failed, RetryAt, _}}) -> RetryAt =< now_ms();
        (#old{mine = Mine}) -> Mine =:= due
    end,
    case those(IsDue, State) of
        Due when Due =/= [] ->
            case is_discovering(State) of
                true ->
                    State;
                false ->
                    #state{owner = Owner, member = Member, timeout = Timeout, filled = Filled, is_suspect = IsSuspect} =
                        State,
                    Job = #{
                        owner => Owner,
                        bridge => self(),
                        member => Member,
                        timeout => Timeout,
                        filled => Filled,
                        is_suspect => IsSuspect
                    },
                    Work = fun() -> exit(self(), {shutdown, cuckoo_filter_v03_catch_up:run(Due, Job)}) end,
                    Worker = spawn_link(Work),
                    Working = maps:map(fun(_, Old) -> Old#old{mine = working} end, maps:with(Due, Olds)),
                    State#state{worker = Worker, olds = maps:merge(Olds, Working), is_suspect = false}
            end;
        [] ->
            State
    end;
meet(State) ->
    State.

-spec is_discovering(state()) -> boolean().
is_discovering(#state{nodes = Nodes}) ->
    lists:any(fun(Until) -> now_ms() < Until end, maps:values(Nodes)).

-spec show(state()) -> state().
show(#state{owner = #owner{name = Name}, olds = Olds, member = Member, introductions = Count, shown = Shown} = State) ->
    Listening = those(fun(#old{listening = Since}) -> Since =/= false end, State),
    Done = those(fun(#old{mine = Mine, theirs = Theirs}) -> Mine =:= done andalso Theirs =:= done end, State),
    InStep = [Pid || Pid <- Listening, lists:member(Pid, Done)],
    case
        {Count, stage(State), {InStep, maps:keys(Olds) -- InStep, Listening},
            cuckoo_filter_v03_view:bridge(Name) =:= self()}
    of
        Shown ->
            State;
        {_, Stage, Members, _} = News ->
            cuckoo_filter_v03_view:show(Name, Members),
            _ = gen_server:call(Member, {bridge, Count, Stage}, infinity),
            State#state{shown = News}
    end.

-spec stage(state()) -> done | meeting | lacking.
stage(#state{olds = Olds, timeout = Timeout, progressed = Progressed} = State) ->
    IsMeeting = fun(#old{mine = Mine, theirs = Theirs}) ->
        Mine =:= due orelse Mine =:= working orelse
            (Mine =:= done andalso Theirs =/= done andalso Theirs =/= given_up andalso now_ms() - Progressed < Timeout)
    end,
    Lacking = [Old || #old{mine = {failed, _, true}} = Old <- maps:values(Olds)],
    case {Lacking, lists:any(IsMeeting, maps:values(Olds)) orelse is_discovering(State)} of
        {[_ | _], _} -> lacking;
        {[], true} -> meeting;
        {[], false} -> done
    end.

-spec those(fun((#old{}) -> boolean()), state()) -> [pid()].
those(Which, #state{olds = Olds}) ->
    lists:sort(maps:keys(maps:filter(fun(_, Old) -> Which(Old) end, Olds))).

-spec now_ms() -> integer().
now_ms() -> erlang:monotonic_time(millisecond).

-spec now_us() -> integer().
now_us() -> erlang:monotonic_time(microsecond).

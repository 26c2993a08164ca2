%% The protocol of version 0.3, as far as a rolling deploy from that version, or back to it, needs it.
%%
%% Those members find each other in a `pg' group, and have no numbers for their writes. A caller sends
%% its write to every member itself, and one that does not answer is told that it has `missed' some.
%% Each pair of members says `hello', takes in the other's copy a `part' at a time or rebuilds from
%% its source, and then says `caught_up'. A `round' numbers a member's hellos, and it raises its `epoch'
%% to ask for a hello in return. A `debt' tells how long ago it made a write that it did not send.
%%
%% A member starts this process, its *bridge*, when it first meets a node of that version. The bridge
%% stands for it in the group. What an old member writes, each new member makes as a write of its own.
%% An old member's copy is united with this one, which is a mark. So no add is lost, but deletes may be undone.
-module(cuckoo_filter_released).

-behaviour(gen_server).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").
-include("cuckoo_filter_view.hrl").

?MODULEDOC(false).

-export([start_link/2, leave/2, serve/2, spread/5, claim/5]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-define(SCOPE, cuckoo_filter_members).
%% Set once any bridge has started in this VM. Until then callers need not look for old members.
-define(HAS_RUN, ?MODULE).
-define(LOOK_INTERVAL, 100).
-define(RETRY_PAUSE, 1000).
%% A copy of more than this many bytes comes in several parts.
-define(ONE_PART, 4000000).
-define(NO_ROOM_RESULT, {error, not_enough_space}).

-record(old, {
    %% This member's catching up with the old one, and the other way round.
    mine = due :: due | working | done | {failed, RetryAt :: integer(), IsLacking :: boolean()},
    theirs = ungreeted :: ungreeted | {pending, Round :: integer()} | done | given_up,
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
    is_suspect = false :: boolean(),
    %% When an old member last asked for a part, or this one last caught up.
    progressed :: integer(),
    introductions = 0 :: non_neg_integer(),
    shown = none :: term()
}).

-type state() :: #state{}.

-spec start_link(#owner{}, pos_integer()) -> gen_server:start_ret().
start_link(Owner, Timeout) ->
    persistent_term:put(?HAS_RUN, true),
    gen_server:start_link(?MODULE, {Owner, self(), Timeout}, []).

%% Waits for those that are taking in this copy, and says goodbye. Returns whether any has all of it.
-spec leave(pid(), term()) -> boolean().
leave(Bridge, Name) ->
    case gen_server:call(Bridge, leave, infinity) of
        wait ->
            timer:sleep(?LOOK_INTERVAL),
            leave(Bridge, Name);
        {Olds, Served, Timeout} ->
            _ = cuckoo_filter_remote:ask_all(
                [{node(Pid), {1, {member, Pid, Bridge, {goodbye, Served}}}} || Pid <- Olds], Name, Timeout
            ),
            Served =/= []
    end.

%%% Callers on this node

%% Sends a write to the old members, once the new ones have it. They are looked up only now, as one that
%% has joined during the write may have copied this member too early.
-spec spread(atom(), #cuckoo_filter{}, [cuckoo_filter:hash()], Results, integer()) -> Results when
    Results :: [cuckoo_filter_nif:result()].
spread(Call, #cuckoo_filter{name = Name} = Filter, Hashes, Results, Deadline) ->
    case persistent_term:get(?HAS_RUN, false) of
        true -> spread(Call, Filter, Hashes, Results, cuckoo_filter_view:get(Name), Deadline);
        false -> Results
    end.

-spec spread(atom(), #cuckoo_filter{}, [cuckoo_filter:hash()], Results, #view{} | undefined, integer()) -> Results when
    Results :: [cuckoo_filter_nif:result()].
spread(Call, Filter, Hashes, Results, #view{released = {_, _, [_ | _] = Olds}} = View, Deadline) when
    Call =:= add; Call =:= add_new
->
    Stored = [Hash || {Hash, ok} <- lists:zip(Hashes, Results)],
    Answers =
        case Stored of
            [] -> [];
            _ -> write(Olds, add, Filter, Stored, View, Deadline)
        end,
    Refused = maps:from_list([Pair || Answer <- Answers, {_, ?NO_ROOM_RESULT} = Pair <- lists:zip(Stored, Answer)]),
    lists:zipwith(fun(Hash, Result) -> maps:get(Hash, Refused, Result) end, Hashes, Results);
spread(Call, Filter, Hashes, Results, #view{released = {_, _, [_ | _] = Olds}} = View, Deadline) ->
    _ = write(Olds, Call, Filter, Hashes, View, Deadline),
    Results;
spread(_, _, _, Results, _, _) ->
    Results.

%% Asks an old member that is the home of these hashes.
-spec claim(pid(), #cuckoo_filter{}, [cuckoo_filter:hash()], #view{}, integer()) ->
    {decided, [cuckoo_filter_nif:result()]} | lost.
claim(Home, Filter, Hashes, View, Deadline) ->
    case write([Home], add_new, Filter, Hashes, View, Deadline) of
        [Verdicts] -> {decided, Verdicts};
        [] -> lost
    end.

%% The answers that count. A member that gives none has missed the write, and so has one that
%% refuses it while it is out of step.
-spec write([pid()], atom(), #cuckoo_filter{}, [cuckoo_filter:hash()], #view{}, integer()) ->
    [[cuckoo_filter_nif:result()]].
write(
    Olds,
    Call,
    #cuckoo_filter{name = Name} = Filter,
    Hashes,
    #view{released = {InStep, _, _}, bridge = Bridge},
    Deadline
) ->
    Request = {1, {write, Call, cuckoo_filter_view:hashing(Filter), Hashes}},
    Answers = cuckoo_filter_remote:ask_all([{node(Pid), Request} || Pid <- Olds], Name, Deadline - now_ms()),
    Counts = fun
        ({Pid, {ok, Results}}) -> lists:member(Pid, InStep) orelse not lists:member(?NO_ROOM_RESULT, Results);
        ({_, {error, _}}) -> false
    end,
    {Good, Missed} = lists:partition(Counts, lists:zip(Olds, Answers)),
    lists:foreach(fun({Pid, _}) -> skip(Pid, Bridge, Name) end, Missed),
    [Results || {_, {ok, Results}} <- Good].

-spec skip(pid(), pid(), term()) -> ok.
skip(Pid, Bridge, Name) ->
    try
        gen_server:call(Bridge, {skip, Pid}, infinity)
    catch
        exit:{_, {gen_server, call, _}} -> tell(Pid, Bridge, Name, missed)
    end.

%%% Calls from old members

-spec serve(term(), tuple()) -> {ok, term()} | {error, term()}.
serve(Name, Request) ->
    case {cuckoo_filter_view:member(Name), Request} of
        {none, {discover, _}} -> {ok, []};
        {none, _} -> {error, no_member};
        {Member, _} -> serve(Name, Member, Request)
    end.

-spec serve(term(), pid(), tuple()) -> {ok, term()} | {error, term()}.
serve(Name, Member, {write, Call, Hashing, Hashes}) ->
    #view{timeout = Timeout} = cuckoo_filter_view:get(Name),
    case cuckoo_filter_view:hashing(filter(Member)) of
        Hashing ->
            Deadline = now_ms() + Timeout * 3 div 4,
            case cuckoo_filter_view:call(Member, Call, Hashes, here, Deadline) of
                {ok, _} = Results -> Results;
                Why -> {error, Why}
            end;
        _ ->
            {error, other_hashing}
    end;
serve(Name, Member, {discover, From}) ->
    {ok, [introduce(From, Member, Name)]};
serve(Name, Member, {part, _, Index, Count}) ->
    #view{bridge = Bridge} = cuckoo_filter_view:get(Name),
    Bridge ! progressed,
    #cuckoo_filter{ref = Ref} = Filter = filter(Member),
    {Chunks, Date} = ?IN_TURN(part(Ref, Index, Count)),
    Clock =
        case cuckoo_filter_nif:timing(Ref) of
            {_, Period, _} -> {os:system_time(millisecond), Period};
            undefined -> undefined
        end,
    {ok, #{shape => shape(Filter), chunks => Chunks, date => Date, clock => Clock}};
serve(Name, Member, {member, _, From, {hello, _} = Hello}) ->
    gen_server:call(introduce(From, Member, Name), {From, Hello}, infinity);
serve(_, _, {member, To, From, Message}) ->
    gen_server:call(To, {From, Message}, infinity).

%% Returns the bridge, once this node's callers send their writes to the old member.
-spec introduce(pid(), pid(), term()) -> pid().
introduce(Old, Member, Name) ->
    Bridge = gen_server:call(Member, {bridge, node(Old)}, infinity),
    await(fun() -> gen_server:call(Bridge, {is_listed, Old}, infinity) end, now_ms() + 5000),
    await(fun() -> lists:member(Bridge, pg:get_local_members(?SCOPE, Name)) end, now_ms() + 5000),
    Bridge.

-spec await(fun(() -> boolean()), integer()) -> ok.
await(Condition, Deadline) ->
    case Condition() orelse now_ms() >= Deadline of
        true ->
            ok;
        false ->
            timer:sleep(1),
            await(Condition, Deadline)
    end.

%%% The bridge

-spec init({#owner{}, pid(), pos_integer()}) -> {ok, state()}.
init({Owner, Member, Timeout}) ->
    process_flag(trap_exit, true),
    self() ! look,
    {ok, #state{
        owner = Owner, member = Member, timeout = Timeout, filled = now_us() - (1 bsl 50), progressed = now_ms()
    }}.

-spec handle_call(term(), gen_server:from(), state()) -> {reply, term(), state()}.
handle_call({is_listed, Pid}, _, Before) ->
    #state{olds = Olds} = State = advance(Before),
    {reply, is_map_key(Pid, Olds), State};
handle_call({skip, Pid}, _, #state{owner = #owner{name = Name}, olds = Olds} = State) ->
    case Olds of
        #{Pid := #old{listening = Since} = Old} when Since =/= false ->
            tell(Pid, self(), Name, missed),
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
    case filter(Member) of
        #cuckoo_filter{name = undefined} ->
            _ = gen_server:call(Member, {judge, Pid, Theirs}, infinity),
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
        shape => shape(Filter),
        epoch => 1,
        is_new => false,
        is_starting => Filter#cuckoo_filter.name =:= undefined,
        debt => Debt,
        departed => #{}
    },
    IsDue = (Known > 0 andalso Epoch > Known) orelse Listening =:= false,
    Hears = cuckoo_filter_mismatch:in_common(shape(Filter), Theirs) =/= nothing,
    Greeted = Old#old{theirs = {pending, Round}, epoch = max(Epoch, Known), listening = Hears andalso Since},
    case IsDue andalso Hears of
        true -> {Welcome, Greeted#old{mine = due}};
        false -> {Welcome, Greeted}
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

-spec handle_info(term(), state()) -> {noreply, state()}.
handle_info(look, #state{owner = #owner{name = Name}, nodes = Nodes} = State) ->
    %% The scope must outlive this application, and its process may be suspended by a busy connection.
    Bridge = self(),
    case lists:member(Bridge, pg:get_local_members(?SCOPE, Name)) of
        true -> ok;
        false -> join(Name, Bridge)
    end,
    Next = advance(State#state{nodes = maps:with(nodes(), Nodes)}),
    Pause =
        case map_size(Nodes) of
            0 -> ?RETRY_PAUSE;
            _ -> ?LOOK_INTERVAL
        end,
    _ = erlang:send_after(Pause, self(), look),
    {noreply, Next};
handle_info(
    {released_node, Node, Count}, #state{owner = #owner{name = Name}, nodes = Nodes, timeout = Timeout} = Before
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
                    Bridge = self(),
                    Worker = spawn_link(fun() -> exit(self(), {shutdown, catch_up(Due, Bridge, State)}) end),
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
show(#state{olds = Olds, member = Member, introductions = Count, shown = Shown} = State) ->
    Listening = those(fun(#old{listening = Since}) -> Since =/= false end, State),
    Done = those(fun(#old{mine = Mine, theirs = Theirs}) -> Mine =:= done andalso Theirs =:= done end, State),
    InStep = [Pid || Pid <- Listening, lists:member(Pid, Done)],
    case {released, Count, stage(State), {InStep, maps:keys(Olds) -- InStep, Listening}} of
        Shown ->
            State;
        News ->
            ok = gen_server:call(Member, News, infinity),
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

%%% Catching up with old members, in a process of its own

-spec catch_up([pid()], pid(), state()) ->
    {met, #{pid() => {done | silent | lacking, non_neg_integer()}}, Filled :: integer()}.
catch_up(
    Olds, Bridge, #state{owner = #owner{name = Name, cluster = Cluster}, member = Member, timeout = Timeout} = State
) ->
    Round = erlang:unique_integer([positive, monotonic]),
    Hello = {hello, #{shape => shape(filter(Member)), round => Round, epoch => 1, fetches => Cluster =:= united}},
    Answers = cuckoo_filter_remote:ask_all(
        [{node(Pid), {1, {member, Pid, Bridge, Hello}}} || Pid <- Olds], Name, Timeout
    ),
    Welcomes = [
        {Pid, Welcome, gen_server:call(Member, {judge, Pid, Shape}, infinity)}
     || {Pid, {ok, #{shape := Shape} = Welcome}} <- lists:zip(Olds, Answers)
    ],
    {Take, Filled} = taker([Welcome || {_, Welcome, together} <- Welcomes], State),
    Conclude = fun({Pid, #{epoch := Epoch} = Welcome, Verdict}) ->
        Result =
            case Verdict of
                together -> Take(Pid, Welcome);
                without -> ok;
                apart -> {error, options_differ}
            end,
        _ = cuckoo_filter_remote:ask(
            node(Pid), Name, {1, {member, Pid, Bridge, {caught_up, Round, Result =:= ok}}}, Timeout
        ),
        {Pid, {outcome(Result, Welcome, Pid, Name), Epoch}}
    end,
    {met, maps:from_list(lists:map(Conclude, Welcomes)), Filled}.

%% One that is starting with other options is the later member, and must not make this one unready.
-spec outcome(ok | {error, term()}, map(), pid(), term()) -> done | silent | lacking.
outcome(ok, _, _, _) ->
    done;
outcome({error, options_differ}, #{is_starting := true}, _, _) ->
    silent;
outcome({error, Reason}, _, Pid, Name) ->
    ?LOG_ABOUT(
        warning,
        Name,
        "has not caught up with the member of version 0.3 on ~ts, and will try again: ~0tP",
        [node(Pid), Reason, 20]
    ),
    lacking.

%% How to take what an old member has. One call of the source does for all of them.
-spec taker([map()], state()) -> {fun((pid(), map()) -> ok | {error, term()}), Filled :: integer()}.
taker(_, #state{owner = #owner{cluster = united}, filled = Filled} = State) ->
    Fetch = fun
        (_, #{is_new := true}) -> ok;
        (Pid, #{shape := Shape}) -> fetch(Pid, Shape, State)
    end,
    {Fetch, Filled};
taker(Welcomes, #state{member = Member, filled = Filled, is_suspect = IsSuspect}) ->
    Now = now_us(),
    Debts = [
        Ago
     || #{debt := Debt, departed := Departed} <- Welcomes, Ago <- [Debt | maps:values(Departed)], Ago =/= none
    ],
    case IsSuspect orelse lists:any(fun(Ago) -> Now - Ago >= Filled end, Debts) of
        true ->
            case gen_server:call(Member, {take, source}, infinity) of
                ok -> {fun(_, _) -> ok end, Now};
                Error -> {fun(_, _) -> Error end, Filled}
            end;
        false ->
            {fun(_, _) -> ok end, Filled}
    end.

-spec fetch(pid(), cuckoo_filter_mismatch:shape(), state()) -> ok | {error, term()}.
fetch(Old, #{capacity := Capacity} = Shape, #state{
    owner = #owner{name = Name} = Owner, member = Member, timeout = Timeout
}) ->
    #cuckoo_filter{ref = Own, hash_function = Fun} = Model = filter(Member),
    #cuckoo_filter{ref = Ref} =
        Theirs = cuckoo_filter_handle:new(Capacity, cuckoo_filter_options:like(Shape#{hash_function := Fun})),
    cuckoo_filter_expiry:keep(Theirs, Owner#owner.timing),
    #{memory := Memory} = cuckoo_filter_nif:usage(Ref),
    Count =
        if
            Memory =< ?ONE_PART -> 1;
            Memory =< 2 * ?ONE_PART -> 2;
            Memory =< 4 * ?ONE_PART -> 4;
            true -> 8
        end,
    %% A part may take a minute, and a second more for each megabyte of the filter.
    Patience = Timeout + 60000 + Memory div 1000,
    Fetch = fun(Index) ->
        erlang:garbage_collect(),
        absorb(cuckoo_filter_remote:ask(node(Old), Name, {1, {part, Member, Index, Count}}, Patience), Ref)
    end,
    case until_error(Fetch, lists:seq(0, Count - 1)) of
        ok ->
            case cuckoo_filter_replica:wrap(fun() -> ?IN_TURN(copy_as(Ref, Own)) end, Model) of
                {ok, Filter} -> gen_server:call(Member, {take, Filter}, infinity);
                Error -> Error
            end;
        Error ->
            Error
    end.

-spec absorb({ok, map()} | {error, term()}, reference()) -> ok | {error, term()}.
absorb({ok, #{chunks := Chunks, date := Date, clock := Clock}}, Ref) ->
    Provenance =
        case {Date, Clock} of
            {{_, _}, {Wall, Period}} -> {Date, Wall, Period};
            _ -> undefined
        end,
    Absorb = fun(Chunk) ->
        cuckoo_filter_wait:in_steps(fun(Entry) -> cuckoo_filter_nif:absorb_chunk(Ref, Chunk, Entry, Provenance) end)
    end,
    until_error(Absorb, Chunks);
absorb(Error, _) ->
    Error.

-spec until_error(fun((Item) -> ok | Error), [Item]) -> ok | Error.
until_error(_, []) ->
    ok;
until_error(Work, [Item | Items]) ->
    case Work(Item) of
        ok -> until_error(Work, Items);
        Error -> Error
    end.

%% For a member that may take any time to hear it.
-spec tell(pid(), pid(), term(), term()) -> ok.
tell(Old, Bridge, Name, Message) ->
    _ = spawn(fun() -> cuckoo_filter_remote:call(node(Old), Name, {1, {member, Old, Bridge, Message}}, infinity) end),
    ok.

-spec filter(pid()) -> #cuckoo_filter{}.
filter(Member) ->
    element(1, gen_server:call(Member, filter, infinity)).

-spec shape(#cuckoo_filter{}) -> cuckoo_filter_mismatch:shape().
shape(Filter) ->
    cuckoo_filter_mismatch:shape(Filter).

-spec now_ms() -> integer().
now_ms() -> erlang:monotonic_time(millisecond).

-spec now_us() -> integer().
now_us() -> erlang:monotonic_time(microsecond).

%% Where this node stands with each other member. See `cuckoo_filter_cluster' for the protocol.
%%
%% It is linked to its owner, and apart from it so that a long save holds up no answer. It never waits
%% for another node: its workers do. After each event `advance/1' starts whatever is due.
-module(cuckoo_filter_member).

-behaviour(gen_server).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").
-include("cuckoo_filter_view.hrl").

?MODULEDOC(false).

-export([start_link/3, join/3, leave/3, work/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-define(FIRST_PAUSE, 100).
-define(LONGEST_PAUSE, 30000).

-record(peer, {
    %% This member's catching up with the peer. It `rests' after a failure, and is `apart' if it is
    %% in step without the peer's copy.
    mine = due :: due | {greeting, pid()} | wanted | fetching | done | apart | mismatched | {resting, reference()},
    %% What to say `caught_up' with.
    round = 0 :: integer(),
    pause = 0 :: non_neg_integer(),
    %% The peer's catching up with this member.
    theirs = {pending, 0} :: {pending, Round :: integer()} | done | given_up,
    fetches = true :: boolean(),
    is_skipped = false :: boolean(),
    %% See `cuckoo_filter_cluster:welcome()'.
    debt :: integer() | none,
    is_new :: boolean(),
    has_left = false :: boolean()
}).

-record(state, {
    owner :: #owner{},
    view :: #view{},
    roster :: {Changes :: reference(), Scope :: reference()},
    peers = #{} :: #{pid() => #peer{}},
    debts :: cuckoo_filter_debts:debts(),
    %% One piece of slow work at a time, so that no more than one copy is on its way.
    work = none :: none | {discover | fill | refill | {fetch, pid()}, pid()} | {resting, reference()},
    pause = 0 :: non_neg_integer(),
    %% Whether the copy has yet to get its first fill, and whether it has nothing of its own.
    is_unfilled :: boolean(),
    is_empty :: boolean(),
    stage :: cuckoo_filter_mismatch:stage(),
    %% The owner's call that is being worked on, and the timer that ends its wait for the others.
    waiting = none :: none | {join | joined | leave | {error, cuckoo_filter:owner_error()}, gen_server:from()},
    timer = make_ref() :: reference()
}).

-type state() :: #state{}.

-spec start_link(cuckoo_filter_startup:origin(), #owner{}, pos_integer()) -> gen_server:start_ret().
start_link(Origin, Owner, Timeout) ->
    gen_server:start_link(?MODULE, {Origin, Owner, Timeout}, [{hibernate_after, 100}]).

%% Returns when it has caught up with the members that are connected, and its copy has the name.
-spec join(pid(), term(), pos_integer()) -> ok | {error, cuckoo_filter:owner_error()}.
join(Member, Name, Timeout) ->
    case gen_server:call(Member, join, infinity) of
        ok -> ok;
        {Error, Goodbyes} -> part(Member, Goodbyes, Name, Timeout), Error
    end.

%% Stops it once no one is taking in its copy.
-spec leave(pid(), term(), pos_integer()) -> ok.
leave(Member, Name, Timeout) ->
    {leave, Goodbyes} = gen_server:call(Member, leave, infinity),
    part(Member, Goodbyes, Name, Timeout).

-spec part(pid(), [{node(), cuckoo_filter_cluster:request()}], term(), pos_integer()) -> ok.
part(Member, Goodbyes, Name, Timeout) ->
    _ = cuckoo_filter_cluster:ask_all(Goodbyes, Name, Timeout),
    unlink(Member),
    gen_server:stop(Member, shutdown, infinity).

-spec init({cuckoo_filter_startup:origin(), #owner{}, pos_integer()}) -> {ok, state()}.
init({Origin, #owner{name = Name, cluster = Cluster, expiry = Expiry} = Owner, Timeout}) ->
    process_flag(trap_exit, true),
    {Stamp, Earlier} =
        case cuckoo_filter_roster:view(Name) of
            #view{member = Member, stamp = Kept} -> {Kept, #{Member => erlang:monotonic_time(microsecond)}};
            undefined -> {atomics:new(1, []), #{}}
        end,
    View = #view{member = self(), timeout = Timeout, expiry = Expiry, stamp = Stamp},
    cuckoo_filter_roster:publish(Name, View),
    {_, #cuckoo_filter{ref = Ref}} = cuckoo_filter_copy:find(Name),
    IsEmpty = Origin =/= live andalso cuckoo_filter_nif:size(Ref) =:= 0,
    {ok, #state{
        owner = Owner,
        view = View,
        roster = cuckoo_filter_roster:join(Name),
        debts = cuckoo_filter_debts:departed(Earlier, cuckoo_filter_debts:new(Origin)),
        work = {resting, make_ref()},
        is_unfilled = Origin =:= created andalso Cluster =:= sourced,
        is_empty = IsEmpty,
        stage = if Origin =:= live -> running; IsEmpty -> empty; true -> first end
    }}.

-spec handle_call(term(), gen_server:from(), state()) -> {reply, term(), state()} | {noreply, state()}.
handle_call(join, From, #state{owner = #owner{name = Name}, view = #view{timeout = Timeout}} = State) ->
    Member = self(),
    next(start_work(discover, fun() -> cuckoo_filter_catch_up:discover(Name, Member, Timeout) end, State#state{waiting = {join, From}}));
handle_call(leave, From, State) ->
    next(wait_for_fetchers(State#state{waiting = {leave, From}}));
handle_call({behind, Pid}, From, State) ->
    answer(From, ok, skip(Pid, State));
handle_call({Pid, {hello, #{shape := #{} = Shape, fetches := Fetches}}}, From, Before) when is_pid(Pid), is_boolean(Fetches) ->
    case list(Before) of
        #state{peers = #{Pid := Peer}} = State ->
            {Welcome, Greeted} = welcome(Shape, Peer#peer{fetches = Fetches}, State),
            answer(From, {ok, Welcome}, put_peer(Pid, Greeted, State));
        State ->
            answer(From, {error, not_listed}, State)
    end;
handle_call({Pid, Message}, From, State) when is_pid(Pid) ->
    answer(From, {ok, ok}, hear(Message, Pid, maps:get(Pid, State#state.peers, unknown), State));
handle_call(_Other, _From, State) ->
    {reply, {error, unsupported}, State}.

-spec handle_cast(term(), state()) -> {noreply, state()}.
handle_cast(_Request, State) ->
    {noreply, State}.

-spec handle_info(term(), state()) -> {noreply, state()}.
handle_info({Changes, join, _, _}, #state{roster = {Changes, _}} = State) ->
    next(list(State));
handle_info({Changes, leave, _, Pids}, #state{roster = {Changes, _}} = State) ->
    next(list(lists:foldl(fun unlist/2, State, Pids)));
handle_info({'DOWN', Scope, _, _, _}, #state{roster = {_, Scope}, owner = #owner{name = Name}, peers = Peers} = State) ->
    next(list(lists:foldl(fun unlist/2, State#state{roster = cuckoo_filter_roster:join(Name)}, maps:keys(Peers))));
handle_info({'EXIT', Worker, Reason}, #state{work = {Work, Worker}} = State) ->
    next(worked(Work, result(Reason), State#state{work = none}));
handle_info({'EXIT', Worker, Reason}, #state{peers = Peers} = State) ->
    case [Pid || {Pid, #peer{mine = {greeting, Greeter}}} <- maps:to_list(Peers), Greeter =:= Worker] of
        [Pid] -> next(greeted(Pid, result(Reason), State));
        [] -> {noreply, State}
    end;
handle_info({timeout, Timer, rested}, #state{work = {resting, Timer}} = State) ->
    next(State#state{work = none});
handle_info({timeout, Timer, rested}, State) ->
    next(greet_again(fun(#peer{mine = Mine}) -> Mine =:= {resting, Timer} end, State));
handle_info({timeout, Timer, waited}, #state{timer = Timer, waiting = {_, _}} = State) ->
    end_wait(State);
handle_info({fetching, _}, #state{waiting = {leave, _}} = State) ->
    {noreply, wait_for_fetchers(State)};
handle_info(_Other, State) ->
    {noreply, State}.

-spec terminate(term(), state()) -> ok.
terminate(_Reason, #state{work = Work, peers = Peers}) ->
    _ = [exit(Worker, kill) || {_, Worker} <- [Work | [Mine || #peer{mine = Mine} <- maps:values(Peers)]], is_pid(Worker)],
    ok.

%%% Who is there

%% `pg' shows a member to the writers before it tells this process, so none can be owed a later write.
-spec list(state()) -> state().
list(#state{owner = #owner{name = Name}, view = View, peers = Peers} = State) ->
    Members = cuckoo_filter_roster:others(Name),
    Peer = #peer{debt = cuckoo_filter_roster:last_write(View), is_new = State#state.is_empty},
    State#state{peers = maps:merge(maps:from_keys(Members, Peer), Peers)}.

-spec unlist(pid(), state()) -> state().
unlist(Pid, #state{peers = Peers, debts = Debts} = State) ->
    case maps:take(Pid, Peers) of
        {#peer{has_left = HasLeft} = Peer, Rest} ->
            _ = again(Peer),
            Left = State#state{peers = Rest, debts = cuckoo_filter_debts:departed(#{Pid => erlang:monotonic_time(microsecond)}, Debts)},
            if HasLeft -> Left; true -> lost(Left) end;
        error ->
            State
    end.

-spec lost(state()) -> state().
lost(#state{owner = #owner{cluster = sourced}, debts = Debts} = State) ->
    State#state{debts = cuckoo_filter_debts:lost(Debts)};
lost(#state{peers = Peers} = State) ->
    Old = State#state{is_empty = false, peers = maps:map(fun(_, Peer) -> Peer#peer{is_new = false} end, Peers)},
    greet_again(fun(#peer{mine = Mine}) -> Mine =/= apart andalso Mine =/= mismatched end, Old).

%%% Their catching up

%% The others tell it too, in case this node dies before it can.
-spec skip(pid(), state()) -> state().
skip(Pid, #state{owner = #owner{name = Name}, peers = Peers} = State) ->
    case Peers of
        #{Pid := #peer{is_skipped = false, has_left = false} = Peer} ->
            cuckoo_filter_cluster:tell(Pid, Name, missed),
            _ = [cuckoo_filter_cluster:tell(Other, Name, {has_missed, Pid}) || Other <- maps:keys(Peers), Other =/= Pid],
            put_peer(Pid, Peer#peer{is_skipped = true, theirs = {pending, 0}}, State);
        #{} ->
            State
    end.

-spec welcome(cuckoo_filter_cluster:shape(), #peer{}, state()) -> {cuckoo_filter_cluster:welcome(), #peer{}}.
welcome(Theirs, Before, #state{debts = Debts, stage = Stage} = State) ->
    {Shape, Round} = {shape(State), erlang:unique_integer([positive])},
    Peer =
        case cuckoo_filter_copy:compare(Shape, Theirs) of
            nothing -> Before#peer{is_skipped = true};
            _ when Before#peer.is_skipped -> again(Before#peer{is_skipped = false, debt = erlang:monotonic_time(microsecond)});
            copies when Before#peer.mine =:= mismatched -> again(Before);
            _ -> Before
        end,
    Welcome = cuckoo_filter_debts:welcome(Peer#peer.debt, Debts),
    {Welcome#{shape => Shape, round => Round, is_new => Peer#peer.is_new, is_starting => Stage =/= running}, Peer#peer{theirs = {pending, Round}}}.

-spec hear(term(), pid(), #peer{} | unknown, state()) -> state().
hear({caught_up, Round, true}, Pid, #peer{theirs = {pending, Round}} = Peer, State) ->
    put_peer(Pid, Peer#peer{theirs = done, debt = none, is_new = false}, State);
hear({caught_up, Round, false}, Pid, #peer{theirs = {pending, Round}} = Peer, State) ->
    put_peer(Pid, Peer#peer{theirs = given_up}, State);
hear(missed, _, unknown, State) ->
    missed(greet_again(fun(_) -> true end, State));
hear(missed, Pid, Peer, State) ->
    missed(put_peer(Pid, again(Peer), State));
hear({has_missed, Behind}, _, _, #state{owner = #owner{name = Name}, peers = Peers} = State) when is_map_key(Behind, Peers) ->
    cuckoo_filter_cluster:tell(Behind, Name, missed),
    State;
hear({goodbye, false}, Pid, #peer{} = Peer, State) ->
    put_peer(Pid, Peer#peer{has_left = true}, State);
hear({goodbye, true}, _, _, State) ->
    missed(State);
hear(_, _, _, State) ->
    State.

%%% This member's catching up

-spec missed(state()) -> state().
missed(#state{debts = Debts} = State) ->
    State#state{debts = cuckoo_filter_debts:stale(Debts)}.

-spec is_stale(state()) -> boolean().
is_stale(#state{owner = #owner{cluster = Cluster}, debts = Debts}) ->
    Cluster =:= sourced andalso cuckoo_filter_debts:is_stale(Debts).

-spec again(#peer{}) -> #peer{}.
again(#peer{mine = Mine} = Peer) ->
    _ = [exit(Greeter, kill) || {greeting, Greeter} <- [Mine]],
    Peer#peer{mine = due}.

-spec greet_again(fun((#peer{}) -> boolean()), state()) -> state().
greet_again(Which, #state{peers = Peers} = State) ->
    State#state{peers = maps:map(fun(_, Peer) -> case Which(Peer) of true -> again(Peer); false -> Peer end end, Peers)}.

-spec greet(pid(), #peer{}, state()) -> #peer{}.
greet(Pid, #peer{mine = due} = Peer, #state{owner = #owner{name = Name, cluster = Cluster}, view = #view{timeout = Timeout}} = State) ->
    Hello = {member, Pid, self(), {hello, #{shape => shape(State), fetches => Cluster =:= united}}},
    Peer#peer{mine = {greeting, spawn_worker(fun() -> cuckoo_filter_cluster:ask(node(Pid), Name, Hello, Timeout) end)}};
greet(_, Peer, _) ->
    Peer.

-spec greeted(pid(), term(), state()) -> state().
greeted(Pid, {ok, #{shape := Shape, round := Round, is_new := _, is_starting := _, debt := _, departed := #{}} = Welcome}, Before) ->
    #state{owner = #owner{name = Name} = Owner, peers = #{Pid := Known} = Peers, debts = Debts, stage = Stage} = Before,
    Peer = Known#peer{round = Round},
    State = Before#state{debts = cuckoo_filter_debts:weigh(Welcome, maps:keys(Peers), Debts)},
    Settled = State#state{stage = if Stage =:= empty -> first; true -> Stage end},
    case cuckoo_filter_mismatch:judge(Pid, Welcome, Stage, Owner) of
        catch_up ->
            put_peer(Pid, Peer#peer{mine = wanted}, Settled);
        nothing_to_take ->
            put_peer(Pid, conclude(done, Pid, Peer, Name), State);
        do_without ->
            put_peer(Pid, conclude(apart, Pid, Peer, Name), State);
        adopt ->
            cuckoo_filter_mismatch:adopt(Shape, Owner),
            greet_again(fun(_) -> true end, Settled);
        stop ->
            fail(cuckoo_filter_mismatch:reason(Pid, Shape, Owner), put_peer(Pid, Peer#peer{mine = mismatched}, Before));
        out_of_step ->
            Reason = cuckoo_filter_mismatch:reason(Pid, Shape, Owner),
            ?LOG_WARNING("cuckoo_filter ~0tp is out of step. ~ts", [Name, cuckoo_filter_errors:sentence(Reason)]),
            put_peer(Pid, conclude(mismatched, Pid, Peer, Name), Before)
    end;
greeted(Pid, _, #state{peers = Peers} = State) ->
    put_peer(Pid, rest(map_get(Pid, Peers)), State).

-spec conclude(done | apart | mismatched, pid(), #peer{}, term()) -> #peer{}.
conclude(Mine, Pid, #peer{round = Round} = Peer, Name) ->
    cuckoo_filter_cluster:tell(Pid, Name, {caught_up, Round, Mine =/= mismatched}),
    Peer#peer{mine = Mine, pause = 0}.

-spec rest(#peer{}) -> #peer{}.
rest(#peer{pause = Pause} = Peer) ->
    Peer#peer{mine = rest_after(Pause), pause = longer(Pause)}.

-spec rest_after(non_neg_integer()) -> {resting, reference()}.
rest_after(Pause) ->
    {resting, erlang:start_timer(longer(Pause), self(), rested)}.

-spec longer(non_neg_integer()) -> pos_integer().
longer(Pause) ->
    min(max(2 * Pause, ?FIRST_PAUSE), ?LONGEST_PAUSE).

%% A fill waits for the first answers, so that one is enough for all who are there.
-spec catch_up(state()) -> state().
catch_up(#state{work = none, owner = #owner{name = Name, cluster = Cluster} = Owner, view = View, peers = Peers} = State) ->
    Wanted = maps:filter(fun(_, #peer{mine = Mine}) -> Mine =:= wanted end, Peers),
    Filling = State#state{debts = cuckoo_filter_debts:filling(State#state.debts)},
    case {is_stale(State), is_greeting(State), maps:to_list(Wanted)} of
        {true, true, _} ->
            State;
        {true, _, _} when State#state.is_unfilled ->
            start_work(fill, fun() -> cuckoo_filter_catch_up:fill(Owner) end, Filling);
        {true, _, _} ->
            start_work(refill, fun() -> cuckoo_filter_catch_up:refill(Owner) end, Filling);
        {_, _, [{Pid, Peer} | _]} when Cluster =:= united ->
            Fetch = fun() -> cuckoo_filter_catch_up:fetch(Pid, View#view.member, Owner, View#view.timeout) end,
            start_work({fetch, Pid}, Fetch, put_peer(Pid, Peer#peer{mine = fetching}, State));
        _ ->
            State#state{peers = maps:merge(Peers, maps:map(fun(Pid, Peer) -> conclude(done, Pid, Peer, Name) end, Wanted))}
    end;
catch_up(State) ->
    State.

-spec is_greeting(state()) -> boolean().
is_greeting(#state{peers = Peers}) ->
    [Greeter || #peer{mine = {greeting, Greeter}, pause = 0} <- maps:values(Peers)] =/= [].

-spec worked(discover | fill | refill | {fetch, pid()}, term(), state()) -> state().
worked(discover, _, State) ->
    list(State);
worked({fetch, Pid}, Result, #state{owner = #owner{name = Name}, peers = Peers} = State) ->
    case {Peers, Result} of
        {#{Pid := #peer{mine = fetching} = Peer}, ok} ->
            put_peer(Pid, conclude(done, Pid, Peer, Name), State);
        {#{Pid := #peer{mine = fetching, round = Round} = Peer}, {error, Reason}} ->
            warn(node(Pid), Reason, State),
            cuckoo_filter_cluster:tell(Pid, Name, {caught_up, Round, false}),
            put_peer(Pid, rest(Peer), State);
        _ ->
            State
    end;
worked(_, ok, State) ->
    State#state{is_unfilled = false, pause = 0};
worked(fill, {error, {source_failed, _} = Reason}, State) ->
    fail(Reason, State);
worked(fill, {error, Reason}, State) ->
    fail({source_failed, Reason}, State);
worked(refill, {error, Reason}, #state{pause = Pause} = State) ->
    warn("its source", Reason, State),
    missed(State#state{work = rest_after(Pause), pause = longer(Pause)}).

-spec warn(node() | string(), term(), state()) -> ok.
warn(Whom, Reason, #state{owner = #owner{name = Name}}) ->
    ?LOG_WARNING("cuckoo_filter ~0tp has not caught up with ~ts, and will try again: ~0tP", [Name, Whom, Reason, 20]).

%%% After each event

-spec answer(gen_server:from(), term(), state()) -> {noreply, state()}.
answer(From, Reply, State) ->
    Advanced = advance(State),
    gen_server:reply(From, Reply),
    check_wait(Advanced).

-spec next(state()) -> {noreply, state()}.
next(State) ->
    check_wait(advance(State)).

-spec advance(state()) -> state().
advance(#state{owner = #owner{name = Name}, view = View} = Before) ->
    %% A hello tells the others that it is no longer in step.
    Due = greet_again(fun(#peer{mine = Mine}) -> Mine =:= done andalso is_stale(Before) end, Before),
    State = #state{peers = Peers} = catch_up(Due#state{peers = maps:map(fun(Pid, Peer) -> greet(Pid, Peer, Due) end, Due#state.peers)}),
    Those = fun(Which) -> lists:sort([Pid || {Pid, Peer} <- maps:to_list(Peers), Which(Peer)]) end,
    cuckoo_filter_roster:publish(Name, View#view{in_step = Those(fun is_in_step/1), skipped = Those(fun(#peer{is_skipped = Is}) -> Is end)}),
    State.

-spec is_in_step(#peer{}) -> boolean().
is_in_step(#peer{mine = Mine, theirs = Theirs, is_skipped = IsSkipped}) ->
    (Mine =:= done orelse Mine =:= apart) andalso Theirs =:= done andalso not IsSkipped.

%% Once it has caught up, a start gives the others a moment to say that they have too.
-spec check_wait(state()) -> {noreply, state()}.
check_wait(#state{waiting = {join, From}, work = Work, owner = #owner{name = Name} = Owner, view = View} = State) ->
    case is_greeting(State) orelse (Work =/= none andalso element(1, Work) =/= resting) of
        true ->
            {noreply, State};
        false ->
            cuckoo_filter_copy:reveal(element(2, cuckoo_filter_copy:find(Name)), Owner),
            check_wait(wait(View#view.timeout, State#state{waiting = {joined, From}, stage = running, is_empty = false}))
    end;
check_wait(#state{waiting = {Call, _}, peers = Peers} = State) ->
    IsAwaited = fun
        (#peer{theirs = {pending, _}, is_skipped = false, has_left = false, mine = Mine}) when Call =:= joined -> Mine =:= done orelse Mine =:= apart;
        (#peer{theirs = {pending, _}, is_skipped = false, has_left = false, fetches = Fetches}) when Call =:= leave -> Fetches;
        (_) -> false
    end,
    case lists:any(IsAwaited, maps:values(Peers)) of
        true -> {noreply, State};
        false -> end_wait(State)
    end;
check_wait(State) ->
    {noreply, State}.

-spec wait_for_fetchers(state()) -> state().
wait_for_fetchers(#state{owner = #owner{name = Name}, view = #view{timeout = Timeout}} = State) ->
    wait(cuckoo_filter_catch_up:patience(Name, Timeout), State).

-spec wait(pos_integer(), state()) -> state().
wait(Time, State) ->
    State#state{timer = erlang:start_timer(Time, self(), waited)}.

-spec fail(cuckoo_filter:owner_error(), state()) -> state().
fail(Reason, #state{waiting = {_, From}} = State) ->
    State#state{waiting = {{error, Reason}, From}, work = {resting, make_ref()}}.

-spec end_wait(state()) -> {noreply, state()}.
end_wait(#state{waiting = {joined, From}} = State) ->
    gen_server:reply(From, ok),
    {noreply, State#state{waiting = none}};
end_wait(#state{waiting = {Call, From}, view = #view{stamp = Stamp}, peers = Peers} = State) ->
    Owes = fun
        (#peer{fetches = true, theirs = Theirs, is_new = IsNew}) -> Theirs =/= done andalso not IsNew;
        (#peer{debt = Debt}) -> Debt =/= none
    end,
    Goodbyes = [{node(Pid), {member, Pid, self(), {goodbye, Owes(Peer)}}} || {Pid, #peer{is_skipped = false} = Peer} <- maps:to_list(Peers)],
    %% From now on the others know of its writes as those of a member that has departed.
    atomics:put(Stamp, 1, 0),
    gen_server:reply(From, {Call, Goodbyes}),
    {noreply, State#state{waiting = none, stage = running}}.

-spec start_work(discover | fill | refill | {fetch, pid()}, fun(() -> term()), state()) -> state().
start_work(Work, Fun, State) ->
    State#state{work = {Work, spawn_worker(Fun)}}.

-spec spawn_worker(fun(() -> term())) -> pid().
spawn_worker(Fun) ->
    spawn_link(?MODULE, work, [Fun]).

-spec work(fun(() -> term())) -> no_return().
work(Fun) ->
    exit({shutdown, {result, Fun()}}).

-spec result(term()) -> term().
result({shutdown, {result, Result}}) -> Result;
result(Crash) -> {error, Crash}.

-spec put_peer(pid(), #peer{}, state()) -> state().
put_peer(Pid, Peer, #state{peers = Peers} = State) ->
    State#state{peers = Peers#{Pid => Peer}}.

-spec shape(state()) -> cuckoo_filter_cluster:shape().
shape(#state{owner = #owner{name = Name}}) ->
    cuckoo_filter_copy:own_shape(Name).

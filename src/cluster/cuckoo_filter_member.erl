%% The process that keeps this node in step with the other members. See `cuckoo_filter_cluster' for the protocol.
%%
%% It is linked to its owner, and apart from it so that a long save holds up no answer. It never waits
%% for another node: its workers do. After each event `advance/1' starts whatever is due.
-module(cuckoo_filter_member).

-behaviour(gen_server).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").
-include("cuckoo_filter_peer.hrl").
-include("cuckoo_filter_view.hrl").

?MODULEDOC(false).

-export([start_link/3, join/3, leave/3]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-record(state, {
    owner :: #owner{},
    view :: #view{},
    roster :: pid(),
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
        {ok, Reminders} ->
            %% Said again, and this time waited for, so that the others count it as in step.
            _ = cuckoo_filter_cluster:ask_all(Reminders, Name, Timeout),
            ok;
        {Error, Goodbyes} ->
            part(Member, Goodbyes, Name, Timeout),
            Error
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
init({Origin, #owner{name = Name, cluster = Cluster} = Owner, Timeout}) ->
    process_flag(trap_exit, true),
    Clean = cuckoo_filter_debts:new(Origin),
    {Stamp, Debts} =
        case cuckoo_filter_roster:view(Name) of
            #view{member = Member, stamp = Kept} -> {Kept, cuckoo_filter_debts:departed(Member, true, Clean)};
            undefined -> {atomics:new(1, []), Clean}
        end,
    View = #view{member = self(), timeout = Timeout, stamp = Stamp},
    cuckoo_filter_roster:publish(Name, View),
    {_, #cuckoo_filter{ref = Ref}} = cuckoo_filter_copy:find(Name),
    IsEmpty = Origin =/= live andalso cuckoo_filter_nif:size(Ref) =:= 0,
    {ok, #state{
        owner = Owner,
        view = View,
        roster = cuckoo_filter_roster:join(Name),
        debts = Debts,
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
handle_call({Pid, {hello, #{shape := #{} = Theirs, round := _, epoch := _, fetches := Fetches} = Hello}}, From, Before) when
    is_boolean(Fetches)
->
    case list(Before) of
        #state{peers = #{Pid := Known}, owner = #owner{name = Name}, debts = Debts, stage = Stage} = State ->
            Shape = cuckoo_filter_copy:own_shape(Name),
            Peer = cuckoo_filter_peer:hello(Hello, cuckoo_filter_copy:compare(Shape, Theirs), Known),
            Welcome = (cuckoo_filter_debts:welcome(Peer#peer.debt, Debts))#{
                shape => Shape, epoch => Peer#peer.epoch, is_new => Peer#peer.is_new, is_starting => Stage =/= running
            },
            answer(From, {ok, Welcome}, put_peer(Peer, State));
        State ->
            answer(From, {error, not_listed}, State)
    end;
handle_call({Pid, Message}, From, State) when is_pid(Pid) ->
    answer(From, {ok, ok}, hear(Message, maps:get(Pid, State#state.peers, unknown), State));
handle_call(_Other, _From, State) ->
    {reply, {error, unsupported}, State}.

-spec handle_cast(term(), state()) -> {noreply, state()}.
handle_cast(_Request, State) ->
    {noreply, State}.

-spec handle_info(term(), state()) -> {noreply, state()}.
handle_info({Watcher, join, _}, #state{roster = Watcher} = State) ->
    next(list(State));
handle_info({Watcher, leave, Pids}, #state{roster = Watcher} = State) ->
    next(list(lists:foldl(fun unlist/2, State, Pids)));
handle_info({'EXIT', Watcher, _}, #state{roster = Watcher, owner = #owner{name = Name}, peers = Peers} = State) ->
    next(list(lists:foldl(fun unlist/2, State#state{roster = cuckoo_filter_roster:join(Name)}, maps:keys(Peers))));
handle_info({'EXIT', Worker, Reason}, #state{work = {Work, Worker}} = State) ->
    next(worked(Work, result(Reason), State#state{work = none}));
handle_info({'EXIT', Worker, Reason}, #state{peers = Peers} = State) ->
    case [Peer || #peer{mine = {greeting, Greeter}} = Peer <- maps:values(Peers), Greeter =:= Worker] of
        [Peer] -> next(greeted(Peer, result(Reason), State));
        [] -> {noreply, State}
    end;
handle_info({timeout, Timer, rested}, #state{work = {resting, Timer}} = State) ->
    next(State#state{work = none});
handle_info({timeout, Timer, rested}, State) ->
    next(change(fun(#peer{mine = Mine}) -> Mine =:= {resting, Timer} end, fun(Peer) -> Peer#peer{mine = due} end, State));
handle_info({timeout, Timer, waited}, #state{timer = Timer, waiting = {_, _}} = State) ->
    end_wait(State);
handle_info({fetching, _}, #state{waiting = {leave, _}} = State) ->
    {noreply, wait_for_fetchers(State)};
handle_info(_Other, State) ->
    {noreply, State}.

-spec terminate(term(), state()) -> ok.
terminate(_Reason, #state{work = Work, roster = Watcher}) ->
    %% A source may trap exits.
    _ = [exit(Worker, kill) || {_, Worker} <- [Work], is_pid(Worker)],
    true = exit(Watcher, kill),
    ok.

%%% Who is there

%% `pg' shows a member to the writers before this process sees it, so none can be owed a later write.
-spec list(state()) -> state().
list(#state{owner = #owner{name = Name}, view = View, peers = Peers, is_empty = IsEmpty} = State) ->
    Newcomers = cuckoo_filter_roster:others(Name) -- maps:keys(Peers),
    Debt = cuckoo_filter_roster:last_write(View),
    lists:foldl(fun put_peer/2, State, [cuckoo_filter_peer:new(Pid, Debt, IsEmpty) || Pid <- Newcomers]).

-spec unlist(pid(), state()) -> state().
unlist(Pid, #state{peers = Peers, debts = Debts} = State) ->
    case maps:take(Pid, Peers) of
        {Peer, Rest} ->
            #peer{has_left = HasLeft} = cuckoo_filter_peer:stop(Peer),
            Left = State#state{peers = Rest, debts = cuckoo_filter_debts:departed(Pid, HasLeft, Debts)},
            if HasLeft -> Left; true -> lost(Left) end;
        error ->
            State
    end.

%% The rest makes one meeting do for all the losses of a split. A start does not rest.
-spec lost(state()) -> state().
lost(#state{owner = #owner{cluster = sourced}, debts = Debts} = State) ->
    State#state{debts = cuckoo_filter_debts:lost(Debts)};
lost(#state{waiting = Waiting} = State) ->
    Meet = fun
        (#peer{mine = {resting, _}} = Peer) -> cuckoo_filter_peer:renew(Peer);
        (Peer) when element(1, Waiting) =:= join -> cuckoo_filter_peer:again(cuckoo_filter_peer:renew(Peer));
        (Peer) -> cuckoo_filter_peer:rest(cuckoo_filter_peer:renew(Peer))
    end,
    change(fun(#peer{mine = Mine}) -> Mine =/= apart andalso Mine =/= mismatched end, Meet, State#state{is_empty = false}).

%%% What the others say

%% The others tell it too, in case this node dies before it can.
-spec skip(pid(), state()) -> state().
skip(Pid, #state{owner = #owner{name = Name}, peers = Peers} = State) ->
    case Peers of
        #{Pid := #peer{is_skipped = false, has_left = false} = Peer} ->
            cuckoo_filter_cluster:tell(Pid, Name, missed),
            _ = [cuckoo_filter_cluster:tell(Other, Name, {has_missed, Pid}) || Other <- maps:keys(Peers), Other =/= Pid],
            put_peer(cuckoo_filter_peer:skip(Peer), State);
        #{} ->
            State
    end.

-spec hear(term(), #peer{} | unknown, state()) -> state().
hear({caught_up, Round, IsDone}, #peer{} = Peer, State) ->
    put_peer(cuckoo_filter_peer:caught_up(Round, IsDone, Peer), State);
hear(missed, unknown, State) ->
    missed(greet_all(State));
hear(missed, Peer, State) ->
    missed(put_peer(cuckoo_filter_peer:again(Peer), State));
hear({has_missed, Behind}, _, #state{owner = #owner{name = Name}, peers = Peers} = State) when is_map_key(Behind, Peers) ->
    cuckoo_filter_cluster:tell(Behind, Name, missed),
    State;
hear({goodbye, Served}, #peer{pid = Pid} = Peer, #state{peers = Peers, owner = #owner{cluster = Cluster}} = State) when
    length(Served) >= 0
->
    Unserved = [self() | maps:keys(Peers)] -- [Pid | Served],
    case lists:member(self(), Unserved) of
        true -> missed(State);
        false -> put_peer(Peer#peer{has_left = Unserved =:= [] orelse Cluster =:= sourced}, State)
    end;
hear(_, _, State) ->
    State.

%%% Catching up

-spec missed(state()) -> state().
missed(#state{debts = Debts} = State) ->
    State#state{debts = cuckoo_filter_debts:stale(Debts)}.

-spec is_stale(state()) -> boolean().
is_stale(#state{owner = #owner{cluster = Cluster}, debts = Debts}) ->
    Cluster =:= sourced andalso cuckoo_filter_debts:is_stale(Debts).

-spec greet_all(state()) -> state().
greet_all(State) ->
    change(fun(_) -> true end, fun cuckoo_filter_peer:again/1, State).

-spec greeted(#peer{}, term(), state()) -> state().
greeted(#peer{their_epoch = Heard} = Peer, {ok, #{epoch := Epoch}}, State) when Epoch < Heard ->
    put_peer(cuckoo_filter_peer:again(Peer), State);
greeted(Known, {ok, #{shape := Shape, epoch := Epoch, is_new := _, is_starting := _, debt := _, departed := #{}} = Welcome}, Before) ->
    #state{owner = #owner{name = Name} = Owner, peers = Peers, debts = Debts, stage = Stage} = Before,
    #peer{pid = Pid, trouble = Trouble} = Peer = Known#peer{their_epoch = Epoch},
    State = Before#state{debts = cuckoo_filter_debts:weigh(Welcome, maps:keys(Peers), Debts)},
    Settled = State#state{stage = if Stage =:= empty -> first; true -> Stage end},
    case cuckoo_filter_mismatch:judge(Pid, Welcome, Stage, Owner) of
        catch_up ->
            put_peer(Peer#peer{mine = wanted}, Settled);
        nothing_to_take ->
            put_peer(cuckoo_filter_peer:conclude(done, Peer, Name), State);
        do_without ->
            put_peer(cuckoo_filter_peer:conclude(apart, Peer, Name), State);
        adopt ->
            cuckoo_filter_mismatch:adopt(Shape, Owner),
            greet_all(Settled);
        stop ->
            fail(cuckoo_filter_mismatch:reason(Pid, Shape, Owner), put_peer(Peer#peer{mine = mismatched}, Before));
        out_of_step ->
            Words = cuckoo_filter_errors:sentence(cuckoo_filter_mismatch:reason(Pid, Shape, Owner)),
            _ = Trouble =:= mismatch orelse ?LOG_WARNING("cuckoo_filter ~0tp is out of step. ~ts", [Name, Words]),
            put_peer(cuckoo_filter_peer:conclude(mismatched, Peer, Name), Before)
    end;
greeted(Peer, _, State) ->
    put_peer(cuckoo_filter_peer:rest(Peer), State).

%% A fill waits for the first answers, so that one is enough for all who are there.
-spec catch_up(state()) -> state().
catch_up(#state{work = none, owner = #owner{name = Name, cluster = Cluster} = Owner, view = View, peers = Peers} = State) ->
    Filling = State#state{debts = cuckoo_filter_debts:filling(State#state.debts)},
    case {is_stale(State), is_greeting(State), [Peer || #peer{mine = wanted} = Peer <- maps:values(Peers)]} of
        {true, true, _} ->
            State;
        {true, _, _} when State#state.is_unfilled ->
            start_work(fill, fun() -> cuckoo_filter_catch_up:fill(Owner) end, Filling);
        {true, _, _} ->
            start_work(refill, fun() -> cuckoo_filter_catch_up:refill(Owner) end, Filling);
        {_, _, [#peer{pid = Pid} = Peer | _]} when Cluster =:= united ->
            Fetch = fun() -> cuckoo_filter_catch_up:fetch(Pid, View#view.member, Owner, View#view.timeout) end,
            start_work({fetch, Pid}, Fetch, put_peer(Peer#peer{mine = fetching}, State));
        {_, _, Wanted} ->
            lists:foldl(fun put_peer/2, State, [cuckoo_filter_peer:conclude(done, Peer, Name) || Peer <- Wanted])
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
            put_peer(cuckoo_filter_peer:conclude(done, Peer, Name), State);
        {#{Pid := _}, ok} ->
            State;
        {#{Pid := Peer}, {error, Reason}} ->
            warn(node(Pid), Reason, State),
            put_peer(cuckoo_filter_peer:conclude(failed_fetch, Peer, Name), State);
        %% The others may have copied this member before it had what the lost one gave it.
        _ ->
            lost(State)
    end;
worked(_, ok, State) ->
    State#state{is_unfilled = false, pause = 0};
worked(fill, {error, {source_failed, _} = Reason}, State) ->
    fail(Reason, State);
worked(fill, {error, Reason}, State) ->
    fail({source_failed, Reason}, State);
worked(refill, {error, Reason}, #state{pause = Before} = State) ->
    warn("its source", Reason, State),
    {Resting, Pause} = cuckoo_filter_peer:pause(Before),
    missed(State#state{work = Resting, pause = Pause}).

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
advance(#state{waiting = none, stage = Stage} = State) when Stage =/= running ->
    State;
advance(#state{owner = #owner{name = Name, cluster = Cluster}, view = View} = Before) ->
    %% A hello tells the others that it is no longer in step.
    Due = change(fun(#peer{mine = Mine}) -> Mine =:= done andalso is_stale(Before) end, fun cuckoo_filter_peer:again/1, Before),
    Greet = fun(Peer) -> cuckoo_filter_peer:greet(Peer, Name, Cluster =:= united, View#view.timeout) end,
    State = catch_up(change(fun(_) -> true end, Greet, Due)),
    cuckoo_filter_roster:publish(Name, View#view{
        in_step = those(fun cuckoo_filter_peer:is_in_step/1, State),
        skipped = those(fun(#peer{is_skipped = IsSkipped}) -> IsSkipped end, State)
    }),
    State.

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
check_wait(#state{waiting = {Call, _}} = State) ->
    IsAwaited = fun
        (#peer{theirs = Theirs, is_skipped = false, has_left = false} = Peer) when Theirs =:= ungreeted; Theirs =:= pending ->
            (Call =:= joined andalso cuckoo_filter_peer:has_caught_up(Peer)) orelse (Call =:= leave andalso Peer#peer.fetches);
        (_) ->
            false
    end,
    case those(IsAwaited, State) of
        [] -> end_wait(State);
        _ -> {noreply, State}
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
end_wait(#state{waiting = {joined, From}, peers = Peers} = State) ->
    gen_server:reply(From, {ok, [
        {node(Pid), {member, Pid, self(), {caught_up, Round, true}}}
     || #peer{pid = Pid, round = Round} = Peer <- maps:values(Peers), cuckoo_filter_peer:is_in_step(Peer)
    ]}),
    {noreply, State#state{waiting = none}};
end_wait(#state{waiting = {Call, From}, view = #view{stamp = Stamp}, peers = Peers} = State) ->
    Goodbye = {goodbye, those(fun cuckoo_filter_peer:is_served/1, State)},
    Goodbyes = [{node(Pid), {member, Pid, self(), Goodbye}} || #peer{pid = Pid, is_skipped = false} <- maps:values(Peers)],
    %% From now on the others know of its writes as those of a member that has departed.
    atomics:put(Stamp, 1, 0),
    gen_server:reply(From, {Call, Goodbyes}),
    {noreply, State#state{waiting = none, stage = running}}.

-spec start_work(discover | fill | refill | {fetch, pid()}, fun(() -> term()), state()) -> state().
start_work(Work, Fun, State) ->
    State#state{work = {Work, cuckoo_filter_peer:spawn_worker(Fun)}}.

-spec result(term()) -> term().
result({shutdown, {result, Result}}) -> Result;
result(Crash) -> {error, Crash}.

-spec put_peer(#peer{}, state()) -> state().
put_peer(#peer{pid = Pid} = Peer, #state{peers = Peers} = State) ->
    State#state{peers = Peers#{Pid => Peer}}.

-spec those(fun((#peer{}) -> boolean()), state()) -> [pid()].
those(Which, #state{peers = Peers}) ->
    lists:sort([Peer#peer.pid || Peer <- maps:values(Peers), Which(Peer)]).

-spec change(fun((#peer{}) -> boolean()), fun((#peer{}) -> #peer{}), state()) -> state().
change(Which, How, #state{peers = Peers} = State) ->
    lists:foldl(fun put_peer/2, State, [How(Peer) || Peer <- maps:values(Peers), Which(Peer)]).

%% The supervised owner of a named filter: it loads or creates the filter, saves, refreshes and rotates it. In a
%% cluster it also runs a member. The filter lives under its name, not in this process, and outlives it.
-module(cuckoo_filter_owner).

-behaviour(gen_server).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([child_spec/1, start_link/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-define(CHECK_INTERVAL, 1000).
-define(STATUS_INTERVAL, 10000).

-record(state, {
    owner :: #owner{},
    saver :: cuckoo_filter_saver:saver(),
    membership :: cuckoo_filter_membership:membership() | none,
    refresher = cuckoo_filter_refresher:new() :: cuckoo_filter_refresher:refresher(),
    rotation = make_ref() :: reference(),
    reported = #{} :: cuckoo_filter_health:reported()
}).

%% Checks the options here, so that a mistake is raised where it was written.
-spec child_spec(term()) -> supervisor:child_spec().
child_spec(Given) ->
    Options = cuckoo_filter_outline:hide_seed(cuckoo_filter_options:to_map(Given)),
    #owner{name = Name} = cuckoo_filter_config:new(Options),
    #{
        id => {cuckoo_filter, Name},
        start => {?MODULE, start_link, [Options]},
        %% The last save takes as long as the filter is large.
        shutdown => infinity,
        modules => [?MODULE]
    }.

-spec start_link(term()) -> {ok, pid()} | {error, term()}.
start_link(Options) ->
    gen_server:start_link(?MODULE, cuckoo_filter_config:new(cuckoo_filter_options:to_map(Options)), []).

%% The owner hibernates after each message, so that its heap never keeps a replaced filter alive.
-spec init(#owner{}) -> {ok, #state{}, hibernate} | {stop, cuckoo_filter:owner_error()}.
init(Given) ->
    case cuckoo_filter_ownership:claim(Given) of
        ok ->
            Owner = cuckoo_filter_path:open(Given),
            IsRestart = cuckoo_filter_ownership:has_crashed(Owner),
            _ = IsRestart orelse cuckoo_filter_outcomes:forget(Owner#owner.name),
            try start(obtain(cuckoo_filter_path:take(Owner), Owner), Owner) of
                {ok, State} when IsRestart; not Owner#owner.waits -> {ok, begin_work(State), hibernate};
                {ok, State} -> {ok, await_refresh(begin_work(State)), hibernate};
                {error, Reason} -> refuse(Owner, Reason)
            catch
                error:{cuckoo_filter_fault, out_of_memory} -> refuse(Owner, system_limit)
            end;
        {error, Taken} ->
            refuse(Given, Taken)
    end.

-spec obtain(Locked :: ok | {error, cuckoo_filter:owner_error()}, #owner{}) -> cuckoo_filter_startup:started().
obtain(ok, #owner{load = undefined} = Owner) ->
    cuckoo_filter_membership:await_earlier(Owner),
    cuckoo_filter_startup:start(Owner);
obtain(ok, Owner) ->
    cuckoo_filter_loader:start(Owner);
obtain(Error, _) ->
    Error.

-spec start(cuckoo_filter_startup:started(), #owner{}) -> {ok, #state{}} | {error, cuckoo_filter:owner_error()}.
start({ok, Found, Filter}, Owner) ->
    %% The saver notes the filter's revision before anyone can write to it.
    Saver = cuckoo_filter_saver:new(Found, Filter),
    case give_name(Found, Filter, Owner) of
        {ok, Membership} -> {ok, #state{owner = Owner, saver = Saver, membership = Membership}};
        Error -> Error
    end;
start(Error, _) ->
    Error.

-spec give_name(cuckoo_filter_member:found(), #cuckoo_filter{}, #owner{}) ->
    {ok, cuckoo_filter_membership:membership() | none} | {error, cuckoo_filter:owner_error()}.
give_name(_, Filter, #owner{cluster = false} = Owner) ->
    cuckoo_filter_ownership:give_name(Filter, Owner),
    case cuckoo_filter_first_fill:finish(Filter, Owner) of
        {ok, _} -> {ok, none};
        Error -> Error
    end;
give_name(Found, Filter, Owner) ->
    cuckoo_filter_membership:join(Found, Filter, Owner).

%% Exits are trapped only now, so that the start fails if the member crashes, or a process that the source has linked
%% to.
-spec begin_work(#state{}) -> #state{}.
begin_work(#state{owner = #owner{name = Name, timing = Timing} = Owner} = State) ->
    process_flag(trap_exit, true),
    _ = [cuckoo_filter_expiry:keep(Filter, Timing) || #cuckoo_filter{} = Filter <- [cuckoo_filter_names:lookup(Name)]],
    lists:foreach(fun(Work) -> later(Work, interval(Work, Owner)) end, [save, check, status]),
    lists:foldl(fun work/2, State, [check, status, refresh]).

%% The start waits for the first refresh of a stale filter, whatever becomes of that. The owner does its other work
%% meanwhile.
-spec await_refresh(#state{}) -> #state{}.
await_refresh(#state{owner = #owner{name = Name}, refresher = Refresher} = State) ->
    case {cuckoo_filter_names:lookup(Name), cuckoo_filter_refresher:job(Refresher)} of
        {#cuckoo_filter{is_stale = true}, Job} when Job =/= none ->
            receive
                {'EXIT', Parent, Reason} when Parent =/= Job ->
                    terminate(Reason, State),
                    exit(Reason);
                Message ->
                    {noreply, Next, _} = handle_info(Message, State),
                    await_refresh(Next)
            end;
        _ ->
            State
    end.

%% Logs what to do, because a supervisor's report has only the reason.
-spec refuse(#owner{}, cuckoo_filter:owner_error()) -> {stop, cuckoo_filter:owner_error()}.
refuse(#owner{name = Name, options = Options} = Owner, Reason) ->
    ?LOG_ABOUT(error, Name, "cannot start. ~ts", [cuckoo_filter_reasons:sentence(Reason, Options)]),
    cuckoo_filter_path:release(Owner),
    cuckoo_filter_ownership:tidy(Owner),
    {stop, Reason}.

-spec handle_call(term(), gen_server:from(), #state{}) -> {reply, {error, badarg}, #state{}}.
handle_call(_Request, _From, State) ->
    {reply, {error, badarg}, State}.

-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast(_Request, State) ->
    {noreply, State}.

-spec handle_info(term(), #state{}) -> {noreply, #state{}, hibernate} | {stop, term(), #state{}}.
handle_info({timeout, _, Work}, #state{owner = Owner} = State) when Work =:= check; Work =:= status ->
    Next = cuckoo_filter_time:next_multiple(interval(Work, Owner), cuckoo_filter_time:now_ms()),
    _ = erlang:start_timer(Next, self(), Work, [{abs, true}]),
    {noreply, work(Work, State), hibernate};
handle_info({timeout, _, Work}, State) when Work =:= save; Work =:= rotate; Work =:= refresh ->
    {noreply, work(Work, State), hibernate};
handle_info({Work, Caller}, State) when is_reference(Caller), Work =:= sync orelse Work =:= save ->
    {_, Saved} = save(Work, [Caller], State),
    {noreply, Saved, hibernate};
handle_info({reload, Caller}, #state{owner = #owner{load = Path} = Owner} = State) when
    is_reference(Caller), Path =/= undefined
->
    Callers = [Caller | cuckoo_filter_request:waiting(reload)],
    cuckoo_filter_request:answer(Callers, cuckoo_filter_loader:reload(Owner)),
    {noreply, State, hibernate};
handle_info({report, Report}, #state{membership = Membership} = State) when Membership =/= none ->
    {noreply, State#state{membership = cuckoo_filter_membership:report(Report, Membership)}, hibernate};
handle_info({'EXIT', Pid, Reason}, #state{owner = Owner, refresher = Refresher, membership = Membership} = State) ->
    case Membership =/= none andalso cuckoo_filter_membership:member(Membership) of
        Pid ->
            {stop, {member_died, Reason}, State};
        _ ->
            Next = cuckoo_filter_refresher:exited(Pid, Reason, Owner, Refresher),
            {noreply, State#state{refresher = Next}, hibernate}
    end;
handle_info(_Other, State) ->
    {noreply, State, hibernate}.

-spec terminate(term(), #state{}) -> ok.
terminate(Reason, #state{owner = #owner{name = Name} = Owner, membership = Membership} = State) ->
    IsShutdown = is_shutdown(Reason),
    Save = fun() ->
        cuckoo_filter_refresher:stop(State#state.refresher),
        _ = cuckoo_filter_health:check(cuckoo_filter_names:lookup(Name), Owner, State#state.reported),
        case IsShutdown of
            true -> element(1, save(shutdown, [], State));
            false -> element(1, save(sync, [], State))
        end
    end,
    Saved =
        case Membership of
            none -> Save();
            _ -> cuckoo_filter_membership:leave(IsShutdown, Save, Owner, Membership)
        end,
    case IsShutdown of
        true ->
            cuckoo_filter_saver:stop(Owner),
            cuckoo_filter_path:release(Owner),
            cuckoo_filter_ownership:leave_name(Owner, Saved);
        false ->
            ok
    end.

-spec is_shutdown(term()) -> boolean().
is_shutdown({shutdown, _}) -> true;
is_shutdown(Reason) -> Reason =:= shutdown orelse Reason =:= normal.

%% Each job looks the filter up by name, so that it finds a filter that has replaced the first one.
-spec work(save | refresh | rotate | check | status, #state{}) -> #state{}.
work(save, #state{owner = Owner} = State) ->
    {_, Saved} = save(sync, [], State),
    _ = later(save, interval(save, Owner)),
    Saved;
work(refresh, #state{owner = Owner, refresher = Refresher} = State) ->
    State#state{refresher = cuckoo_filter_refresher:wake(Owner, Refresher)};
work(status, #state{owner = #owner{name = Name}, membership = none} = State) ->
    cuckoo_filter_events:status(cuckoo_filter_names:lookup(Name), #{}),
    State;
work(status, #state{owner = #owner{name = Name}} = State) ->
    cuckoo_filter_events:status(cuckoo_filter_names:lookup(Name), cuckoo_filter_membership:measurements(Name)),
    State;
work(rotate, #state{owner = #owner{name = Name, timing = Timing}, rotation = Timer} = State) ->
    _ = erlang:cancel_timer(Timer),
    State#state{rotation = later(rotate, expire(cuckoo_filter_names:lookup(Name), Timing))};
work(check, #state{owner = #owner{name = Name} = Owner, reported = Reported, membership = Membership} = State) ->
    cuckoo_filter_ownership:look_after(Owner),
    Filter = cuckoo_filter_names:lookup(Name),
    Checked = work(rotate, State#state{
        reported = cuckoo_filter_health:check(Filter, Owner, Reported), membership = tick(Membership)
    }),
    %% After a step of the wall clock, the date in the snapshot is wrong.
    case Filter =/= undefined andalso cuckoo_filter_nif:notice_clock_step(Filter#cuckoo_filter.ref) of
        true -> element(2, save(sync, [], Checked));
        false -> Checked
    end.

-spec tick(Membership) -> Membership when Membership :: cuckoo_filter_membership:membership() | none.
tick(none) -> none;
tick(Membership) -> cuckoo_filter_membership:report(tick, Membership).

%% Every save also serves the callers of `sync' that are waiting.
-spec save(cuckoo_filter_saver:occasion(), [cuckoo_filter_request:caller()], #state{}) ->
    {cuckoo_filter_saver:result(), #state{}}.
save(Occasion, Taken, #state{owner = Owner, saver = Saver} = State) ->
    Callers = Taken ++ cuckoo_filter_request:waiting(sync),
    {Result, Next} = cuckoo_filter_saver:save(Occasion, Callers =/= [], Owner, Saver),
    cuckoo_filter_request:answer(Callers, Result),
    {Result, State#state{saver = Next}}.

%% Forgets the generations that have expired, and returns the time until the next check.
-spec expire(#cuckoo_filter{} | undefined, cuckoo_filter_nif:timing()) -> timeout().
expire(_, undefined) ->
    infinity;
expire(undefined, Timing) ->
    cuckoo_filter_expiry:patience(Timing);
expire(#cuckoo_filter{name = Name} = Filter, Timing) ->
    case cuckoo_filter_expiry:tick(Filter, Timing) of
        due ->
            ok = cuckoo_filter_events:span(rotate, Name, fun() -> cuckoo_filter_expiry:keep(Filter, Timing) end),
            0;
        Wait ->
            Wait
    end.

-spec later(atom(), timeout()) -> reference().
later(_, infinity) -> make_ref();
later(Work, Delay) -> erlang:start_timer(Delay, self(), Work).

-spec interval(save | check | status, #owner{}) -> timeout().
interval(save, #owner{path = undefined}) -> infinity;
interval(save, #owner{save_interval = Interval}) -> Interval;
interval(check, #owner{save_interval = Interval}) -> min(Interval, ?CHECK_INTERVAL);
interval(status, _) -> ?STATUS_INTERVAL.

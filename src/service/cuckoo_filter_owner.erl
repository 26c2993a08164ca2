%% The supervised owner of a named filter: it loads or creates the filter, saves, refreshes and rotates it.
%% The filter lives under its name, not in this process, and outlives it.
-module(cuckoo_filter_owner).

-behaviour(gen_server).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([child_spec/1, child_spec/3, start_link/1, configure/1, start/2, stop/3, is_shutdown/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-export_type([state/0, obtained/0]).

-define(CHECK_INTERVAL, 1000).
-define(STATUS_INTERVAL, 10000).
-define(DEFAULT_GENERATIONS, 8).

-record(state, {
    owner :: #owner{},
    keeper :: cuckoo_filter_keeper:keeper(),
    refresher = cuckoo_filter_refresher:new() :: cuckoo_filter_refresher:refresher(),
    rotation = make_ref() :: reference(),
    reported = #{} :: cuckoo_filter_health:reported()
}).

-type state() :: #state{}.
-type obtained() :: {ok, #cuckoo_filter{}, cuckoo_filter_keeper:keeper()} | {error, cuckoo_filter:owner_error()}.

%% Checks the options here, so that a mistake is raised where it was written.
-spec child_spec(term()) -> supervisor:child_spec().
child_spec(Given) ->
    Options = cuckoo_filter_options:to_map(Given),
    child_spec(?MODULE, configure(Options), Options).

-spec child_spec(module(), #owner{}, map()) -> supervisor:child_spec().
child_spec(Module, #owner{name = Name}, Options) ->
    #{
        id => {cuckoo_filter, Name},
        start => {Module, start_link, [Options]},
        %% The last save takes as long as the filter is large.
        shutdown => infinity,
        modules => [Module]
    }.

-spec start_link(term()) -> {ok, pid()} | {error, term()}.
start_link(Options) ->
    gen_server:start_link(?MODULE, configure(cuckoo_filter_options:to_map(Options)), []).

-spec configure(map()) -> #owner{}.
configure(Given) ->
    {Timing, Options} = timing(Given),
    {Name, _} = cuckoo_filter_options:identity(Options),
    Name =/= undefined orelse ?FAULT({missing_option, name}),
    check(Options),
    HasJournal = cuckoo_filter_options:get(journal, Options, false),
    #owner{
        name = Name,
        path = path(path, Options),
        has_journal = HasJournal,
        save_interval = cuckoo_filter_options:get(save_interval, Options, default_interval(HasJournal)),
        timing = Timing,
        source = cuckoo_filter_options:get(source, Options, undefined),
        load = path(load, Options),
        refresh_interval = cuckoo_filter_options:get(refresh_interval, Options, infinity),
        waits = cuckoo_filter_options:get(wait, Options, true),
        on_mismatch = cuckoo_filter_options:get(on_mismatch, Options, stop),
        on_stop = cuckoo_filter_options:get(on_stop, Options, keep),
        id = erlang:phash2(Options, 1 bsl 32),
        options = Options
    }.

%% Raises unless the options go together.
-spec check(map()) -> ok.
check(#{load := Path} = Options) when Path =/= undefined ->
    case cuckoo_filter_options:besides([name, load, hash_function, refresh_interval, on_stop], Options) of
        [] ->
            ok;
        [Key | _] ->
            Text = "load goes only with name, hash_function, refresh_interval and on_stop: leave out ",
            ?FAULT({conflict, Text ++ atom_to_list(Key)})
    end;
check(Options) ->
    is_map_key(capacity, Options) orelse ?FAULT({missing_option, capacity}),
    _ = cuckoo_filter_shape:planned(Options),
    _ = cuckoo_filter_options:get(cluster_timeout, Options, undefined),
    Lacks = fun(Key) -> maps:get(Key, Options, undefined) =:= undefined end,
    cuckoo_filter_options:get(journal, Options, false) andalso Lacks(path) andalso
        ?FAULT({conflict, "a journal needs the option path"}),
    cuckoo_filter_options:get(refresh_interval, Options, infinity) =/= infinity andalso Lacks(source) andalso
        ?FAULT({conflict, "refresh_interval needs the option source or load"}),
    ok.

-spec path(path | load, map()) -> binary() | undefined.
path(Key, Options) ->
    case maps:get(Key, Options, undefined) of
        undefined -> undefined;
        Chars -> filename:absname(cuckoo_filter_snapshot:native_path(Chars))
    end.

-spec default_interval(HasJournal :: boolean()) -> pos_integer().
default_interval(true) -> 1000;
default_interval(false) -> 60000.

%% Also returns the options, because a `ttl' sets a default for `generations'.
-spec timing(map()) -> {cuckoo_filter_nif:timing(), map()}.
timing(#{ttl := infinity} = Options) ->
    timing(maps:remove(ttl, Options));
timing(Options) ->
    case cuckoo_filter_options:get(ttl, Options, undefined) of
        undefined ->
            {undefined, Options};
        Ttl ->
            Generations = cuckoo_filter_options:get(generations, Options, ?DEFAULT_GENERATIONS),
            {{Ttl, false}, Options#{generations => Generations}}
    end.

%% The owner hibernates after each message, so that its heap never keeps a replaced filter alive.
-spec init(#owner{}) -> {ok, #state{}, hibernate} | {stop, cuckoo_filter:owner_error()}.
init(Owner) ->
    start(Owner, fun() -> name(obtain(Owner), Owner) end).

-spec obtain(#owner{}) -> cuckoo_filter_startup:started().
obtain(#owner{load = undefined} = Owner) -> cuckoo_filter_startup:start(Owner);
obtain(Owner) -> cuckoo_filter_loader:start(Owner).

-spec name(cuckoo_filter_startup:started(), #owner{}) -> obtained().
name({ok, Found, Filter}, Owner) ->
    %% Before anyone can write to it.
    Keeper = cuckoo_filter_keeper:new(Found, Filter),
    cuckoo_filter_startup:give_name(Filter, Owner),
    case cuckoo_filter_startup:finish_fill(Filter, Owner) of
        {ok, Filled} -> {ok, Filled, Keeper};
        Error -> Error
    end;
name(Error, _) ->
    Error.

%% `Obtain' finds, loads or creates the filter, and gives it the name.
-spec start(#owner{}, fun(() -> obtained())) -> {ok, state(), hibernate} | {stop, cuckoo_filter:owner_error()}.
start(Owner, Obtain) ->
    cuckoo_filter_health:check_options(Owner),
    try Obtain() of
        {error, Reason} ->
            refuse(Owner, Reason);
        {ok, Filter, Keeper} ->
            %% Exits are trapped only now, so that the start fails if a process that the source has linked to
            %% crashes.
            process_flag(trap_exit, true),
            cuckoo_filter_expiry:keep(Filter, Owner#owner.timing),
            cuckoo_filter_health:check_for_another_owner(Owner),
            cuckoo_filter_keeper:watch(Owner),
            lists:foreach(fun(Work) -> later(Work, interval(Work, Owner)) end, [save, check, status]),
            {ok, lists:foldl(fun work/2, #state{owner = Owner, keeper = Keeper}, [check, status, refresh]), hibernate}
    catch
        error:{cuckoo_filter_fault, out_of_memory} -> refuse(Owner, system_limit)
    end.

%% Logs what to do, because a supervisor's report has only the reason.
-spec refuse(#owner{}, cuckoo_filter:owner_error()) -> {stop, cuckoo_filter:owner_error()}.
refuse(#owner{name = Name, options = Options}, Reason) ->
    ?LOG_ABOUT(error, Name, "cannot start. ~ts", [cuckoo_filter_reasons:sentence(Reason, Options)]),
    _ = cuckoo_filter_names:lookup(Name) =:= undefined andalso cuckoo_filter_notes:forget(Name),
    {stop, Reason}.

-spec handle_call(term(), gen_server:from(), #state{}) -> {reply, {error, badarg}, #state{}}.
handle_call(_Request, _From, State) ->
    {reply, {error, badarg}, State}.

-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast(_Request, State) ->
    {noreply, State}.

-spec handle_info(term(), #state{}) -> {noreply, #state{}, hibernate}.
handle_info({timeout, _, Work}, #state{owner = Owner} = State) when Work =:= check; Work =:= status ->
    _ = together(Work, interval(Work, Owner)),
    {noreply, work(Work, State), hibernate};
handle_info({timeout, _, Work}, State) when Work =:= save; Work =:= rotate; Work =:= refresh ->
    {noreply, work(Work, State), hibernate};
handle_info({sync, Caller}, State) when is_reference(Caller) ->
    {_, Saved} = save(false, [Caller], State),
    {noreply, Saved, hibernate};
handle_info({reload, Caller}, #state{owner = #owner{load = Path} = Owner} = State) when
    is_reference(Caller), Path =/= undefined
->
    Callers = [Caller | cuckoo_filter_request:waiting(reload)],
    cuckoo_filter_request:answer(Callers, cuckoo_filter_loader:reload(Owner)),
    {noreply, State, hibernate};
handle_info({'EXIT', Pid, Reason}, #state{owner = Owner, refresher = Refresher} = State) ->
    {noreply, State#state{refresher = cuckoo_filter_refresher:exited(Pid, Reason, Owner, Refresher)}, hibernate};
handle_info(_Other, State) ->
    {noreply, State, hibernate}.

-spec terminate(term(), #state{}) -> ok.
terminate(Reason, State) ->
    stop(Reason, State, fun(_) -> ok end).

%% `AfterSave' gets the result of the last save, while the filter still has its name.
-spec stop(term(), state(), AfterSave :: fun((cuckoo_filter_keeper:result()) -> ok)) -> ok.
stop(Reason, #state{owner = #owner{name = Name} = Owner, reported = Reported} = State, AfterSave) ->
    cuckoo_filter_refresher:stop(State#state.refresher),
    _ = cuckoo_filter_health:check(cuckoo_filter_names:lookup(Name), Owner, Reported),
    {Saved, _} = save(is_shutdown(Reason), [], State),
    AfterSave(Saved),
    case is_shutdown(Reason) of
        true ->
            cuckoo_filter_keeper:release(Owner),
            cuckoo_filter_startup:leave_name(Owner, Saved);
        false ->
            ok
    end.

-spec is_shutdown(term()) -> boolean().
is_shutdown({shutdown, _}) -> true;
is_shutdown(Reason) -> Reason =:= shutdown orelse Reason =:= normal.

%% Each job looks the filter up by name, so that it finds a filter that has replaced the first one.
-spec work(save | refresh | rotate | check | status, #state{}) -> #state{}.
work(save, #state{owner = Owner} = State) ->
    {_, Saved} = save(false, [], State),
    _ = later(save, interval(save, Owner)),
    Saved;
work(refresh, #state{owner = Owner, refresher = Refresher} = State) ->
    State#state{refresher = cuckoo_filter_refresher:wake(Owner, Refresher)};
work(status, #state{owner = #owner{name = Name, extension = Extension}} = State) ->
    More =
        case Extension of
            none -> #{};
            _ -> Extension:measurements(Name)
        end,
    cuckoo_filter_events:status(cuckoo_filter_names:lookup(Name), More),
    State;
work(rotate, #state{owner = #owner{name = Name, timing = Timing}, rotation = Timer} = State) ->
    _ = erlang:cancel_timer(Timer),
    State#state{rotation = later(rotate, expire(cuckoo_filter_names:lookup(Name), Timing))};
work(check, #state{owner = #owner{name = Name} = Owner, reported = Reported} = State) ->
    cuckoo_filter_registrar:wake(),
    cuckoo_filter_startup:look_after(Owner),
    Filter = cuckoo_filter_names:lookup(Name),
    Checked = work(rotate, State#state{reported = cuckoo_filter_health:check(Filter, Owner, Reported)}),
    %% After a step of the wall clock, the date in the snapshot is wrong.
    case Filter =/= undefined andalso cuckoo_filter_nif:notice_clock_step(Filter#cuckoo_filter.ref) of
        true -> element(2, save(false, [], Checked));
        false -> Checked
    end.

%% Every save also serves the callers of `sync' that are waiting.
-spec save(IsLast :: boolean(), [cuckoo_filter_request:caller()], #state{}) ->
    {cuckoo_filter_keeper:result(), #state{}}.
save(IsLast, Taken, #state{owner = Owner, keeper = Keeper} = State) ->
    Callers = Taken ++ cuckoo_filter_request:waiting(sync),
    Occasion = #{is_awaited => Callers =/= [], is_last => IsLast},
    {Result, Next} = cuckoo_filter_keeper:save(Occasion, Owner, Keeper),
    cuckoo_filter_request:answer(Callers, Result),
    {Result, State#state{keeper = Next}}.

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

%% Starts a timer for the next multiple of the interval, so that all owners wake at once. Waking the VM for each
%% owner would cost more than the owners' work.
-spec together(atom(), pos_integer()) -> reference().
together(Work, Interval) ->
    Now = erlang:monotonic_time(millisecond),
    erlang:start_timer(Now + Interval - (Now rem Interval + Interval) rem Interval, self(), Work, [{abs, true}]).

-spec interval(save | check | status, #owner{}) -> timeout().
interval(save, #owner{path = undefined}) -> infinity;
interval(save, #owner{save_interval = Interval}) -> Interval;
interval(check, #owner{save_interval = Interval}) -> min(Interval, ?CHECK_INTERVAL);
interval(status, _) -> ?STATUS_INTERVAL.

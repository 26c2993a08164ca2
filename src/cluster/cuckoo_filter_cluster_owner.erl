%% The owner of a filter in a cluster. It does all that `cuckoo_filter_owner' does, and also runs a member.
%% It logs what the member reports, so that no log or telemetry handler can hold the member up.
-module(cuckoo_filter_cluster_owner).

-behaviour(gen_server).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([child_spec/1, start_link/1, annex/3, refill/1, measurements/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-define(DEFAULT_TIMEOUT, 5000).
-define(MINUTE, 60000).

-record(state, {
    options :: #owner{},
    member :: pid(),
    owner :: cuckoo_filter_owner:state(),
    reporter :: cuckoo_filter_report:reporter()
}).

-type state() :: #state{}.

-spec child_spec(map()) -> supervisor:child_spec().
child_spec(Options) ->
    cuckoo_filter_owner:child_spec(?MODULE, configure(Options), Options).

-spec start_link(map()) -> {ok, pid()} | {error, term()}.
start_link(Options) ->
    gen_server:start_link(?MODULE, configure(Options), []).

-spec configure(map()) -> #owner{}.
configure(Given) ->
    _ = cuckoo_filter_options:get(unique, Given, true),
    Owner =
        #owner{source = Source, timing = Timing, options = Options} = cuckoo_filter_owner:configure(Given#{
            unique => true
        }),
    case Options of
        #{seed := random} ->
            ?FAULT({conflict, "members of a cluster need the same seed: give a number instead of random"});
        #{legacy := Version} when Version =/= undefined -> ?FAULT({conflict, "a legacy filter cannot be in a cluster"});
        #{} ->
            ok
    end,
    Owner#owner{cluster = kind(Source), timing = aligned(Timing), extension = ?MODULE}.

-spec kind(Source :: term()) -> united | sourced.
kind(undefined) -> united;
kind(_) -> sourced.

-spec aligned(cuckoo_filter_nif:timing()) -> cuckoo_filter_nif:timing().
aligned(undefined) -> undefined;
aligned({Ttl, _}) -> {Ttl, true}.

%% The owner calls this in each save.
-spec annex(Label :: binary(), Earlier :: binary(), #owner{}) -> binary().
annex(Label, Earlier, #owner{name = Name} = Owner) ->
    cuckoo_filter_checkpoint:annex(Label, Earlier, Owner, fun(Vector) -> cuckoo_filter_member:log(Name, Vector) end).

%% The owner calls this on its timer.
-spec refill(term()) -> ok.
refill(Name) ->
    cuckoo_filter_member:refill(Name).

%% Returns the cluster's measurements for the status event.
-spec measurements(term()) -> #{atom() => non_neg_integer()}.
measurements(Name) ->
    #{nodes := Nodes, out_of_step := Others} = cuckoo_filter_view:info(Name),
    Ready =
        case cuckoo_filter_view:is_ready(Name, 1) of
            true -> 1;
            false -> 0
        end,
    #{members => length(Nodes), out_of_step => length(Others), ready => Ready}.

-spec init(#owner{}) -> {ok, state(), hibernate} | {stop, cuckoo_filter:owner_error()}.
init(#owner{name = Name, options = Options} = Owner) ->
    Timeout = cuckoo_filter_options:get(cluster_timeout, Options, ?DEFAULT_TIMEOUT),
    cuckoo_filter_report:check_node(Name),
    case cuckoo_filter_owner:start(Owner, fun() -> obtain(earlier(Name, Timeout), Owner, Timeout) end) of
        {ok, State, hibernate} ->
            receive
                {member, Member, Reporter} ->
                    {ok, #state{options = Owner, member = Member, owner = State, reporter = Reporter}, hibernate}
            end;
        Stop ->
            Stop
    end.

%% Returns the member that already runs under this name, if any. If the last owner has just been killed, its
%% member is about to exit, so this waits for that.
-spec earlier(term(), pos_integer()) -> pid() | none.
earlier(Name, Timeout) ->
    case cuckoo_filter_view:member(Name) of
        none ->
            none;
        Member ->
            Monitor = monitor(process, Member),
            receive
                {'DOWN', Monitor, _, _, _} -> none
            after Timeout -> Member
            end
    end.

-spec obtain(pid() | none, #owner{}, pos_integer()) -> cuckoo_filter_owner:obtained().
obtain(none, #owner{name = Name} = Owner, Timeout) ->
    case check(cuckoo_filter_startup:start(Owner), Owner) of
        {ok, Found, Filter} ->
            Keeper = cuckoo_filter_keeper:new(Found, Filter),
            {ok, Member} = cuckoo_filter_member:start_link(Found, Filter, Owner, Timeout),
            %% The reports wait until a handler can use the filter by its name.
            case Owner#owner.waits andalso await_start(Member, Name, ?MINUTE) of
                Started when Started =:= ok; Started =:= false ->
                    self() ! {member, Member, report_all(cuckoo_filter_report:new(Name))},
                    {ok, cuckoo_filter_names:whereis(Name), Keeper};
                Error ->
                    stop(Member),
                    _ = report_all(cuckoo_filter_report:new(Name)),
                    cuckoo_filter_notes:forget(Name),
                    Error
            end;
        Error ->
            Error
    end;
obtain(Member, _, _) ->
    {error, {already_started, Member}}.

%% The owner does not trap exits yet, so a member that crashes ends the start.
-spec await_start(pid(), term(), pos_integer()) -> ok | {error, cuckoo_filter:owner_error()}.
await_start(Member, Name, Waited) ->
    receive
        {joined, Result} -> Result
    after ?MINUTE ->
        cuckoo_filter_report:waiting(Name, Waited div 1000, cuckoo_filter_member:activity(Member)),
        await_start(Member, Name, Waited + ?MINUTE)
    end.

%% Takes the reports that have arrived so far. More may arrive meanwhile.
-spec report_all(cuckoo_filter_report:reporter()) -> cuckoo_filter_report:reporter().
report_all(Reporter) ->
    lists:foldl(fun report/2, Reporter, waiting_reports()).

-spec waiting_reports() -> [term()].
waiting_reports() ->
    receive
        {report, Report} -> [Report | waiting_reports()]
    after 0 -> []
    end.

-spec report(term(), cuckoo_filter_report:reporter()) -> cuckoo_filter_report:reporter().
report(Report, Reporter) ->
    cuckoo_filter_report:report(Report, erlang:monotonic_time(millisecond), Reporter).

-spec stop(pid()) -> ok.
stop(Member) ->
    Monitor = monitor(process, Member),
    unlink(Member),
    exit(Member, shutdown),
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    end.

%% Refuses a filter that `on_mismatch' has kept but that no cluster can use.
-spec check(cuckoo_filter_startup:started(), #owner{}) -> cuckoo_filter_startup:started().
check({ok, Found, #cuckoo_filter{ref = Ref}} = Started, #owner{name = Name, path = Path}) ->
    case cuckoo_filter_shape:between(#{unique => true, legacy => undefined}, cuckoo_filter_shape:of_table(Ref)) of
        [] -> Started;
        Differences when Found =:= live -> {error, {name_taken, Name, {options_differ, Differences}}};
        Differences -> {error, {bad_snapshot, Path, {options_differ, Differences}}}
    end;
check(Error, _) ->
    Error.

-spec handle_call(term(), gen_server:from(), state()) -> {reply, {error, badarg}, state()}.
handle_call(_Request, _From, State) ->
    {reply, {error, badarg}, State}.

-spec handle_cast(term(), state()) -> {noreply, state()}.
handle_cast(_Request, State) ->
    {noreply, State}.

-spec handle_info(term(), state()) -> {noreply, state(), hibernate} | {stop, term(), state()}.
handle_info({'EXIT', Member, Reason}, #state{member = Member} = State) ->
    {stop, {member_died, Reason}, State};
handle_info({report, Report}, #state{reporter = Reporter} = State) ->
    {noreply, State#state{reporter = report(Report, Reporter)}, hibernate};
handle_info(Message, #state{owner = Before, reporter = Reporter} = State) ->
    {noreply, After, hibernate} = cuckoo_filter_owner:handle_info(Message, Before),
    Ticked = cuckoo_filter_report:tick(erlang:monotonic_time(millisecond), Reporter),
    {noreply, State#state{owner = After, reporter = Ticked}, hibernate}.

%% A member that has not handed its writes over runs until they are saved.
-spec terminate(term(), state()) -> ok.
terminate(Reason, #state{options = Options, member = Member, owner = Owner, reporter = Reporter}) ->
    IsAlone = cuckoo_filter_owner:is_shutdown(Reason) andalso leave(Member) =:= alone,
    AfterSave = fun(Saved) ->
        stop(Member),
        _ = report_all(Reporter),
        case IsAlone of
            true -> report_alone(Saved, Options);
            false -> ok
        end
    end,
    cuckoo_filter_owner:stop(Reason, Owner, AfterSave).

-spec leave(pid()) -> handed_over | alone.
leave(Member) ->
    try cuckoo_filter_member:leave(Member) of
        alone ->
            alone;
        handed_over ->
            stop(Member),
            handed_over
    catch
        exit:{_, {gen_server, call, _}} -> alone
    end.

%% With a source nothing is lost, so nothing is logged.
-spec report_alone(Saved :: cuckoo_filter_keeper:result(), #owner{}) -> ok.
report_alone(Saved, #owner{name = Name, cluster = Cluster, path = Path}) ->
    case cuckoo_filter_names:lookup(Name) of
        #cuckoo_filter{ref = Ref} when Cluster =:= united ->
            cuckoo_filter_report:left(Name, cuckoo_filter_nif:size(Ref), Path =/= undefined andalso Saved =:= ok);
        _ ->
            ok
    end.

%% The owner of a filter in a cluster: an ordinary one, and a member beside it.
-module(cuckoo_filter_cluster_owner).

-behaviour(gen_server).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").
-include("cuckoo_filter_view.hrl").

?MODULEDOC(false).

-export([child_spec/1, start_link/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-define(DEFAULT_TIMEOUT, 5000).

-record(state, {name :: term(), member :: pid(), timeout :: pos_integer(), owner :: cuckoo_filter_owner:state()}).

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
    Owner = #owner{source = Source, timing = Timing, options = Options} = cuckoo_filter_owner:configure(Given#{unique => true}),
    case Options of
        #{seed := random} -> ?FAULT({conflict, "members of a cluster need the same seed: give a number instead of random"});
        #{legacy := Version} when Version =/= undefined -> ?FAULT({conflict, "a legacy filter cannot be in a cluster"});
        #{grow := Grow} when Grow =/= false, Source =:= undefined -> ?FAULT({conflict, "in a cluster, grow needs a source"});
        #{} -> ok
    end,
    Owner#owner{cluster = if Source =:= undefined -> united; true -> sourced end, timing = aligned(Timing)}.

-spec aligned(cuckoo_filter_nif:timing()) -> cuckoo_filter_nif:timing().
aligned(undefined) -> undefined;
aligned({Ttl, _}) -> {Ttl, true}.

-spec init(#owner{}) -> {ok, state(), hibernate} | {stop, cuckoo_filter:owner_error()}.
init(#owner{name = Name, options = Options} = Owner) ->
    Timeout = cuckoo_filter_options:get(cluster_timeout, Options, ?DEFAULT_TIMEOUT),
    case cuckoo_filter_owner:start(Owner, fun() -> obtain(earlier(Name, Timeout), Owner, Timeout) end) of
        {ok, State, hibernate} ->
            #view{member = Member} = cuckoo_filter_roster:view(Name),
            {ok, #state{name = Name, member = Member, timeout = Timeout, owner = State}, hibernate};
        Stop ->
            Stop
    end.

%% The member of an owner that has just been killed is about to follow it.
-spec earlier(term(), pos_integer()) -> pid() | none.
earlier(Name, Timeout) ->
    case cuckoo_filter_roster:view(Name) of
        #view{member = Member} ->
            Monitor = monitor(process, Member),
            receive
                {'DOWN', Monitor, _, _, _} -> none
            after Timeout -> Member
            end;
        undefined ->
            none
    end.

%% The member calls the source, once the others send it their writes.
-spec obtain(pid() | none, #owner{}, pos_integer()) ->
    {ok, #cuckoo_filter{}, cuckoo_filter_keeper:keeper()} | {error, cuckoo_filter:owner_error()}.
obtain(none, #owner{name = Name} = Owner, Timeout) ->
    case check(cuckoo_filter_startup:start(Owner#owner{source = undefined}), Owner) of
        {ok, Origin, Filter} ->
            Keeper = cuckoo_filter_keeper:new(Origin, Filter),
            if
                Origin =:= live -> cuckoo_filter_copy:reveal(Filter, Owner);
                true -> cuckoo_filter_copy:hide(Filter, Owner)
            end,
            {ok, Member} = cuckoo_filter_member:start_link(Origin, Owner, Timeout),
            case cuckoo_filter_member:join(Member, Name, Timeout) of
                ok ->
                    {ok, cuckoo_filter_names:whereis(Name), Keeper};
                Error ->
                    lists:foreach(fun cuckoo_filter_registrar:forget/1, [Name, cuckoo_filter_copy:hidden(Name)]),
                    Error
            end;
        Error ->
            Error
    end;
obtain(Member, _, _) ->
    {error, {already_started, Member}}.

%% `on_mismatch' can keep a filter that no cluster could use.
-spec check(cuckoo_filter_startup:started(), #owner{}) -> cuckoo_filter_startup:started().
check({ok, Origin, Filter} = Started, #owner{name = Name, path = Path, cluster = Cluster}) ->
    Needed = maps:from_list([{unique, true}, {legacy, undefined} | [{grow, false} || Cluster =:= united]]),
    case cuckoo_filter_shape:between(Needed, cuckoo_filter_copy:shape(Filter)) of
        [] -> Started;
        Differences when Origin =:= live -> {error, {name_taken, Name, {options_differ, Differences}}};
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
handle_info(Message, #state{owner = Before} = State) ->
    {noreply, After, hibernate} = cuckoo_filter_owner:handle_info(Message, Before),
    {noreply, State#state{owner = After}, hibernate}.

-spec terminate(term(), state()) -> ok.
terminate(Reason, #state{name = Name, member = Member, timeout = Timeout, owner = Owner}) ->
    try
        _ = cuckoo_filter_owner:is_shutdown(Reason) andalso cuckoo_filter_member:leave(Member, Name, Timeout),
        ok
    after
        exit(Member, kill),
        cuckoo_filter_owner:terminate(Reason, Owner)
    end.

%% The supervised owner of a named filter: it loads or creates the filter, saves it, and rotates it.
%% The filter lives under its name, not in this process, and outlives it.
-module(cuckoo_filter_owner).

-behaviour(gen_server).

-include_lib("kernel/include/logger.hrl").
-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([child_spec/1, start_link/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-record(owner, {
    name :: term(),
    path :: binary() | undefined,
    save_interval :: timeout(),
    expiry :: cuckoo_filter_expiry:expiry(),
    options :: map()
}).

%% Checks the options here, so that a mistake is raised where it was written.
-spec child_spec(term()) -> supervisor:child_spec().
child_spec(Given) ->
    Options = cuckoo_filter_options:to_map(Given),
    #owner{name = Name} = configure(Options),
    #{
        id => {cuckoo_filter, Name},
        start => {?MODULE, start_link, [Options]},
        %% The last save takes as long as the filter is large.
        shutdown => infinity,
        modules => [?MODULE]
    }.

-spec start_link(term()) -> {ok, pid()} | {error, term()}.
start_link(Options) ->
    gen_server:start_link(?MODULE, configure(cuckoo_filter_options:to_map(Options)), [{hibernate_after, 1000}]).

-spec configure(map()) -> #owner{}.
configure(Given) ->
    {Expiry, Options} = cuckoo_filter_expiry:configure(Given),
    {Name, _} = cuckoo_filter_options:identity(Options),
    Name =/= undefined orelse ?FAULT({missing_option, name}),
    is_map_key(capacity, Options) orelse ?FAULT({missing_option, capacity}),
    _ = planned(Options),
    Interval = cuckoo_filter_options:get(save_interval, Options, 60000),
    Path =
        case maps:get(path, Options, undefined) of
            undefined -> undefined;
            Chars -> filename:absname(cuckoo_filter_snapshot:native_path(Chars))
        end,
    #owner{name = Name, path = Path, save_interval = Interval, expiry = Expiry, options = Options}.

-spec planned(map()) -> cuckoo_filter_nif:settings().
planned(#{capacity := Capacity} = Options) ->
    cuckoo_filter_nif:plan(cuckoo_filter_options:settings(Capacity, Options)).

-spec init(#owner{}) -> {ok, #owner{}} | {stop, cuckoo_filter:owner_error()}.
init(Owner) ->
    process_flag(trap_exit, true),
    try start(Owner) of
        ok -> {ok, schedule(rotate(Owner))};
        {error, Reason} -> {stop, Reason}
    catch
        error:{cuckoo_filter_fault, out_of_memory} -> {stop, system_limit}
    end.

%% The snapshot is checked even when a live filter makes it needless: the first save
%% would overwrite it.
-spec start(#owner{}) -> ok | {error, cuckoo_filter:owner_error()}.
start(#owner{name = Name, path = Path, options = #{capacity := Capacity} = Options} = Owner) ->
    case {stored(Owner), cuckoo_filter_names:lookup(Name)} of
        {{error, Reason}, _} ->
            {error, {bad_snapshot, Path, Reason}};
        {none, undefined} ->
            _ = cuckoo_filter_handle:new(Capacity, Options),
            ok;
        {{ok, _, _} = Made, undefined} ->
            {_, HashFunction} = cuckoo_filter_options:identity(Options),
            Filter = cuckoo_filter_handle:wrap(Made, Name, HashFunction),
            cuckoo_filter_expiry:resume(Owner#owner.expiry, Filter),
            _ = cuckoo_filter_names:register(Filter),
            ok;
        {_, #cuckoo_filter{ref = Live}} ->
            case differences(Live, Options) of
                [] -> ok;
                Differences -> {error, {name_taken, Name, {options_differ, Differences}}}
            end
    end.

-spec stored(#owner{}) -> cuckoo_filter_nif:made() | none | {error, cuckoo_filter:reason()}.
stored(#owner{path = undefined}) ->
    none;
stored(#owner{path = Path, options = Options}) ->
    case cuckoo_filter_nif:load(Path) of
        {ok, Ref, _} = Made ->
            case differences(Ref, Options) of
                [] -> Made;
                Differences -> {error, {options_differ, Differences}}
            end;
        {error, enoent} ->
            case filelib:ensure_dir(Path) of
                ok -> none;
                Error -> Error
            end;
        Error ->
            Error
    end.

-spec differences(reference(), map()) -> [cuckoo_filter:difference()].
differences(Ref, Options) ->
    Wanted = comparable(planned(Options)),
    Found = comparable(cuckoo_filter_nif:settings(Ref)),
    Unchecked = [seed || maps:get(seed, Options, 0) =:= random],
    [
        {Key, Value, map_get(Key, Found)}
     || {Key, Value} <- lists:sort(maps:to_list(maps:without(Unchecked, Wanted))),
        Value =/= map_get(Key, Found)
    ].

-spec comparable(cuckoo_filter_nif:settings()) -> #{atom() => term()}.
comparable(#{custom_hash := IsCustom} = Settings) ->
    Hashing = map_get(IsCustom, #{true => custom, false => builtin}),
    (cuckoo_filter_options:from_settings(Settings))#{hash_function => Hashing}.

-spec handle_call(term(), gen_server:from(), #owner{}) -> {reply, {error, badarg}, #owner{}}.
handle_call(_Request, _From, Owner) ->
    {reply, {error, badarg}, Owner}.

-spec handle_cast(term(), #owner{}) -> {noreply, #owner{}}.
handle_cast(_Request, Owner) ->
    {noreply, Owner}.

-spec handle_info(term(), #owner{}) -> {noreply, #owner{}}.
handle_info({timeout, _, save}, Owner) ->
    save(Owner),
    {noreply, schedule(Owner)};
handle_info({timeout, _, rotate}, Owner) ->
    {noreply, rotate(Owner)};
handle_info(_Other, Owner) ->
    {noreply, Owner}.

-spec terminate(term(), #owner{}) -> ok.
terminate(_Reason, Owner) ->
    save(Owner).

-spec rotate(#owner{}) -> #owner{}.
rotate(#owner{name = Name, expiry = Expiry} = Owner) ->
    Delay = cuckoo_filter_expiry:tick(Expiry, cuckoo_filter_names:lookup(Name)),
    _ = Delay =/= infinity andalso erlang:start_timer(Delay, self(), rotate),
    Owner.

-spec schedule(#owner{}) -> #owner{}.
schedule(#owner{path = Path, save_interval = Interval} = Owner) ->
    _ = Path =/= undefined andalso Interval =/= infinity andalso
        erlang:start_timer(Interval, self(), save),
    Owner.

%% By name, so that a filter that has replaced the first is the one saved.
-spec save(#owner{}) -> ok.
save(#owner{path = undefined}) ->
    ok;
save(#owner{name = Name, path = Path}) ->
    Failed = fun(Why) ->
        ?LOG_ERROR("cuckoo_filter ~0tp was not saved to ~ts: ~ts", [Name, Path, Why])
    end,
    case cuckoo_filter_names:lookup(Name) of
        undefined ->
            Failed("no filter has that name any more");
        Filter ->
            case cuckoo_filter_snapshot:save(Filter, Path) of
                ok -> ok;
                {error, Reason} -> Failed(cuckoo_filter_errors:sentence(Reason))
            end
    end.

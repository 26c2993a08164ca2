%% The supervised owner of a named filter: it loads or creates the filter, saves it, and rotates it.
%% The filter lives under its name, not in this process, and outlives it.
-module(cuckoo_filter_owner).

-behaviour(gen_server).

-include_lib("kernel/include/file.hrl").
-include_lib("kernel/include/logger.hrl").
-include("cuckoo_filter_internal.hrl").
-include("cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([child_spec/1, start_link/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2, terminate/2]).

-define(CHECK_INTERVAL, 1000).

-record(state, {
    owner :: #owner{},
    %% The filter's revision and the file's identity, as of the last save.
    saved = none :: {pos_integer(), term()} | none,
    reported = #{} :: cuckoo_filter_health:reported()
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
    gen_server:start_link(?MODULE, configure(cuckoo_filter_options:to_map(Options)), []).

-spec configure(map()) -> #owner{}.
configure(Given) ->
    {Expiry, Options} = cuckoo_filter_expiry:configure(Given),
    {Name, _} = cuckoo_filter_options:identity(Options),
    Name =/= undefined orelse ?FAULT({missing_option, name}),
    is_map_key(capacity, Options) orelse ?FAULT({missing_option, capacity}),
    _ = cuckoo_filter_startup:planned(Options),
    Interval = cuckoo_filter_options:get(save_interval, Options, 60000),
    Path =
        case maps:get(path, Options, undefined) of
            undefined -> undefined;
            Chars -> filename:absname(cuckoo_filter_snapshot:native_path(Chars))
        end,
    #owner{
        name = Name,
        path = Path,
        save_interval = Interval,
        expiry = Expiry,
        source = cuckoo_filter_options:get(source, Options, undefined),
        on_mismatch = cuckoo_filter_options:get(on_mismatch, Options, stop),
        options = Options
    }.

%% It hibernates after all that it does, and so never keeps a dead filter in its garbage.
-spec init(#owner{}) -> {ok, #state{}, hibernate} | {stop, cuckoo_filter:owner_error()}.
init(#owner{name = Name, path = Path} = Owner) ->
    try cuckoo_filter_startup:start(Owner) of
        {error, Reason} ->
            refuse(Name, Reason);
        {ok, Revision} ->
            %% Not earlier, or the crash of a process that the source has linked to would pass.
            process_flag(trap_exit, true),
            Saved = if Revision =:= unsaved -> none; true -> {Revision, identity(Path)} end,
            later(save, save_interval(Owner)),
            {ok, work(check, work(rotate, #state{owner = Owner, saved = Saved})), hibernate}
    catch
        error:{cuckoo_filter_fault, out_of_memory} -> refuse(Name, system_limit)
    end.

%% A supervisor's report has the reason, but not what to do about it.
-spec refuse(term(), cuckoo_filter:owner_error()) -> {stop, cuckoo_filter:owner_error()}.
refuse(Name, Reason) ->
    ?LOG_ERROR("cuckoo_filter ~0tp cannot start. ~ts", [Name, cuckoo_filter_errors:sentence(Reason)]),
    {stop, Reason}.

-spec handle_call(term(), gen_server:from(), #state{}) -> {reply, {error, badarg}, #state{}}.
handle_call(_Request, _From, State) ->
    {reply, {error, badarg}, State}.

-spec handle_cast(term(), #state{}) -> {noreply, #state{}}.
handle_cast(_Request, State) ->
    {noreply, State}.

-spec handle_info(term(), #state{}) -> {noreply, #state{}, hibernate}.
handle_info({timeout, _, Work}, State) when Work =:= save; Work =:= rotate; Work =:= check ->
    {noreply, work(Work, State), hibernate};
handle_info(_Other, State) ->
    {noreply, State, hibernate}.

-spec terminate(term(), #state{}) -> ok.
terminate(_Reason, #state{owner = #owner{name = Name, expiry = Expiry}, reported = Reported} = State) ->
    _ = cuckoo_filter_health:check(cuckoo_filter_names:lookup(Name), Reported),
    %% An add that changed no bit may still have begun a new ttl, which the date must cover.
    _ =
        case cuckoo_filter_expiry:is_timed(Expiry) of
            true -> save(State#state{saved = none});
            false -> save(State)
        end,
    ok.

%% All by name, so that a filter that has replaced the first is the one looked after.
-spec work(save | rotate | check, #state{}) -> #state{}.
work(save, #state{owner = Owner} = State) ->
    Saved = save(State),
    later(save, save_interval(Owner)),
    State#state{saved = Saved};
work(rotate, #state{owner = #owner{name = Name, expiry = Expiry}} = State) ->
    later(rotate, cuckoo_filter_expiry:tick(Expiry, cuckoo_filter_names:lookup(Name))),
    State;
work(check, #state{owner = #owner{name = Name, save_interval = Interval}, reported = Reported} = State) ->
    later(check, min(Interval, ?CHECK_INTERVAL)),
    State#state{reported = cuckoo_filter_health:check(cuckoo_filter_names:lookup(Name), Reported)}.

-spec later(atom(), timeout()) -> ok.
later(Work, Delay) ->
    _ = Delay =/= infinity andalso erlang:start_timer(Delay, self(), Work),
    ok.

-spec save_interval(#owner{}) -> timeout().
save_interval(#owner{path = undefined}) -> infinity;
save_interval(#owner{save_interval = Interval}) -> Interval.

-spec save(#state{}) -> {pos_integer(), term()} | none.
save(#state{owner = #owner{path = undefined}}) ->
    none;
save(#state{owner = #owner{name = Name, path = Path} = Owner, saved = Saved}) ->
    case cuckoo_filter_names:lookup(Name) of
        undefined ->
            failed(Owner, "no filter has that name any more");
        #cuckoo_filter{ref = Ref} = Filter ->
            cuckoo_filter_expiry:date(Owner#owner.expiry, Filter),
            Revision = cuckoo_filter_nif:revision(Ref),
            case {Revision, identity(Path)} =:= Saved orelse cuckoo_filter_snapshot:save(Filter, Path) of
                true ->
                    Saved;
                ok ->
                    warn_of_mismatch(Owner, cuckoo_filter_startup:differences(Ref, Owner#owner.options)),
                    {Revision, identity(Path)};
                {error, Reason} ->
                    failed(Owner, cuckoo_filter_errors:sentence(Reason))
            end
    end.

-spec identity(binary()) -> term().
identity(Path) ->
    case file:read_file_info(Path, [raw, {time, posix}]) of
        {ok, #file_info{inode = Inode, size = Size, mtime = Time}} -> {Inode, Size, Time};
        {error, _} -> make_ref()
    end.

-spec failed(#owner{}, string()) -> none.
failed(#owner{name = Name, path = Path}, Why) ->
    ?LOG_ERROR("cuckoo_filter ~0tp was not saved to ~ts: ~ts", [Name, Path, Why]),
    none.

-spec warn_of_mismatch(#owner{}, [cuckoo_filter:difference()]) -> ok.
warn_of_mismatch(#owner{name = Name, path = Path, on_mismatch = Action}, [_ | _] = Differences) when Action =/= keep ->
    ?LOG_WARNING(
        "cuckoo_filter ~0tp has saved a filter of other options to ~ts. ~ts. Since on_mismatch is ~s, the next "
        "start will ~s: give the owner those options, or on_mismatch keep.",
        [Name, Path, cuckoo_filter_errors:differences(Differences), Action, map_get(Action, #{stop => "fail", discard => "discard it"})]
    );
warn_of_mismatch(_, _) ->
    ok.

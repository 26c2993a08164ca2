%% How an owner gets its filter: it takes the one that has the name, loads its snapshot, or creates a new one.
-module(cuckoo_filter_startup).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([start/1, open/2, give_name/2, finish_fill/2, look_after/1, leave_name/2]).

-export_type([found/0, started/0]).

%% Where a start has found its filter.
-type found() :: live | loaded | created.
-type started() :: {ok, found(), #cuckoo_filter{}} | {error, cuckoo_filter:owner_error()}.
-type stored() :: {ok, #cuckoo_filter{}} | none | {discard, [cuckoo_filter:difference()]}.

%% Returns the filter. One that was loaded or created does not have the name yet.
-spec start(#owner{}) -> started().
start(#owner{name = Name, path = Path, id = Id} = Owner) ->
    case {cuckoo_filter_names:lookup(Name), cuckoo_filter_notes:get(Name, owner)} of
        {undefined, _} ->
            case stored(fun() -> ?IN_TURN(adopt(Path, Owner#owner.has_journal)) end, Owner) of
                {ok, Loaded} -> {ok, loaded, prepare(Loaded, Owner)};
                {error, Reason} -> {error, {bad_snapshot, Path, Reason}};
                Stored -> create(Stored, Owner)
            end;
        %% This is a restart after a crash. It must not fail, or the supervisor would give up.
        {Live, #ownership{state = running, id = Id}} ->
            {ok, live, Live};
        {Live, #ownership{state = stopped, id = Id}} ->
            adopt(Live, none, Owner);
        %% A new owner checks its snapshot even though the filter is live, so that a wrong path shows at once.
        {Live, _} ->
            case stored(fun() -> cuckoo_filter_nif:load(Path) end, Owner) of
                {error, {options_differ, _}} when Live#cuckoo_filter.is_rebuilt -> adopt(Live, none, Owner);
                {error, Reason} -> {error, {bad_snapshot, Path, Reason}};
                Stored -> adopt(Live, Stored, Owner)
            end
    end.

%% Gives the filter the owner's name, unless it has that already and nothing else changes. This is for an owner in no
%% cluster.
-spec give_name(#cuckoo_filter{}, #owner{}) -> ok.
give_name(#cuckoo_filter{ref = Ref, cluster = Cluster} = Filter, #owner{name = Name, refresh_interval = Interval}) ->
    %% A filter that leaves its cluster loses its label, which would not count later writes.
    _ = Cluster =/= false andalso cuckoo_filter_nif:set_label(Ref, <<>>),
    case Filter#cuckoo_filter{name = Name, cluster = false, is_replaceable = Interval =/= infinity} of
        Filter -> ok;
        Named -> cuckoo_filter_registrar:register(Named)
    end.

%% An earlier owner that did not wait may have left its filter unfilled. This owner may be one that waits, or have no
%% source.
-spec finish_fill(#cuckoo_filter{}, #owner{}) -> {ok, #cuckoo_filter{}} | {error, {source_failed, term()}}.
finish_fill(#cuckoo_filter{is_filled = false} = Filter, #owner{source = undefined} = Owner) ->
    finish_fill(Filter, Owner#owner{source = fun(_) -> ok end, waits = true});
finish_fill(#cuckoo_filter{is_filled = false}, #owner{name = Name, source = Source, waits = true}) ->
    case cuckoo_filter_rebuild:refill(Name, Source) of
        {ok, _} = Filled -> Filled;
        {error, Reason} -> cuckoo_filter_fill:start_error(Reason)
    end;
finish_fill(Filter, _) ->
    {ok, Filter}.

%% Applies the two options that an owner may change in an existing filter: the `ttl', and a higher `grow'.
-spec prepare(#cuckoo_filter{}, #owner{}) -> #cuckoo_filter{}.
prepare(#cuckoo_filter{ref = Ref} = Filter, #owner{timing = Timing, options = Options}) ->
    case {cuckoo_filter_nif:settings(Ref), cuckoo_filter_shape:planned(Options)} of
        {#{grow_to := Before}, #{grow_to := Limit}} when Before > 0, Limit > Before ->
            ?IN_TURN(raise_limit(Ref, Limit));
        _ ->
            ok
    end,
    cuckoo_filter_expiry:keep(Filter, Timing),
    Filter.

%% Notes that the calling process is the name's owner.
-spec look_after(#owner{}) -> ok.
look_after(#owner{name = Name} = Owner) ->
    case cuckoo_filter_notes:get(Name, owner) of
        #ownership{state = running, pid = Pid} when Pid =:= self() -> ok;
        _ -> note(running, Owner)
    end.

%% Call this when an owner shuts down, with the result of its last save.
-spec leave_name(#owner{}, cuckoo_filter_keeper:result()) -> ok.
leave_name(#owner{name = Name, on_stop = OnStop} = Owner, Saved) ->
    note(stopped, Owner),
    case cuckoo_filter_names:lookup(Name) of
        undefined ->
            cuckoo_filter_notes:forget(Name);
        Filter ->
            cuckoo_filter_expiry:keep(Filter, undefined),
            free(OnStop, Saved, Name)
    end.

-spec free(keep | free, cuckoo_filter_keeper:result(), term()) -> ok.
free(keep, _, _) ->
    ok;
free(free, Saved, Name) when Saved =:= ok; Saved =:= {error, not_ready} ->
    cuckoo_filter_registrar:forget(Name);
free(free, {error, _}, Name) ->
    ?LOG_ABOUT(
        warning,
        Name,
        "keeps its name although on_stop is free, because its last save failed. "
        "Call save to keep its elements, and then unregister to free it.",
        []
    ).

-spec note(running | stopped, #owner{}) -> ok.
note(State, #owner{load = File} = Owner) when File =/= undefined ->
    note(State, load, Owner);
note(State, #owner{source = Source} = Owner) ->
    note(State, Source, Owner).

-spec note(running | stopped, cuckoo_filter:source() | load | undefined, #owner{}) -> ok.
note(State, Source, #owner{name = Name, id = Id, timing = Timing, path = Path}) ->
    Note = #ownership{
        state = State, pid = self(), id = Id, timing = Timing, has_path = Path =/= undefined, source = Source
    },
    cuckoo_filter_notes:put(Name, owner, Note).

-spec stored(fun(() -> cuckoo_filter_nif:made() | {error, term()}), #owner{}) ->
    stored() | {error, cuckoo_filter:reason()}.
stored(_, #owner{path = undefined}) ->
    none;
stored(Load, #owner{path = Path, on_mismatch = OnMismatch, options = Options} = Owner) ->
    case convert(Load(), Owner) of
        {ok, Ref, _} = Made ->
            case {cuckoo_filter_shape:differences(Ref, Options), OnMismatch} of
                {[], _} ->
                    open(Made, Options);
                {Differences, stop} ->
                    {error, {options_differ, Differences}};
                {Differences, keep} ->
                    warn(Owner, ["keeps ", Path], Differences),
                    open(Made, Options);
                {Differences, discard} ->
                    {discard, Differences}
            end;
        {error, enoent} ->
            case filelib:ensure_dir(Path) of
                ok -> none;
                Error -> Error
            end;
        Error ->
            Error
    end.

%% Converts a snapshot for an owner that has newly been given `grow', `ttl' or `cluster'. The filter becomes the
%% first table of a growing one, a window whose elements are all new, or unique.
-spec convert(cuckoo_filter_nif:made() | Error, #owner{}) -> cuckoo_filter_nif:made() | Error.
convert({ok, Ref, _} = Made, #owner{options = Options, timing = Timing, cluster = Cluster}) ->
    #{grow_to := Limit, generations := Planned} = cuckoo_filter_shape:planned(Options),
    Generations =
        case Timing of
            undefined -> 0;
            _ -> Planned
        end,
    case ?IN_TURN(convert(Ref, Limit, Generations, Cluster =/= false)) of
        false -> Made;
        Converted -> Converted
    end;
convert(Error, _) ->
    Error.

%% Wraps a snapshot that has just been loaded.
-spec open(cuckoo_filter_nif:made() | Error, map()) -> {ok, #cuckoo_filter{}} | {error, hash_function_required} | Error.
open({ok, Ref, _} = Made, Options) ->
    Rate = maps:get(false_positive_rate, Options, undefined),
    Wrap = fun(Fun) -> {ok, (cuckoo_filter_handle:wrap(Made, undefined, Fun))#cuckoo_filter{rate = Rate}} end,
    case {cuckoo_filter_nif:settings(Ref), cuckoo_filter_options:identity(Options)} of
        {#{custom_hash := false}, _} -> Wrap(undefined);
        {_, {_, undefined}} -> {error, hash_function_required};
        {_, {_, Fun}} -> Wrap(Fun)
    end;
open(Error, _) ->
    Error.

-spec create(stored(), #owner{}) -> started().
create(Stored, #owner{options = #{capacity := Capacity} = Options} = Owner) ->
    Filter = prepare(cuckoo_filter_handle:new(Capacity, maps:remove(name, Options)), Owner),
    case fill(Filter, Owner) of
        {ok, Created} -> after_discarding(Stored, Owner, {ok, created, Created});
        Error -> Error
    end.

%% In a cluster, the member calls the source once it has heard from the others.
-spec fill(#cuckoo_filter{}, #owner{}) -> {ok, #cuckoo_filter{}} | {error, {source_failed, term()}}.
fill(Filter, #owner{source = undefined, cluster = false}) ->
    {ok, Filter};
fill(Filter, #owner{waits = Waits, cluster = Cluster}) when not Waits; Cluster =/= false ->
    {ok, Filter#cuckoo_filter{is_filled = Waits}};
fill(Filter, #owner{name = Name, source = Source}) ->
    cuckoo_filter_events:span(fill, Name, fun() ->
        Returned = cuckoo_filter_fill:from_source(Name, Source, Filter),
        case cuckoo_filter_fill:verdict(Returned, Filter, Filter, fun() -> 0 end) of
            {ok, Warnings} ->
                lists:foreach(fun(Warning) -> cuckoo_filter_fill:warn(Name, Warning) end, Warnings),
                {ok, Filter};
            {error, Reason} ->
                cuckoo_filter_fill:start_error(Reason)
        end
    end).

%% A live filter is never replaced, since that would lose its elements.
-spec adopt(#cuckoo_filter{}, stored(), #owner{}) -> started().
adopt(#cuckoo_filter{ref = Ref, is_rebuilt = IsRebuilt} = Live, Stored, Owner) ->
    #owner{name = Name, options = Options} = Owner,
    Resized =
        case {IsRebuilt, Options} of
            {false, _} -> [];
            {true, #{compact := true}} -> [capacity, false_positive_rate];
            {true, #{}} -> [capacity, fingerprint_size, grow]
        end,
    case
        [Each || {Key, _, _} = Each <- cuckoo_filter_shape:differences(Ref, Options), not lists:member(Key, Resized)]
    of
        [] ->
            after_discarding(Stored, Owner, {ok, live, prepare(Live, Owner)});
        Differences when Owner#owner.on_mismatch =:= stop ->
            {error, {name_taken, Name, {options_differ, Differences}}};
        Differences ->
            warn(Owner, "keeps the live filter", Differences),
            after_discarding(Stored, Owner, {ok, live, prepare(Live, Owner)})
    end.

-spec after_discarding(stored(), #owner{}, started()) -> started().
after_discarding({discard, Differences}, #owner{path = Path} = Owner, Started) ->
    File = cuckoo_filter_keeper:target(Path),
    Aside = <<File/binary, ".discarded-", (integer_to_binary(os:system_time(microsecond)))/binary>>,
    case file:rename(File, Aside) of
        ok ->
            _ = file:rename(<<File/binary, ".journal">>, <<Aside/binary, ".journal">>),
            warn(Owner, ["has moved its snapshot to ", Aside], Differences),
            Started;
        {error, Reason} ->
            {error, {bad_snapshot, Path, Reason}}
    end;
after_discarding(_, _, Started) ->
    Started.

-spec warn(#owner{}, iodata(), [cuckoo_filter:difference()]) -> ok.
warn(#owner{name = Name}, Action, Differences) ->
    ?LOG_ABOUT(warning, Name, "~ts, as on_mismatch asks. ~ts.", [
        iolist_to_binary(Action), cuckoo_filter_reasons:differences(Differences)
    ]).

%% How an owner comes by its filter: the live one, the one in its snapshot, or a new one.
-module(cuckoo_filter_startup).

-include_lib("kernel/include/logger.hrl").
-include("cuckoo_filter_internal.hrl").
-include("cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([start/1, planned/1, differences/2]).

-type stored() :: {ok, #cuckoo_filter{}} | none | {discard, [cuckoo_filter:difference()]}.
-type error() :: {error, cuckoo_filter:owner_error()}.

%% The snapshot is checked even when a live filter makes it needless: the first save
%% would overwrite it. Gives the filter's revision, if the file is as good as a save of it.
-spec start(#owner{}) -> {ok, pos_integer() | unsaved} | error().
start(#owner{name = Name, path = Path} = Owner) ->
    case {stored(Owner), cuckoo_filter_names:lookup(Name)} of
        {{error, Reason}, _} -> {error, {bad_snapshot, Path, Reason}};
        {{ok, Loaded}, undefined} -> resume(Loaded, Owner);
        {Stored, undefined} -> create(Stored, Owner);
        {Stored, Live} -> adopt(Live, Stored, Owner)
    end.

-spec stored(#owner{}) -> stored() | {error, cuckoo_filter:reason()}.
stored(#owner{path = undefined}) ->
    none;
stored(#owner{path = Path, on_mismatch = OnMismatch, options = Options} = Owner) ->
    case cuckoo_filter_nif:load(Path) of
        {ok, Ref, _} = Made ->
            case {differences(Ref, Options), OnMismatch} of
                {[], _} -> open(Made, Options);
                {Differences, stop} -> {error, {options_differ, Differences}};
                {Differences, keep} -> warn(Owner, ["keeps ", Path], Differences), open(Made, Options);
                {Differences, discard} -> {discard, Differences}
            end;
        {error, enoent} ->
            case filelib:ensure_dir(Path) of
                ok -> none;
                Error -> Error
            end;
        Error ->
            Error
    end.

-spec open(cuckoo_filter_nif:made(), map()) -> {ok, #cuckoo_filter{}} | {error, hash_function_required}.
open({ok, Ref, _} = Made, Options) ->
    Rate = maps:get(false_positive_rate, Options, undefined),
    Wrap = fun(Fun) -> {ok, (cuckoo_filter_handle:wrap(Made, undefined, Fun))#cuckoo_filter{rate = Rate}} end,
    case {cuckoo_filter_nif:settings(Ref), cuckoo_filter_options:identity(Options)} of
        {#{custom_hash := false}, _} -> Wrap(undefined);
        {_, {_, undefined}} -> {error, hash_function_required};
        {_, {_, Fun}} -> Wrap(Fun)
    end.

-spec create(stored(), #owner{}) -> {ok, unsaved} | error().
create(Stored, #owner{source = Source, options = #{capacity := Capacity} = Options} = Owner) ->
    Filter = cuckoo_filter_handle:new(Capacity, maps:remove(name, Options)),
    case {fill(Source, Filter), cuckoo_filter_handle:info(Filter)} of
        {_, #{refused := Refused}} when Refused > 0 -> {error, {source_failed, not_enough_space}};
        {ok, _} -> after_discarding(Stored, Owner, fun() -> name(Filter, Owner) end);
        {{error, Reason}, _} -> {error, {source_failed, Reason}}
    end.

-spec fill(cuckoo_filter:source() | undefined, #cuckoo_filter{}) -> ok | {error, term()}.
fill(undefined, _) ->
    ok;
fill({Module, Function, Args}, Filter) ->
    fill(fun(New) -> apply(Module, Function, [New | Args]) end, Filter);
fill(Fun, Filter) ->
    try Fun(Filter) of
        {error, Reason} when Reason =/= already_exists -> {error, Reason};
        _ -> ok
    catch
        Class:Reason:Stack -> {error, {Class, Reason, Stack}}
    end.

-spec resume(#cuckoo_filter{}, #owner{}) -> {ok, pos_integer() | unsaved}.
resume(#cuckoo_filter{ref = Ref} = Filter, #owner{expiry = Expiry} = Owner) ->
    %% Before anyone can write to it.
    Revision = cuckoo_filter_nif:revision(Ref),
    case {cuckoo_filter_expiry:resume(Expiry, Filter), name(Filter, Owner)} of
        {ok, ok} -> {ok, Revision};
        {misdated, ok} -> {ok, unsaved}
    end.

-spec name(#cuckoo_filter{}, #owner{}) -> ok.
name(Filter, #owner{name = Name}) ->
    _ = cuckoo_filter_names:register(Filter#cuckoo_filter{name = Name}),
    ok.

%% A live filter is never replaced, since that would lose its elements.
-spec adopt(#cuckoo_filter{}, stored(), #owner{}) -> {ok, unsaved} | error().
adopt(#cuckoo_filter{ref = Ref, is_rebuilt = IsRebuilt}, Stored, #owner{name = Name, options = Options} = Owner) ->
    Resized = [Key || IsRebuilt, Key <- [capacity, fingerprint_size, grow]],
    case [Difference || {Key, _, _} = Difference <- differences(Ref, Options), not lists:member(Key, Resized)] of
        [_ | _] = Differences when Owner#owner.on_mismatch =:= stop ->
            {error, {name_taken, Name, {options_differ, Differences}}};
        Differences ->
            _ = Differences =/= [] andalso warn(Owner, "keeps the live filter", Differences),
            after_discarding(Stored, Owner, fun() -> ok end)
    end.

-spec after_discarding(stored(), #owner{}, fun(() -> ok)) -> {ok, unsaved} | error().
after_discarding({discard, Differences}, #owner{path = Path} = Owner, Next) ->
    File = target(Path),
    Aside = <<File/binary, ".discarded-", (integer_to_binary(os:system_time(microsecond)))/binary>>,
    case file:rename(File, Aside) of
        ok -> warn(Owner, ["has moved its snapshot to ", Aside], Differences), after_discarding(none, Owner, Next);
        {error, Reason} -> {error, {bad_snapshot, Path, Reason}}
    end;
after_discarding(_, _, Next) ->
    {Next(), unsaved}.

%% A link stays where it is, for the next save to follow.
-spec target(binary()) -> binary().
target(Path) ->
    case file:read_link_all(Path) of
        {ok, Target} -> target(filename:absname(cuckoo_filter_snapshot:native_path(Target), filename:dirname(Path)));
        {error, _} -> Path
    end.

-spec warn(#owner{}, iodata(), [cuckoo_filter:difference()]) -> ok.
warn(#owner{name = Name}, Action, Differences) ->
    ?LOG_WARNING("cuckoo_filter ~0tp ~ts, as on_mismatch asks. ~ts.", [
        Name, iolist_to_binary(Action), cuckoo_filter_errors:differences(Differences)
    ]).

-spec planned(map()) -> cuckoo_filter_nif:settings().
planned(#{capacity := Capacity} = Options) ->
    cuckoo_filter_nif:plan(cuckoo_filter_options:settings(Capacity, Options)).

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

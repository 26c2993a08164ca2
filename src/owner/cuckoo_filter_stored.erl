%% The snapshot that an owner finds at its path, and what `on_mismatch' makes of one with other options.
-module(cuckoo_filter_stored).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([read/2, discard/2, warn/3]).

-export_type([stored/0]).

-type stored() :: {ok, #cuckoo_filter{}} | none | {discard, [cuckoo_filter:difference()]}.

-spec read(Load :: fun(() -> cuckoo_filter_nif:loaded()), #owner{}) -> stored() | {error, cuckoo_filter:reason()}.
read(_, #owner{path = undefined}) ->
    none;
read(Load, #owner{path = Path, on_mismatch = OnMismatch, options = Options} = Owner) ->
    case convert(cuckoo_filter_snapshot:made(Load(), Path), Owner) of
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
            none;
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

%% A snapshot that `on_mismatch' has kept also keeps the built-in hash.
-spec open(cuckoo_filter_nif:made(), map()) -> {ok, #cuckoo_filter{}} | {error, hash_function_required}.
open(Made, Options) ->
    case cuckoo_filter_snapshot:open(Made, maps:get(hash_function, Options, undefined)) of
        {ok, Filter} -> {ok, Filter#cuckoo_filter{rate = maps:get(false_positive_rate, Options, undefined)}};
        {error, hash_function_unwanted} -> open(Made, maps:remove(hash_function, Options));
        Error -> Error
    end.

%% Moves the snapshot and its journal aside.
-spec discard([cuckoo_filter:difference()], #owner{}) -> ok | {error, cuckoo_filter:reason()}.
discard(Differences, #owner{files = Files} = Owner) ->
    case cuckoo_filter_path:lock(Owner) =:= ok andalso ?IN_TURN(discard(Files)) of
        {ok, Aside} -> warn(Owner, ["has moved its snapshot to ", Aside], Differences);
        %% This is a restart, and another owner has taken the path.
        false -> ok;
        Error -> Error
    end.

-spec warn(#owner{}, iodata(), [cuckoo_filter:difference()]) -> ok.
warn(#owner{name = Name, options = Options}, Action, Differences) ->
    ?LOG_ABOUT(warning, Name, "~ts, as on_mismatch asks. ~ts.", [
        iolist_to_binary(Action), cuckoo_filter_reasons:differences(Differences, Options)
    ]).

%% Checks a caller's options, and translates between them and the native settings.
-module(cuckoo_filter_options).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([settings/2, identity/1, rate/1, from_settings/1, like/1, to_map/1, get/3, expected/1]).
-export([keys/1, check_keys/2, besides/2]).

-define(IS_FLAG(Key), Key =:= unique; Key =:= compact; Key =:= cluster; Key =:= journal; Key =:= wait).
-define(IS_INTERVAL(Key), Key =:= save_interval; Key =:= refresh_interval).

-spec settings(term(), term()) -> cuckoo_filter_nif:settings().
settings(Capacity, Given) when is_integer(Capacity), Capacity > 0 ->
    Options = to_map(Given),
    Settings = #{
        capacity => min(Capacity, ?MAX_U64),
        fingerprint_size => width(Options),
        bucket_size => get(bucket_size, Options, 4),
        max_evictions => min(get(max_evictions, Options, 500), ?MAX_U64),
        seed => cuckoo_filter_outline:seed(get(seed, Options, 0)),
        custom_hash => get(hash_function, Options, undefined) =/= undefined,
        unique => get(unique, Options, false),
        compact => get(compact, Options, false),
        generations => generations(get(generations, Options, undefined)),
        grow_to => grow_to(get(grow, Options, false), Capacity),
        legacy => get(legacy, Options, undefined),
        utf8_atoms => false,
        buckets => 0,
        rate_when_full => 0.0
    },
    case {not_for_compact(Settings, Options), conflict(Settings)} of
        {[], none} -> Settings;
        {[], Conflict} -> ?FAULT({conflict, Conflict});
        {[Key | _], _} -> ?FAULT({conflict, ["a compact filter has no ", atom_to_list(Key)]})
    end;
settings(_, _) ->
    ?FAULT(bad_capacity).

-spec not_for_compact(cuckoo_filter_nif:settings(), map()) -> [atom()].
not_for_compact(#{compact := false}, _) ->
    [];
not_for_compact(#{compact := true}, Options) ->
    IsGiven = fun(Key) -> not lists:member(maps:get(Key, Options, undefined), [false, undefined]) end,
    lists:filter(IsGiven, [grow, legacy, bucket_size, fingerprint_size]).

%% The options that live in the record rather than in the native filter.
-spec identity(term()) -> {Name :: term(), cuckoo_filter:hash_function() | undefined}.
identity(Given) ->
    Options = to_map(Given),
    {get(name, Options, undefined), get(hash_function, Options, undefined)}.

%% Returns the false-positive rate that the caller asked for, if any. The native filter keeps only the
%% fingerprint size.
-spec rate(cuckoo_filter_nif:settings()) -> float() | undefined.
rate(#{fingerprint_size := Rate}) when is_float(Rate) -> Rate;
rate(#{}) -> undefined.

-spec from_settings(cuckoo_filter_nif:settings()) -> #{atom() => term()}.
from_settings(#{grow_to := GrowTo, generations := Generations} = Settings) ->
    Grow =
        case GrowTo of
            0 -> false;
            ?MAX_U64 -> true;
            Limit -> Limit
        end,
    Same = [capacity, fingerprint_size, bucket_size, max_evictions, seed, unique, compact, legacy],
    Options = (maps:with(Same, Settings))#{grow => Grow, generations => generations(Generations)},
    case Settings of
        #{compact := true, rate_when_full := Rate} -> Options#{false_positive_rate => Rate};
        #{} -> Options
    end.

%% Turns a result of `from_settings/1' into options that make another filter of the same kind.
-spec like(map()) -> map().
like(#{compact := true} = Options) -> maps:without([fingerprint_size, bucket_size], Options);
like(Options) -> Options.

-spec to_map(term()) -> map().
to_map(Options) when is_map(Options) -> Options;
to_map(Options) when length(Options) >= 0 -> proplists:to_map(Options);
to_map(_) -> ?FAULT(bad_options).

%% Returns an option's value, or raises if it is not valid.
-spec get(atom(), map(), term()) -> term().
get(Key, Options, Default) ->
    case Options of
        #{Key := Value} when Value =/= Default ->
            is_valid(Key, Value) orelse ?FAULT({bad_option, Key}),
            Value;
        #{} ->
            Default
    end.

-spec is_valid(atom(), term()) -> boolean().
is_valid(fingerprint_size, Bits) -> Bits =:= 4 orelse Bits =:= 64 orelse is_within(Bits, 8, 32);
is_valid(false_positive_rate, Rate) -> is_float(Rate) andalso Rate > 0 andalso Rate < 1;
is_valid(bucket_size, Slots) -> is_within(Slots, 1, 255);
is_valid(max_evictions, Count) -> is_integer(Count) andalso Count >= 0;
is_valid(seed, Seed) -> Seed =:= random orelse is_within(cuckoo_filter_outline:seed(Seed), 0, ?MAX_U64);
is_valid(hash_function, Fun) -> is_function(Fun, 1);
is_valid(name, Name) -> cuckoo_filter_names:is_name(Name);
is_valid(Key, Flag) when ?IS_FLAG(Key) -> is_boolean(Flag);
is_valid(cluster_timeout, Time) -> is_within(Time, 1, 16#7fffffff);
is_valid(generations, Count) -> lists:member(Count, [2, 4, 8, 16]);
is_valid(on_mismatch, Action) -> lists:member(Action, [stop, keep, discard]);
is_valid(on_stop, Action) -> Action =:= keep orelse Action =:= free;
is_valid(source, {Module, Name, Args}) when is_atom(Module), is_atom(Name), length(Args) >= 0 -> true;
is_valid(source, Fun) -> is_function(Fun, 1);
is_valid(ttl, Time) -> is_within(Time, 1, 1 bsl 48);
is_valid(grow, Grow) -> is_boolean(Grow) orelse is_integer(Grow);
is_valid(legacy, Version) -> Version =:= '1.0' orelse Version =:= '0.3';
is_valid(Key, Time) when ?IS_INTERVAL(Key) -> Time =:= infinity orelse is_within(Time, 1, 16#ffffffff).

%% What `is_valid/2' accepts, in words.
-spec expected(atom()) -> string().
expected(fingerprint_size) -> "4, 64, or an integer from 8 to 32";
expected(false_positive_rate) -> "a float between 0 and 1";
expected(bucket_size) -> "an integer from 1 to 255";
expected(max_evictions) -> "an integer, 0 or more";
expected(seed) -> "random, or an integer from 0 to 2^64-1";
expected(hash_function) -> "a function of one argument";
expected(name) -> "any term but undefined or a filter";
expected(cluster_timeout) -> "from 1 to 2^31-1 milliseconds";
expected(Key) when ?IS_FLAG(Key) -> "true or false";
expected(generations) -> "2, 4, 8 or 16";
expected(on_mismatch) -> "stop, keep or discard";
expected(on_stop) -> "keep or free";
expected(source) -> "a function of one argument, or {Module, Function, Args}";
expected(ttl) -> "infinity, or from 1 to 2^48 milliseconds";
expected(grow) -> "true, false, or an integer no less than the capacity";
expected(legacy) -> "the atom '1.0' or '0.3' (in Elixir, :\"1.0\" or :\"0.3\")";
expected(Key) when ?IS_INTERVAL(Key) -> "infinity, or from 1 to 2^32-1 milliseconds".

%% The options that `load/2' and `from_binary/2' take, those that `new/2' takes, and those that only an owner takes.
-spec keys(open | new | owner) -> [atom()].
keys(open) ->
    [name, hash_function];
keys(new) ->
    [fingerprint_size, false_positive_rate, bucket_size, max_evictions, seed] ++
        [unique, compact, generations, grow, legacy | keys(open)];
keys(owner) ->
    [path, journal, save_interval, source, load, refresh_interval, wait] ++
        [ttl, cluster, cluster_timeout, on_mismatch, on_stop].

%% `new/2' ignores keys that mean nothing here, as the Hex package does. But a filter that was given `path' or `ttl'
%% would then seem to be saved or to expire.
-spec check_keys(new | owner, map()) -> ok.
check_keys(new, Options) ->
    case [Key || Key <- keys(owner), maps:get(Key, Options, undefined) =/= undefined] of
        [] -> ok;
        [Key | _] -> ?FAULT({owner_option, Key})
    end;
check_keys(owner, Options) ->
    case lists:sort(maps:keys(maps:without([capacity | keys(new) ++ keys(owner)], Options))) of
        [] -> ok;
        [Key | _] -> ?FAULT({unknown_option, Key})
    end.

%% Returns the options, other than `Keys', that ask for something.
-spec besides([atom()], map()) -> [atom()].
besides(Keys, Options) ->
    Asks = fun
        (wait, Value) -> Value =/= true;
        (_, Value) -> not lists:member(Value, [undefined, false, infinity])
    end,
    lists:sort(maps:keys(maps:filter(Asks, maps:without(Keys, Options)))).

-spec is_within(term(), integer(), integer()) -> boolean().
is_within(Value, Least, Most) ->
    is_integer(Value) andalso Least =< Value andalso Value =< Most.

-spec width(map()) -> number().
width(Options) ->
    case {get(fingerprint_size, Options, undefined), get(false_positive_rate, Options, undefined)} of
        {undefined, undefined} -> 16;
        {Bits, undefined} -> Bits;
        {undefined, Rate} -> Rate;
        _ -> ?FAULT({conflict, "give fingerprint_size or false_positive_rate, not both"})
    end.

-spec grow_to(boolean() | integer(), pos_integer()) -> non_neg_integer().
grow_to(false, _) -> 0;
grow_to(true, _) -> ?MAX_U64;
grow_to(Limit, Capacity) when Limit >= Capacity -> min(Limit, ?MAX_U64);
grow_to(_, _) -> ?FAULT({bad_option, grow}).

%% Translates in both directions, because the native side uses 0 where callers use `undefined'.
-spec generations(non_neg_integer() | undefined) -> non_neg_integer() | undefined.
generations(undefined) -> 0;
generations(0) -> undefined;
generations(Count) -> Count.

-spec conflict(cuckoo_filter_nif:settings()) -> string() | none.
conflict(#{grow_to := GrowTo, max_evictions := 0}) when GrowTo > 0 ->
    "a growing filter needs max_evictions of 1 or more";
conflict(#{legacy := undefined}) ->
    none;
conflict(#{grow_to := GrowTo}) when GrowTo > 0 ->
    "a legacy filter cannot grow";
conflict(#{generations := Count}) when Count > 0 ->
    "a legacy filter has no generations or ttl";
conflict(#{seed := Seed}) when Seed =/= 0 ->
    "a legacy filter has no seed";
conflict(#{fingerprint_size := Bits}) when Bits =/= 4, Bits =/= 8, Bits =/= 16 ->
    "a legacy filter needs a fingerprint_size of 4, 8 or 16";
conflict(#{}) ->
    none.

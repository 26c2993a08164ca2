%% How a filter differs from the one that an owner's options ask for, or from that of another member.
-module(cuckoo_filter_shape).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([planned/1, differences/2, allows/2, has_default_rate/1, between/2, comparable/1, of_table/1, in_common/2]).

-export_type([shape/0, in_common/0]).

%% The rate of eight slots of 16 bits at a load of 95%. A default filter approaches it as its capacity rises.
-define(HIGHEST_DEFAULT_RATE, (8 * 0.95 / 65535)).

%% A filter's options, its number of buckets, and whether it has grown.
-type shape() :: #{atom() => term()}.
-type in_common() :: copies | writes | nothing.

-spec planned(map()) -> cuckoo_filter_nif:settings().
planned(#{capacity := Capacity} = Options) ->
    cuckoo_filter_nif:plan(cuckoo_filter_options:settings(Capacity, Options)).

-spec differences(reference(), map()) -> [cuckoo_filter:difference()].
differences(Ref, Options) ->
    unwanted(comparable(cuckoo_filter_nif:settings(Ref)), Options).

%% Whether an owner with `Options' would accept a filter whose options are `Found'.
-spec allows(map(), #{atom() => term()}) -> boolean().
allows(Options, Found) ->
    unwanted(Found, Options) =:= [].

-spec unwanted(#{atom() => term()}, map()) -> [cuckoo_filter:difference()].
unwanted(Found, Given) ->
    Options = starting_as(Found, Given),
    [
        Difference
     || Difference <- between(comparable(planned(Options)), Found), not is_allowed(Difference, Found, Options)
    ].

%% For a filter that may grow, the capacity only says where to start. So the options stand for any that they can have.
-spec starting_as(#{atom() => term()}, map()) -> map().
starting_as(#{grow := Grows, capacity := Capacity}, #{grow := Grow} = Options) when Grows =/= false, Grow =/= false ->
    try planned(Options#{capacity := Capacity}) of
        _ -> Options#{capacity := Capacity}
    catch
        error:{cuckoo_filter_fault, _} -> Options
    end;
starting_as(_, Options) ->
    Options.

-spec is_allowed(cuckoo_filter:difference(), #{atom() => term()}, map()) -> boolean().
is_allowed({seed, _, _}, _, #{seed := random}) ->
    true;
is_allowed({Key, _, _}, _, #{has_any_width := true}) when Key =:= fingerprint_size; Key =:= false_positive_rate ->
    true;
is_allowed({grow, Wanted, Limit}, _, _) when is_integer(Limit) ->
    Wanted =:= true orelse (is_integer(Wanted) andalso Wanted > Limit);
%% In a compact filter these two follow from the capacity and the rate, and cannot be given as options.
is_allowed({Key, _, _}, #{compact := true}, #{compact := true}) when Key =:= fingerprint_size; Key =:= bucket_size ->
    true;
%% A stored compact filter may have the default rate of the capacity before a rebuild.
is_allowed({false_positive_rate, _, Rate}, _, Options) ->
    maps:get(false_positive_rate, Options, undefined) =:= undefined andalso Rate =< ?HIGHEST_DEFAULT_RATE;
%% A filter that was given `grow' later still has the fingerprint size that it got as a fixed filter.
is_allowed({fingerprint_size, _, Bits}, #{grow := Grows}, #{grow := Grow} = Options) when
    Grows =/= false, Grow =/= false
->
    Bits =:= map_get(fingerprint_size, planned(Options#{grow := false}));
is_allowed(_, _, _) ->
    false.

%% Whether a compact filter is the one that its capacity gives when no rate is asked for.
-spec has_default_rate(#{atom() => term()}) -> boolean().
has_default_rate(#{false_positive_rate := Rate} = Options) ->
    Default = planned(maps:remove(false_positive_rate, Options)),
    map_get(rate_when_full, Default) =:= Rate.

-spec between(#{atom() => term()}, #{atom() => term()}) -> [cuckoo_filter:difference()].
between(Wanted, Found) ->
    Pairs = maps:intersect_with(fun(_, Value, Other) -> {Value, Other} end, Wanted, Found),
    [difference(Key, Value, Other) || {Key, {Value, Other}} <- lists:sort(maps:to_list(Pairs)), Value =/= Other].

-spec difference(atom(), term(), term()) -> cuckoo_filter:difference().
difference(seed, _, _) -> {seed, hidden, hidden};
difference(Key, Wanted, Found) -> {Key, Wanted, Found}.

-spec comparable(cuckoo_filter_nif:settings()) -> #{atom() => term()}.
comparable(#{custom_hash := IsCustom} = Settings) ->
    Hashing =
        case IsCustom of
            true -> custom;
            false -> builtin
        end,
    (cuckoo_filter_options:from_settings(Settings))#{hash_function => Hashing}.

-spec of_table(reference()) -> shape().
of_table(Ref) ->
    Settings = #{buckets := Buckets} = cuckoo_filter_nif:settings(Ref),
    #{tables := Tables} = cuckoo_filter_nif:usage(Ref),
    (comparable(Settings))#{buckets => Buckets, has_grown => Tables > 1}.

%% What a filter of the first shape can take from one of the second: whole copies, only single writes, or
%% nothing. A fixed filter can be the first table of a growing one.
-spec in_common(shape(), shape()) -> in_common().
in_common(Mine, Theirs) ->
    Agree = fun(Keys) -> maps:with(Keys, Mine) =:= maps:with(Keys, Theirs) end,
    Fits = map_get(grow, Mine) =/= false orelse not maps:get(has_grown, Theirs, false),
    case {Agree([seed, hash_function]), Agree([buckets, bucket_size, fingerprint_size, generations, compact])} of
        {false, _} -> nothing;
        {true, true} when Fits -> copies;
        {true, _} -> writes
    end.

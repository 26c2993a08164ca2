%% How a filter differs from the one that an owner's options ask for.
-module(cuckoo_filter_shape).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([planned/1, differences/2, between/2, comparable/1]).

-spec planned(map()) -> cuckoo_filter_nif:settings().
planned(#{capacity := Capacity} = Options) ->
    cuckoo_filter_nif:plan(cuckoo_filter_options:settings(Capacity, Options)).

-spec differences(reference(), map()) -> [cuckoo_filter:difference()].
differences(Ref, Options) ->
    Wanted = comparable(planned(Options)),
    Found = comparable(cuckoo_filter_nif:settings(Ref)),
    %% A filter that was fixed at first has the width that the rate asked for then.
    WhenFixed = [map_get(fingerprint_size, planned(Options#{grow := false})) || map_get(grow, Wanted) =/= false],
    Unchecked =
        [seed || maps:get(seed, Options, 0) =:= random] ++
            [fingerprint_size || WhenFixed =:= [map_get(fingerprint_size, Found)], map_get(grow, Found) =/= false],
    between(maps:without(Unchecked, Wanted), Found).

-spec between(#{atom() => term()}, #{atom() => term()}) -> [cuckoo_filter:difference()].
between(Wanted, Found) ->
    [{Key, Value, Other} || {Key, Value} <- lists:sort(maps:to_list(Wanted)), #{Key := Other} <- [Found], Value =/= Other].

-spec comparable(cuckoo_filter_nif:settings()) -> #{atom() => term()}.
comparable(#{custom_hash := IsCustom} = Settings) ->
    Hashing = map_get(IsCustom, #{true => custom, false => builtin}),
    (cuckoo_filter_options:from_settings(Settings))#{hash_function => Hashing}.

%% The time that a name is kept by, for contents that arrive under it from elsewhere. An owner with a
%% `ttl' leaves it in a note. All times are in milliseconds.
-module(cuckoo_filter_clock).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([keep/2, timing/1, timing/3, set/1, wake_owner/1, ageing/2]).

%% Until it is called with `never', the caller gets `look_at_the_clock' after each arrival.
-spec keep(term(), {Ttl :: pos_integer(), Skew :: integer()} | never) -> ok.
keep(Name, {Ttl, Skew}) ->
    cuckoo_filter_registrar:annotate(Name, clock, {Ttl, Skew, self()});
keep(Name, never) ->
    _ = cuckoo_filter_names:note(Name, clock) =:= undefined orelse cuckoo_filter_registrar:annotate(Name, clock, undefined),
    ok.

%% That of the filter's name.
-spec timing(#cuckoo_filter{}) -> cuckoo_filter_nif:timing() | undefined.
timing(#cuckoo_filter{ref = Ref, name = Name}) ->
    case cuckoo_filter_names:note(Name, clock) of
        {Ttl, Skew, _} -> timing(Ttl, Skew, Ref);
        undefined -> undefined
    end.

%% An element must outlive G - 1 rotations.
-spec timing(pos_integer(), integer(), reference()) -> cuckoo_filter_nif:timing() | undefined.
timing(Ttl, Skew, Ref) ->
    case cuckoo_filter_nif:settings(Ref) of
        #{generations := 0} -> undefined;
        #{generations := Count} -> {(Ttl + Count - 2) div (Count - 1), Skew}
    end.

%% Before a filter gets its name, and so before anyone adds to it by name.
-spec set(#cuckoo_filter{}) -> ok.
set(#cuckoo_filter{ref = Ref} = Filter) ->
    _ = [?IN_TURN(resume(Ref, Timing, true)) || {_, _} = Timing <- [timing(Filter)]],
    ok.

-spec wake_owner(#cuckoo_filter{}) -> ok.
wake_owner(#cuckoo_filter{name = Name}) ->
    _ = [Owner ! look_at_the_clock || {_, _, Owner} <- [cuckoo_filter_names:note(Name, clock)]],
    ok.

%% For a merge. Ages are rounded down, so that no element expires sooner than in its source.
-spec ageing(#cuckoo_filter{}, reference()) -> cuckoo_filter_nif:ageing().
ageing(#cuckoo_filter{ref = Ref} = Target, Source) ->
    case timing(Target) of
        {Period, Skew} = Timing ->
            Theirs = cuckoo_filter_nif:time_since_rotation(Source, Timing),
            {Age, Rotations} = cuckoo_filter_nif:keep_time(Ref, Skew, 0),
            {floor((Theirs - min(Age, Period)) / Period), Rotations};
        undefined ->
            undefined
    end.

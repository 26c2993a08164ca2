%% When an owner rotates its filter. All times are in milliseconds.
%%
%% An element must outlive G - 1 rotations, so no two are ever less than a period apart.
%% The filter knows the age of its newest generation, and so that holds across a crash of the
%% owner, and for a filter that takes over the name.
-module(cuckoo_filter_expiry).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([configure/1, resume/2, date/2, is_timed/1, tick/2]).

-export_type([expiry/0]).

-define(DEFAULT_GENERATIONS, 8).
-define(LONGEST_TIMER, 16#ffffffff).

%% Tests set the wall clock forwards or back by the skew.
-opaque expiry() :: {Ttl :: pos_integer(), Skew :: integer()} | never.

%% Returns the options too, since a `ttl' implies generations.
-spec configure(map()) -> {expiry(), map()}.
configure(Options) ->
    case cuckoo_filter_options:get(ttl, Options, undefined) of
        undefined ->
            {never, Options};
        Ttl ->
            Generations = cuckoo_filter_options:get(generations, Options, ?DEFAULT_GENERATIONS),
            {{Ttl, cuckoo_filter_options:get(clock_skew, Options, 0)}, Options#{generations => Generations}}
    end.

%% Makes the rotations that a filter has missed since its snapshot was taken. That is safe
%% only because nothing was added meanwhile. A snapshot with no date, or one from the future, is
%% `misdated', and time will count only from the next save.
-spec resume(expiry(), #cuckoo_filter{}) -> loaded | misdated.
resume(never, _) ->
    loaded;
resume({Ttl, Skew}, #cuckoo_filter{ref = Ref}) ->
    case {period(Ttl, Ref), cuckoo_filter_nif:keep_time(Ref, Skew, 0)} of
        {{Generations, Period}, {_, {Taken, Age}}} ->
            Down = os:system_time(millisecond) + Skew - Taken,
            %% An overdue rotation counts as due when the snapshot was taken, and a clock
            %% that has gone back counts as no time.
            Elapsed = min(Age, Period) + max(Down, 0),
            _ = [?IN_TURN(rotate(Ref, 0)) || _ <- lists:seq(1, min(Elapsed div Period, Generations))],
            {Since, _} = cuckoo_filter_nif:keep_time(Ref, Skew, 0),
            _ = cuckoo_filter_nif:keep_time(Ref, Skew, max(Elapsed rem Period - Since, 0)),
            if Down >= -1 -> loaded; true -> misdated end;
        _ ->
            misdated
    end.

-spec is_timed(expiry()) -> boolean().
is_timed(Expiry) ->
    Expiry =/= never.

%% Makes sure that the filter's snapshots have a date, even if it has only just got the name.
-spec date(expiry(), #cuckoo_filter{}) -> ok.
date(never, _) ->
    ok;
date({_, Skew}, #cuckoo_filter{ref = Ref}) ->
    _ = cuckoo_filter_nif:keep_time(Ref, Skew, 0),
    ok.

%% Rotates if that is due, and says when to call again.
-spec tick(expiry(), #cuckoo_filter{} | undefined) -> timeout().
tick(never, _) ->
    infinity;
tick({Ttl, _}, undefined) ->
    min(Ttl, ?LONGEST_TIMER);
tick({Ttl, Skew} = Expiry, #cuckoo_filter{ref = Ref, name = Name}) ->
    case {period(Ttl, Ref), cuckoo_filter_nif:keep_time(Ref, Skew, 0)} of
        {none, _} ->
            tick(Expiry, undefined);
        {{_, Period}, {Age, _}} when Age < Period ->
            min(Period - Age, ?LONGEST_TIMER);
        {{_, Period}, _} ->
            ok = cuckoo_filter_events:span(rotate, Name, fun() -> ?IN_TURN(rotate(Ref, Period)) end),
            min(Period, ?LONGEST_TIMER)
    end.

-spec period(pos_integer(), reference()) -> {Generations :: pos_integer(), Period :: pos_integer()} | none.
period(Ttl, Ref) ->
    case cuckoo_filter_nif:settings(Ref) of
        #{generations := 0} -> none;
        #{generations := Count} -> {Count, (Ttl + Count - 2) div (Count - 1)}
    end.

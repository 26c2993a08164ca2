%% When an owner rotates its filter. All times are in milliseconds.
%%
%% An element must outlive G - 1 rotations, so no two are ever less than a period apart.
%% The filter knows the age of its newest generation, and so that holds across a crash of the
%% owner, and for a filter that takes over the name.
-module(cuckoo_filter_expiry).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([configure/1, resume/3, announce/2, date/2, tick/2]).

-export_type([expiry/0]).

-define(DEFAULT_GENERATIONS, 8).
-define(LONGEST_TIMER, 16#ffffffff).

%% Tests set the wall clock forwards or back by the skew.
-type expiry() :: {Ttl :: pos_integer(), Skew :: integer()} | never.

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

%% Lets a filter from a snapshot go on ageing from its date. One with no date, or with one from the
%% future, is `misdated', and time will count only from the next save.
-spec resume(expiry(), #cuckoo_filter{}, IsPrivate :: boolean()) -> loaded | misdated.
resume(never, _, _) ->
    loaded;
resume({Ttl, Skew}, #cuckoo_filter{ref = Ref}, IsPrivate) ->
    Timing = cuckoo_filter_clock:timing(Ttl, Skew, Ref),
    case Timing =/= undefined andalso ?IN_TURN(resume(Ref, Timing, IsPrivate)) of
        true -> loaded;
        false -> misdated
    end.

-spec announce(expiry(), term()) -> ok.
announce(Expiry, Name) ->
    cuckoo_filter_clock:keep(Name, Expiry).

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
    case {cuckoo_filter_clock:timing(Ttl, Skew, Ref), cuckoo_filter_nif:keep_time(Ref, Skew, 0)} of
        {undefined, _} ->
            tick(Expiry, undefined);
        {{Period, _}, {Age, _}} when Age < Period ->
            min(Period - Age, ?LONGEST_TIMER);
        {{Period, _}, _} ->
            ok = cuckoo_filter_events:span(rotate, Name, fun() -> ?IN_TURN(rotate(Ref, Period)) end),
            min(Period, ?LONGEST_TIMER)
    end.

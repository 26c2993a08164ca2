%% When an owner rotates its filter. All times are in milliseconds.
%%
%% An element must outlive G - 1 rotations, so no two are ever less than a period apart.
%% The filter knows the age of its newest generation, and so that holds across a crash of the
%% owner, and for a filter that takes over the name.
%%
%% A merge rounds ages down, so filters that are merged again and again must rotate together.
%% Those are aligned: they rotate at multiples of a slightly longer period on the wall clock, which
%% numbers their generations alike. The slack makes up for a late rotation, and for clocks that differ.
-module(cuckoo_filter_expiry).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([configure/1, align/2, resume/3, announce/2, date/2, tick/2, reading/2, ageing/4]).

-export_type([expiry/0, reading/0]).

-define(DEFAULT_GENERATIONS, 8).
-define(LONGEST_TIMER, 16#ffffffff).

-record(expiry, {
    ttl :: pos_integer(),
    %% Tests set the wall clock forwards or back by this.
    skew :: integer(),
    %% For an aligned filter, how much longer than the `ttl' its periods make elements stay.
    slack = none :: non_neg_integer() | none
}).

-opaque expiry() :: #expiry{} | never.
-type reading() :: {Now :: integer(), Period :: pos_integer()} | undefined.

%% Returns the options too, since a `ttl' implies generations.
-spec configure(map()) -> {expiry(), map()}.
configure(Options) ->
    case cuckoo_filter_options:get(ttl, Options, undefined) of
        undefined ->
            {never, Options};
        Ttl ->
            Generations = cuckoo_filter_options:get(generations, Options, ?DEFAULT_GENERATIONS),
            Expiry = #expiry{ttl = Ttl, skew = cuckoo_filter_options:get(clock_skew, Options, 0)},
            {Expiry, Options#{generations => Generations}}
    end.

%% Makes it aligned.
-spec align(expiry(), map()) -> expiry().
align(never, _) -> never;
align(#expiry{ttl = Ttl} = Expiry, #{generations := Count}) -> Expiry#expiry{slack = Ttl div Count}.

%% Lets a filter from a snapshot go on ageing from its date. One with no date, or with one from the
%% future, is `misdated', and time will count only from the next save.
-spec resume(expiry(), #cuckoo_filter{}, IsPrivate :: boolean()) -> loaded | misdated.
resume(never, _, _) ->
    loaded;
resume(Expiry, #cuckoo_filter{ref = Ref}, IsPrivate) ->
    Timing = timing(Expiry, Ref),
    case Timing =/= undefined andalso ?IN_TURN(resume(Ref, Timing, IsPrivate)) of
        true -> loaded;
        false -> misdated
    end.

-spec announce(expiry(), term()) -> ok.
announce(never, Name) -> cuckoo_filter_clock:keep(Name, never);
announce(#expiry{skew = Skew} = Expiry, Name) -> cuckoo_filter_clock:keep(Name, {span(Expiry), Skew}).

%% Makes sure that the filter's snapshots have a date, even if it has only just got the name.
-spec date(expiry(), #cuckoo_filter{}) -> ok.
date(never, _) ->
    ok;
date(#expiry{skew = Skew}, #cuckoo_filter{ref = Ref}) ->
    _ = cuckoo_filter_nif:keep_time(Ref, Skew, 0),
    ok.

%% Rotates if that is due, and says when to call again.
-spec tick(expiry(), #cuckoo_filter{} | undefined) -> timeout().
tick(never, _) ->
    infinity;
tick(#expiry{ttl = Ttl}, undefined) ->
    min(Ttl, ?LONGEST_TIMER);
tick(#expiry{ttl = Ttl, skew = Skew} = Expiry, #cuckoo_filter{ref = Ref, name = Name}) ->
    case {cuckoo_filter_clock:timing(Ttl, Skew, Ref), cuckoo_filter_nif:keep_time(Ref, Skew, 0)} of
        {undefined, _} ->
            tick(Expiry, undefined);
        {{Least, _}, {Age, _}} ->
            case max(Least - Age, until_aligned(Expiry, Ref, Age)) of
                Wait when Wait > 0 ->
                    min(Wait, ?LONGEST_TIMER);
                _ ->
                    ok = cuckoo_filter_events:span(rotate, Name, fun() -> ?IN_TURN(rotate(Ref, Least)) end),
                    min(Least, ?LONGEST_TIMER)
            end
    end.

-spec until_aligned(#expiry{}, reference(), non_neg_integer()) -> integer().
until_aligned(#expiry{slack = none}, _, _) ->
    0;
until_aligned(Expiry, Ref, Age) ->
    {Now, Period} = reading(Expiry, Ref),
    (number(Expiry, Period, Now - Age) + 1) * Period - Now.

%% The number of the aligned generation that began then. Three quarters of the slack are for lateness.
-spec number(#expiry{}, pos_integer(), integer()) -> integer().
number(#expiry{slack = Slack}, Period, Began) ->
    ceil((Began - Slack * 3 div 4) / Period).

%% What another node needs to know of this one's clock.
-spec reading(expiry(), reference()) -> reading().
reading(Expiry, Ref) ->
    case timing(Expiry, Ref) of
        {Period, Skew} -> {os:system_time(millisecond) + Skew, Period};
        undefined -> undefined
    end.

%% For elements of that date, from an aligned filter whose clock has just been read. A quarter of the
%% slack is for the difference between the clocks. Past that, elements count as younger.
-spec ageing(expiry(), reference(), cuckoo_filter_nif:date(), reading()) -> cuckoo_filter_nif:ageing().
ageing(never, _, _, _) ->
    undefined;
ageing(#expiry{skew = Skew, slack = Slack} = Expiry, Ref, Date, Reading) ->
    {Age, Rotations} = cuckoo_filter_nif:keep_time(Ref, Skew, 0),
    case {reading(Expiry, Ref), Reading, Date} of
        {{Now, Period}, {TheirNow, Period}, {Time, TheirAge}} ->
            Behind = ceil((Now - TheirNow - max(Slack div 4, 1)) / Period),
            %% If their rotation is overdue, their newest generation has elements of later periods.
            Theirs = max(number(Expiry, Period, Time - TheirAge), number(Expiry, Period, Time) - 1),
            {number(Expiry, Period, Now - Age) - Theirs - Behind, Rotations};
        _ ->
            {-1, Rotations}
    end.

-spec timing(expiry(), reference()) -> cuckoo_filter_nif:timing() | undefined.
timing(never, _) -> undefined;
timing(#expiry{skew = Skew} = Expiry, Ref) -> cuckoo_filter_clock:timing(span(Expiry), Skew, Ref).

-spec span(#expiry{}) -> pos_integer().
span(#expiry{ttl = Ttl, slack = none}) -> Ttl;
span(#expiry{ttl = Ttl, slack = Slack}) -> Ttl + Slack.

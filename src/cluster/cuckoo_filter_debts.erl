%% Whether a member with a source has missed a write. Its copy has all that was written before its last
%% fill began, and all that was sent to it since. Times are monotonic microseconds; other nodes tell
%% theirs as so long ago.
-module(cuckoo_filter_debts).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([new/1, is_stale/1, stale/1, filling/1, lost/1, departed/3, welcome/2, weigh/3]).

-compile({no_auto_import, [time/0]}).

-export_type([debts/0]).

-define(MOST_DEPARTED, 64).

-record(debts, {
    is_stale = false :: boolean(),
    %% It may have missed writes, and catches up when it next meets a member.
    is_suspect = false :: boolean(),
    filled :: integer(),
    %% The last members to leave. One that has not said that it served this member may have written
    %% behind its back until then.
    departed = #{} :: #{pid() => {Time :: integer(), HasServed :: boolean()}}
}).

-opaque debts() :: #debts{}.

-spec new(cuckoo_filter_startup:origin()) -> debts().
new(created) -> #debts{is_stale = true, filled = time()};
new(_) -> #debts{is_suspect = true, filled = time()}.

-spec is_stale(debts()) -> boolean().
is_stale(#debts{is_stale = IsStale}) ->
    IsStale.

-spec stale(debts()) -> debts().
stale(Debts) ->
    Debts#debts{is_stale = true}.

-spec filling(debts()) -> debts().
filling(Debts) ->
    Debts#debts{is_stale = false, filled = time()}.

-spec lost(debts()) -> debts().
lost(Debts) ->
    Debts#debts{is_suspect = true}.

-spec departed(pid(), boolean(), debts()) -> debts().
departed(Pid, HasServed, Debts) ->
    remember(#{Pid => {time(), HasServed}}, Debts).

-spec remember(#{pid() => {integer(), boolean()}}, debts()) -> debts().
remember(More, #debts{departed = Departed} = Debts) ->
    Latest = lists:reverse(lists:keysort(2, maps:to_list(maps:merge_with(fun(_, A, B) -> max(A, B) end, Departed, More)))),
    Debts#debts{departed = maps:from_list(lists:sublist(Latest, ?MOST_DEPARTED))}.

%% The part of an answer to `hello' that `weigh/3' reads.
-spec welcome(integer() | none, debts()) -> #{debt := non_neg_integer() | none, departed := #{pid() => non_neg_integer()}}.
welcome(Debt, #debts{departed = Departed}) ->
    #{debt => flip(Debt), departed => maps:map(fun(_, {Time, _}) -> flip(Time) end, Departed)}.

-spec weigh(cuckoo_filter_cluster:welcome(), Known :: [pid()], debts()) -> debts().
weigh(#{debt := Debt, departed := Theirs}, Known, #debts{filled = Filled, departed = Mine} = Debts) ->
    Served = [Pid || {Pid, {_, true}} <- maps:to_list(Mine)],
    Strangers = maps:map(fun(_, Ago) -> {flip(Ago), false} end, maps:without([self() | Known ++ Served], Theirs)),
    HasMissed = lists:any(fun(Time) -> Time =/= none andalso Time >= Filled end, [flip(Debt) | [Left || {Left, _} <- maps:values(Strangers)]]),
    IsStale = HasMissed orelse Debts#debts.is_suspect orelse Debts#debts.is_stale,
    remember(Strangers, Debts#debts{is_stale = IsStale, is_suspect = false}).

%% From a time to how long ago it was, and back. A slow answer makes a time seem later, which is safe.
-spec flip(integer() | none) -> integer() | none.
flip(none) -> none;
flip(Time) -> time() - Time.

-spec time() -> integer().
time() ->
    erlang:monotonic_time(microsecond).

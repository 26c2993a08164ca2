%% An owner's warnings about its options, and about a filter that is running out of room.
-module(cuckoo_filter_health).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([check_options/1, check/2]).

-export_type([reported/0]).

%% The least time between two warnings of one kind, in seconds.
-define(QUIET, 60).

%% What was last logged for each kind of warning, and when. `healthy' is the last usage that needed no warning.
-type reported() :: #{refused | nearly_full => {Said :: integer() | boolean(), Time :: integer()}, healthy => map()}.

%% Warns of unknown options. Only Erlang callers get here with one, because the Elixir module raises.
-spec check_options(#owner{}) -> ok.
check_options(#owner{name = Name, options = Options}) ->
    Warn = fun(Key) ->
        ?LOG_WARNING("cuckoo_filter ~0tp does not know the option ~0tP, and ignores it. Check its spelling.", [
            Name, Key, 8
        ])
    end,
    lists:foreach(Warn, cuckoo_filter_options:unknown(Options)).

-spec check(#cuckoo_filter{} | undefined, reported()) -> reported().
check(undefined, Reported) ->
    Reported;
check(#cuckoo_filter{ref = Ref} = Filter, Reported) ->
    case {cuckoo_filter_nif:usage(Ref), Reported} of
        {Usage, #{healthy := Usage}} -> Reported;
        {Usage, _} -> examine(Filter, Usage, maps:remove(healthy, Reported))
    end.

-spec examine(#cuckoo_filter{}, Usage :: map(), reported()) -> reported().
examine(#cuckoo_filter{name = Name, cluster = Cluster} = Filter, Usage, Reported) ->
    Info = #{size := Size, refused := Refused} = cuckoo_filter_handle:info(Filter),
    {Limit, Advice} = {limit(Info), cuckoo_filter_errors:advice(Info#{cluster := Cluster, owner => self()})},
    Findings = [
        {refused, Refused > 0 andalso Refused,
            "cuckoo_filter ~0tp has refused ~b adds, and will not find those elements. ~ts", [Name, Refused, Advice]},
        {nearly_full, is_integer(Limit) andalso Size * 10 > Limit * 9,
            "cuckoo_filter ~0tp is past 90% of its capacity, with ~b of ~0tp elements. ~ts", [
                Name, Size, Limit, Advice
            ]}
    ],
    Next = lists:foldl(fun report/2, Reported, Findings),
    case Findings of
        [{_, false, _, _}, {_, false, _, _}] -> Next#{healthy => Usage};
        _ -> Next
    end.

-spec limit(cuckoo_filter:info()) -> pos_integer() | true.
limit(#{grow := false, capacity := Capacity}) -> Capacity;
limit(#{grow := Limit}) -> Limit.

%% Logs a finding only if it differs from the last one that was logged.
-spec report({refused | nearly_full, integer() | boolean(), io:format(), list()}, reported()) -> reported().
report({Kind, Finding, Format, Args}, Reported) ->
    Now = erlang:monotonic_time(second),
    case maps:get(Kind, Reported, {false, Now - ?QUIET}) of
        {_, Time} when Finding =:= false ->
            Reported#{Kind => {false, Time}};
        {Said, Time} when Finding =/= Said, Now - Time >= ?QUIET ->
            ?LOG_WARNING(Format, Args),
            Reported#{Kind => {Finding, Now}};
        _ ->
            Reported
    end.

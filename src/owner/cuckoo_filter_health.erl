%% An owner's warnings about a filter that is running out of room or cannot expire.
-module(cuckoo_filter_health).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([check/3]).

-export_type([reported/0]).

%% The least time between two warnings of one kind, in seconds.
-define(QUIET, 60).

%% What was last logged for each kind of warning, and when. `healthy' is the last usage that needed no warning.
-type kind() :: refused | nearly_full | never_expires.
-type reported() :: #{kind() => {Said :: integer() | boolean(), Time :: integer()}, healthy => map()}.

-spec check(#cuckoo_filter{} | undefined, #owner{}, reported()) -> reported().
check(undefined, _, Reported) ->
    Reported;
check(#cuckoo_filter{ref = Ref} = Filter, Owner, Reported) ->
    case {cuckoo_filter_nif:usage(Ref), Reported} of
        {Usage, #{healthy := Usage}} -> Reported;
        {Usage, _} -> examine(Filter, Owner, Usage, maps:remove(healthy, Reported))
    end.

-spec examine(#cuckoo_filter{}, #owner{}, Usage :: map(), reported()) -> reported().
examine(#cuckoo_filter{cluster = Cluster} = Filter, #owner{name = Name, timing = Timing} = Owner, Usage, Reported) ->
    Info = #{size := Size, refused := Refused, generations := Generations} = cuckoo_filter_handle:info(Filter),
    Advice = cuckoo_filter_reasons:advice(Info#{cluster := Cluster, owner := self(), load => Owner#owner.load}),
    IsUnready = Cluster =:= false andalso cuckoo_filter_ready:lacks_a_row(Filter),
    %% A published list is made to be full.
    Limit = Owner#owner.load =:= undefined andalso limit(Info),
    Findings = [
        {refused, Refused > 0 andalso Refused, "has refused ~b adds, and will not find those elements.~s ~ts", [
            Refused, [" It is not ready until a refresh or rebuild has worked." || IsUnready], Advice
        ]},
        {nearly_full, is_integer(Limit) andalso Size * 10 > Limit * 9,
            "is past 90% of its capacity, with ~b of ~0tp elements. ~ts", [Size, Limit, Advice]},
        {never_expires, Timing =/= undefined andalso Generations =:= undefined,
            "has a ttl, but nothing will expire: the filter under that name has no generations. Restart the VM, so "
            "that the owner converts its snapshot or makes a new filter. A legacy snapshot cannot be converted.", []}
    ],
    Next = lists:foldl(fun(Finding, Each) -> report(Name, Finding, Each) end, Reported, Findings),
    case lists:all(fun({_, Finding, _, _}) -> Finding =:= false end, Findings) of
        true -> Next#{healthy => Usage};
        false -> Next
    end.

-spec limit(cuckoo_filter:info()) -> pos_integer() | true.
limit(#{grow := false, capacity := Capacity}) -> Capacity;
limit(#{grow := Limit}) -> Limit.

%% Logs a finding only if it differs from the last one that was logged.
-spec report(term(), {kind(), integer() | boolean(), io:format(), list()}, reported()) -> reported().
report(Name, {Kind, Finding, Format, Args}, Reported) ->
    Now = erlang:monotonic_time(second),
    case maps:get(Kind, Reported, {false, Now - ?QUIET}) of
        {_, Time} when Finding =:= false ->
            Reported#{Kind => {false, Time}};
        {Said, Time} when Finding =/= Said, Now - Time >= ?QUIET ->
            ?LOG_ABOUT(warning, Name, Format, Args),
            Reported#{Kind => {Finding, Now}};
        _ ->
            Reported
    end.

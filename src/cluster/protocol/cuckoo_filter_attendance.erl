%% For how many members a filter from a source can vouch.
%%
%% A node may commit rows without ever connecting, and then be replaced. The others cannot have heard of it. But if at
%% most N nodes write at once, they were fewer than N for as long as it ran. So a member notes a *gap* when they are N
%% again, with a new VM, after being fewer for a timeout. It vouches only for fewer than N, until a fill that began
%% after the gap has worked. VMs that only return leave no gap, since they bring their writes.
-module(cuckoo_filter_attendance).

-include("../../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([new/3, note/3, filled/2, vouches_for/1]).

-export_type([attendance/0]).

-define(MOST_KNOWN, 256).

-record(attendance, {
    timeout :: pos_integer(),
    started :: integer(),
    %% How many members there are, and for each higher number, when there were last that many.
    count = 1 :: pos_integer(),
    last_reached = #{} :: #{pos_integer() => integer()},
    %% When it first met each VM.
    met = #{} :: #{vm() => integer()},
    %% For each number of members, when its latest gap ended.
    gaps :: #{pos_integer() => integer()}
}).

-opaque attendance() :: #attendance{}.
-type vm() :: non_neg_integer().

%% A member that follows another in its VM vouches for no more than that one did.
-spec new(Most :: pos_integer() | infinity, Timeout :: pos_integer(), Now :: integer()) -> attendance().
new(Most, Timeout, Now) ->
    #attendance{timeout = Timeout, started = Now, gaps = maps:from_list([{Most + 1, Now} || is_integer(Most)])}.

%% Takes the VMs of the members that are present now, with its own.
-spec note([vm()], Now :: integer(), attendance()) -> attendance().
note(Present, Now, #attendance{count = Before, last_reached = Reached, timeout = Timeout} = Attendance) ->
    Count = length(Present),
    Met = maps:merge(maps:from_keys(Present, Now), forget_some(Present, Attendance#attendance.met)),
    Newest = lists:max(maps:values(maps:with(Present, Met))),
    Gaps = [
        {Number, Now}
     || Number <- lists:seq(min(Before, Count) + 1, Count),
        Since <- [maps:get(Number, Reached, Attendance#attendance.started)],
        Now - Since >= Timeout,
        Newest > Since
    ],
    Attendance#attendance{
        count = Count,
        last_reached = maps:merge(Reached, maps:from_keys(lists:seq(min(Count, Before) + 1, Before), Now)),
        met = Met,
        gaps = maps:merge(Attendance#attendance.gaps, maps:from_list(Gaps))
    }.

-spec forget_some([vm()], #{vm() => integer()}) -> #{vm() => integer()}.
forget_some(_, Met) when map_size(Met) < ?MOST_KNOWN -> Met;
forget_some(Present, Met) -> maps:with(Present, Met).

%% Call this when a fill that began at this time has worked.
-spec filled(Began :: integer(), attendance()) -> attendance().
filled(Began, #attendance{gaps = Gaps} = Attendance) ->
    Attendance#attendance{gaps = maps:filter(fun(_, Ended) -> Ended > Began end, Gaps)}.

-spec vouches_for(attendance()) -> pos_integer() | infinity.
vouches_for(#attendance{gaps = Gaps}) ->
    lists:min([infinity | [Number - 1 || Number <- maps:keys(Gaps)]]).

%% Time in milliseconds, on the monotonic clock.
-module(cuckoo_filter_time).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([now_ms/0, next_multiple/2]).

-spec now_ms() -> integer().
now_ms() ->
    erlang:monotonic_time(millisecond).

%% Regular timers are set to the next multiple of their interval, so that all of them fire together. Waking the VM for
%% each owner or member would cost more than their work.
-spec next_multiple(Interval :: pos_integer(), Now :: integer()) -> integer().
next_multiple(Interval, Now) ->
    Now + Interval - (Now rem Interval + Interval) rem Interval.

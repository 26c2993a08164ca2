%% How many bytes a member asks a peer for at a time, in a copy or a replay.
%%
%% The amount doubles in each round trip for as long as answers take hardly longer than the quickest one did. It
%% shrinks when they queue up. So a transfer fills a link whatever its round trip, and holds up no other message for
%% long.
-module(cuckoo_filter_pace).

-include("../../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([new/2, bytes/1, answered/3, slowest/1]).

-export_type([pace/0]).

%% Milliseconds more than the quickest answer took.
-define(QUICK, 100).
-define(SLOW, 400).

-record(pace, {
    bytes :: pos_integer(), least :: pos_integer(), most :: pos_integer(), quickest = infinity :: timeout()
}).

-opaque pace() :: #pace{}.

-spec new(Least :: pos_integer(), Most :: pos_integer()) -> pace().
new(Least, Most) ->
    #pace{bytes = Least, least = Least, most = Most}.

-spec bytes(pace()) -> pos_integer().
bytes(#pace{bytes = Bytes}) ->
    Bytes.

%% Call this when so many bytes have arrived, `Elapsed' milliseconds after they were asked for.
-spec answered(non_neg_integer(), non_neg_integer(), pace()) -> pace().
answered(Arrived, Elapsed, #pace{bytes = Bytes, least = Least, most = Most} = Pace) ->
    Quickest = min(Elapsed, Pace#pace.quickest),
    Next =
        if
            Elapsed - Quickest < ?QUICK -> min(Bytes + Arrived, Most);
            Elapsed - Quickest > ?SLOW -> max(Bytes - Arrived div 2, Least);
            true -> Bytes
        end,
    Pace#pace{bytes = Next, quickest = Quickest}.

%% Starts again from the least amount.
-spec slowest(pace()) -> pace().
slowest(#pace{least = Least, most = Most}) ->
    new(Least, Most).

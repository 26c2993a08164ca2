-include("../../src/cuckoo_filter.hrl").
-include("../../src/cluster/protocol/cuckoo_filter_message.hrl").

-define(TIMEOUT, 100).
-define(TTL, 210).
-define(CAPACITY, 24).

%% A place for a member. Its clocks and its disk outlast the member.
-record(host, {
    %% Its monotonic clock gains so many percent, from this start. Its wall clock is `skew' ahead.
    drift = 0,
    offset = 0,
    skew = 0,
    disk = [],
    %% The latest fill that has succeeded here began at this place among the calls.
    filled = -1,
    %% Owner's options that differ from those of the other hosts.
    options = #{},

    pid,
    origin,
    born,
    has_owner = true,
    %% Whether its VM goes on running after its shutdown, and then starts a stand-in.
    lingers = false,
    %% The protocol's state, or `down'.
    state = down,
    %% `joining', `named', `serving' or `leaving', as its owner sees it.
    life,
    %% While it is paused, the events that wait for it, the last first.
    held = none,
    %% When it last ran after a pause.
    woke = 0,
    standing = #{is_ready => false, is_stranded => false, uncounted => [], repeats_adds => false, peers => #{}},
    %% The fill that is running, with its place among the calls.
    fill = none,
    failure = none,

    %% The rest is what the checks have seen of its member.
    revision,
    %% What it has heard from each peer.
    heard = #{},
    %% The acknowledged writes that it has surely heard of, and those that it may have heard of.
    surely = #{},
    perhaps = #{},
    is_filled = true,
    %% A fill must have begun after this place among the calls before it is ready.
    must_fill = -1,
    was_ready = false,
    has_lost_a_peer = false,
    %% Whether it passes for a member of version 0.6 whose filter was rebuilt.
    is_rebuilt = false,
    %% The keys that it was allowed to drop.
    dropped = []
}).

-record(caller, {host, call, hashes, at, order, deadline}).

%% A write, with its place among the calls and the true time. A mark counts as an add of all that its filter had.
-record(seen, {write, order, at, host, is_mark = false, is_called = true}).

-record(world, {
    %% What kind of history this is: see `simulator:kind/1'.
    kind,
    now = 0,
    queue = gb_trees:empty(),
    count = 0,
    hosts = #{},
    %% The host of each member that there has been.
    pids = #{},
    %% For a pair of hosts, `closed', or how the link fails and the messages that it holds back.
    cuts = #{},
    latency = 2,
    %% In a `storm' messages are lost, late and repeated. When it is `calm', all are in step and must stay so.
    weather = fair,
    calls = #{},
    rows = #{},
    is_source_down = false,
    %% For each key, when its row was last removed.
    removed = #{},

    %% The rest is what the checks have seen.
    writes = [],
    %% The hashes of a write that its origin has taken back, for lack of room.
    waived = #{},
    folds = #{},
    %% For each raced key, when the race began and who has won.
    races = #{},
    %% The last heartbeat from each host to each member.
    heartbeats = #{},
    %% The keys of the deletes that a member with a source could not order.
    blind = #{},
    %% Rows that a member must have, if it counts all the others.
    owed = [],
    %% The vector of each copy that a member has made for others.
    copies = [],
    %% How many unions there have been since the writes last outran a log, and the place of the last among the calls.
    unions = {0, 0},
    has_warned = false,
    %% In a long history, the checks look at the elements only at its end.
    is_long = false,
    reductions = 0,
    tally = #{}
}).

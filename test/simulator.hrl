-include("../src/cuckoo_filter.hrl").
-include("../src/cluster/protocol/cuckoo_filter_protocol.hrl").

-define(TIMEOUT, 100).
-define(TTL, 210).
-define(CAPACITY, 24).

%% A place for a member, with its disk.
-record(host, {
    pid,
    %% The protocol's state, or `down'.
    state = down,
    %% `joining', `serving' or `leaving', as its owner sees it.
    life,
    %% While it is paused, the events that wait for it, the last first.
    held = none,
    skew = 0,
    standing = #{is_ready => false, peers => #{}},
    %% When it last ran after a pause.
    woke = 0,
    disk = []
}).

-record(call, {host, call, hashes, at, order}).

-record(world, {
    %% What kind of history this is: see `simulator:kind/0'.
    kind,
    now = 0,
    queue = gb_trees:empty(),
    count = 0,
    hosts = #{},
    %% For a pair of hosts, `closed', `lossy', or the messages that a silent drop holds back.
    cuts = #{},
    is_stormy = true,
    calls = #{},
    rows = #{},

    %% The rest is what `simulator_checks' has seen.
    writes = [],
    waived = #{},
    folds = #{},
    winners = #{},
    %% The last heartbeat from each host to each member.
    heartbeats = #{},
    %% For each key, when its row was last removed.
    removed = #{},
    may_have_undone = false,
    tally = #{}
}).

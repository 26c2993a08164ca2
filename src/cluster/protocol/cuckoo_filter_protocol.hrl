%% The state that the protocol's modules share. `cuckoo_filter_protocol' explains the terms.
%% Times are milliseconds on this node's monotonic clock.

%% In a refresh, this stands for a lost VM that can never return.
-define(NO_VM, 0).

%% One numbered write.
-record(write, {
    origin :: cuckoo_filter_vector:origin(),
    number :: pos_integer(),
    kind :: add | delete | clear | refresh,
    %% Each hash takes 8 bytes. A refresh has the lost VMs here instead, or nothing if a caller asked for it.
    hashes :: binary(),
    %% For a delete or a clear, the vector that its origin had.
    seen :: cuckoo_filter_vector:vector(),
    %% When the write was made. In a message or a file this counts from the moment of sending, and so is 0 or
    %% less.
    time :: integer()
}).

%% A filter that a source is filling, beside the one in use.
-record(fill, {
    id :: pos_integer(),
    target :: #cuckoo_filter{},
    began :: integer(),
    %% The reasons to fill that this fill meets.
    demands :: [cuckoo_filter_refill:demand()],
    %% The member's vector when the source was called.
    vector :: cuckoo_filter_vector:vector(),
    %% What was deleted since, and not added again. The source may have read it before.
    deleted = #{} :: #{cuckoo_filter:hash() => []},
    %% The blind deletes since then, which the fill undoes if the source has read their rows.
    blind = [] :: [#write{}],
    %% How many hashes the member has added to the target.
    mirrored = 0 :: non_neg_integer(),
    %% A clear has made the filter in use right again, and the target useless.
    is_void = false :: boolean()
}).

%% This node's copy of the set.
-record(replica, {
    filter :: #cuckoo_filter{},
    log :: cuckoo_filter_log:log(),
    origin :: cuckoo_filter_vector:origin(),
    %% Whether the filter has elements that a source or a rebuild put in, and no write. With `own' no other
    %% member has them.
    extras = none :: none | shared | own,
    %% Whether the filter needs a fill from its source. With `missing' it lacks writes that its vector counts.
    need = none :: none | refresh | missing,
    fill = none :: #fill{} | none,
    %% Tells whether the filter can be cleared or replaced without waiting for a save.
    is_free :: fun((reference()) -> boolean())
}).

%% What a member knows of another.
-record(peer, {
    pid :: pid(),
    %% Its latest heartbeat.
    said = none :: cuckoo_filter_heartbeat:heartbeat() | none,
    %% When it was last heard, or else when it was met.
    heard :: integer(),
    is_silent = false :: boolean(),
    %% The difference between the arrival of a quick message and its stamp, and since when all have been late.
    lag = none :: {Lag :: integer(), Measured :: integer()} | none,
    late_since = none :: integer() | none,
    %% Whether it started before this member, and whether this one accepts its other options.
    is_earlier = false :: boolean(),
    is_accepted = false :: boolean(),
    %% Members whose options do not match are apart. They count none of each other's writes.
    is_apart = false :: boolean(),
    %% `false' if writes do not wait for this peer. Otherwise the number of the last write that did not wait for
    %% it.
    awaited = false :: non_neg_integer() | false,
    %% The last of this member's writes that it has.
    confirmed = 0 :: non_neg_integer(),
    is_too_slow = false :: boolean(),
    %% This is false after a fetch that brought nothing, until the peer's next heartbeat.
    is_worth_asking = true :: boolean(),
    %% Parts of the last heartbeat that was sent to this peer. If they change, another is sent at once.
    told = none :: term()
}).

%% A caller's write, on its way.
-record(request, {
    from :: {caller, term()} | {peer, pid(), Claim :: pos_integer()},
    call :: add | add_new | delete | clear,
    hashes :: [cuckoo_filter:hash()],
    %% The member that decides an `add_new'. Other calls are always made here.
    home = here :: here | pid(),
    deadline :: integer()
}).

%% A write of this member that others have yet to confirm.
-record(pending, {
    write :: #write{},
    awaiting :: [pid()],
    requests :: [{#request{}, [cuckoo_filter_nif:result()]}],
    refused = [] :: [cuckoo_filter:hash()]
}).

%% Calls of `add_new' that have gone to their home.
-record(claim, {
    id :: pos_integer(),
    home :: pid(),
    sent :: integer(),
    requests :: [#request{}],
    hashes :: #{cuckoo_filter:hash() => []},
    %% Later calls for the same hashes, which wait for the outcome.
    rivals = [] :: [#request{}]
}).

%% A copy that is arriving: first the donor's log, and then its snapshot.
-record(copy, {
    id :: pos_integer(),
    donor :: pid(),
    offer = none ::
        none | {Export :: pos_integer(), LogSize :: pos_integer(), Size :: pos_integer(), Taken :: integer()},
    %% How many bytes have arrived, and the pieces that it has asked for since, oldest first.
    offset = 0 :: non_neg_integer(),
    expected = [] :: [{End :: pos_integer(), Asked :: integer()}],
    pace :: cuckoo_filter_pace:pace(),
    asked :: integer(),
    progressed :: integer(),
    log = <<>> :: binary(),
    front = <<>> :: binary(),
    filter = none :: #cuckoo_filter{} | none
}).

%% A snapshot that other members are copying.
-record(export, {
    id :: pos_integer(),
    contents = none :: none | {Log :: binary(), Snapshot :: binary(), Taken :: integer()},
    %% For each member that is taking it, the id of its copy and when it last asked for a piece.
    takers :: #{pid() => {pos_integer(), integer()}}
}).

-record(member, {
    config :: cuckoo_filter_protocol:config(),
    replica :: #replica{},
    shape :: cuckoo_filter_mismatch:shape(),
    peers = #{} :: #{pid() => #peer{}},
    now :: integer(),
    %% When it last ran again after a pause.
    woke :: integer(),
    %% The effects of the current event so far, in reverse order.
    effects = [] :: [cuckoo_filter_protocol:effect()],
    last_id = 0 :: non_neg_integer(),
    %% Whether the `nudge' timer is running. It checks on the writes that wait for confirmation.
    will_nudge = false :: boolean(),
    %% What callers were last shown.
    standing = none :: cuckoo_filter_standing:standing() | none,
    %% Every member is in step, and nothing is under way. Writes then take a short cut.
    is_calm = false :: boolean(),
    %% What it told its peers last, if it may rest: see `cuckoo_filter_rest'.
    rest = none :: none | {Since :: non_neg_integer(), cuckoo_filter_log:log(), Old :: cuckoo_filter_vector:vector()},
    %% The usual limit of its log, and the higher one: see `cuckoo_filter_retention'.
    log_limits = {0, 0} :: {non_neg_integer(), non_neg_integer()},
    %% When it last lost a peer, and the latest peer that it has lost on each node.
    last_loss = none :: integer() | none,
    lost = [] :: [pid()],

    %% Its life: see `cuckoo_filter_lifecycle'.
    phase = joining :: joining | joined | serving | leaving | closing | stopped | left,
    %% In a shutdown: whether it may connect to the nodes of lost peers, or since when it is trying to.
    reach = never :: never | may | {since, integer()},
    phase_began :: integer(),
    progressed :: integer(),
    %% The connected nodes that have not yet said whether they have a member.
    unanswered = 1 :: non_neg_integer(),
    %% Whether it is still meeting members of version 0.3, and whether it lacks writes of theirs.
    released = done :: done | meeting | lacking,
    %% `is_new' means that the member has never caught up, and `is_fresh' that it began with an empty filter.
    is_new = true :: boolean(),
    is_fresh :: boolean(),
    %% While it is fresh, the VMs of the peers that it has known without extras.
    known_plain = [] :: [non_neg_integer()],
    has_adopted = false :: boolean(),

    %% The acknowledged writes: `acked' counts those that this member has, and `needed' all that it has heard
    %% of.
    acked :: cuckoo_filter_vector:vector(),
    needed = #{} :: cuckoo_filter_vector:vector(),
    %% `old' counts the writes that the member has had for two timeouts. `ageing' is the vector that becomes
    %% `old' next.
    old :: cuckoo_filter_vector:vector(),
    ageing :: {Since :: integer(), cuckoo_filter_vector:vector()},
    %% The archives in its vector: see `cuckoo_filter_folding'.
    archives = #{} :: cuckoo_filter_vector:vector(),

    %% Its own writes: see `cuckoo_filter_commit'. The lists have the newest first.
    queued = #{} :: #{here | pid() => [#request{}]},
    pending = [] :: [#pending{}],
    claims = [] :: [#claim{}],

    %% The others' writes: see `cuckoo_filter_inbox'.
    waiting = [] :: [#write{}],
    deferred = [] :: [#write{}],
    blocked = #{} :: cuckoo_filter_vector:vector(),
    glimpsed = #{} :: cuckoo_filter_vector:vector(),
    %% Whether a peer's clear is waiting for a save.
    is_held = false :: boolean(),

    %% Catching up: see `cuckoo_filter_catch_up'.
    transfer = none ::
        none | {fetch, pos_integer(), pid(), Asked :: integer()} | #copy{} | {union, pos_integer(), term()},
    pace :: cuckoo_filter_pace:pace(),
    foreign = [] :: [{From :: term(), #cuckoo_filter{}}],
    failure = none :: none | {Reason :: term(), RetryAt :: integer(), Pause :: pos_integer()},
    episode = none :: none | {Began :: integer(), cuckoo_filter_catch_up:how()},
    how = none :: cuckoo_filter_catch_up:how() | none,
    export = none :: #export{} | none,

    %% Its source: see `cuckoo_filter_refill'.
    suspects = [] :: [non_neg_integer()],
    %% The suspects that a refresh has named already.
    named = [] :: [non_neg_integer()],
    demands = [] :: [cuckoo_filter_refill:demand()],
    %% For each lost VM that it has not made up for, the VMs that it knew before the loss.
    debts = #{} :: #{non_neg_integer() => [non_neg_integer()]},
    filled :: {cuckoo_filter_vector:vector(), ok | {error, term()}},
    %% The callers of a refresh, each with its write and the result of this member's fill, if that has ended.
    refreshing = [] :: [
        {From :: term(), cuckoo_filter_vector:vector() | local, {after_fill, integer()} | ok | {error, term()}}
    ]
}).

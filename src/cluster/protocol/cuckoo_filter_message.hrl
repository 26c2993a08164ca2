%% The messages that the protocol's parts look into. Times are milliseconds on this node's monotonic clock.

%% One numbered write.
-record(write, {
    origin :: cuckoo_filter_vector:origin(),
    number :: pos_integer(),
    kind :: add | delete | clear | refresh,
    %% Each hash takes 8 bytes. A refresh has the lost VMs here instead, or nothing if a caller asked for it.
    hashes :: binary(),
    %% For a delete or a clear, the vector that its origin had.
    seen :: cuckoo_filter_vector:vector(),
    %% When the write was made. In a message or a file this counts from the moment of sending, and so is 0 or less.
    time :: integer()
}).

%% A caller's write, or the claim of a peer.
-record(call, {
    from :: {peer, pid(), Claim :: pos_integer()} | term(),
    function :: add | add_new | delete | clear,
    hashes :: [cuckoo_filter:hash()],
    %% The member that decides an `add_new'. Other calls are always made here.
    home :: here | pid(),
    deadline :: integer()
}).

%% A donor's answer to a request for a copy. The copy is the donor's log followed by a snapshot.
-record(offer, {
    request :: pos_integer(),
    snapshot :: pos_integer(),
    log_size :: pos_integer(),
    size :: pos_integer(),
    %% How long ago the snapshot was taken.
    age :: integer()
}).

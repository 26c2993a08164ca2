%% The two messages that the protocol's parts look into. Times are milliseconds on this node's monotonic clock.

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
    deadline :: integer(),
    %% A delete or a clear for a caller on another node, who does not wait much longer than the deadline, and may then
    %% add the element again. So it is made by the deadline, or never.
    expires = false :: boolean()
}).

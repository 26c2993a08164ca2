%% What a member shows to its node's callers. It outlasts the member, as the filter does.
-record(view, {
    member :: pid(),
    timeout :: pos_integer(),
    %% The first origin of this filter. It stays the same for as long as the filter lives in this VM.
    born :: cuckoo_filter_vector:origin(),
    %% The time of the member's last tick, in milliseconds on the monotonic clock.
    ran :: integer(),
    is_ready = false :: boolean(),
    in_step = [] :: [pid()],
    %% Members that do not count for `ready' and `info', even if they are in step.
    uncounted = [] :: [pid()],
    out_of_step = [] :: [pid()],
    %% These three are as in `cuckoo_filter_readiness:standing()'.
    vouches_for = infinity :: pos_integer() | infinity,
    will_fill = false :: boolean(),
    repeats_adds = false :: boolean()
}).

%% Where a member stands with another. See `cuckoo_filter_cluster' for the fields that are sent.
-record(peer, {
    pid :: pid(),

    %% This member's catching up with the peer. It is `apart' if it does without the peer's copy.
    mine = due :: due | {greeting, pid()} | wanted | fetching | done | apart | mismatched | {resting, reference()},
    round = 0 :: non_neg_integer(),
    their_epoch = 0 :: non_neg_integer(),
    %% The last rest, and what it was for or was last logged.
    pause = 0 :: non_neg_integer(),
    trouble = none :: none | failed_fetch | mismatch,

    %% The peer's catching up with this member.
    theirs = ungreeted :: ungreeted | pending | done | given_up,
    their_round = 0 :: non_neg_integer(),
    epoch :: pos_integer(),
    fetches = true :: boolean(),
    is_skipped = false :: boolean(),
    debt :: integer() | none,
    is_new :: boolean(),
    has_left = false :: boolean()
}).

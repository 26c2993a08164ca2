%% What a member publishes for its node's writers. It outlasts the member, as the filter does.
-record(view, {
    member :: pid(),
    timeout :: pos_integer(),
    %% The monotonic time of this node's last write.
    stamp :: atomics:atomics_ref(),
    in_step = [] :: [pid()],
    %% Writes do not go to these, until they greet this member again.
    skipped = [] :: [pid()]
}).

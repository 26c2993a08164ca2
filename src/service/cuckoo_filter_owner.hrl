%% An owner's options, checked.
-record(owner, {
    name :: term(),
    path :: binary() | undefined,
    %% The owner opens them at its start, if it has a path.
    files :: cuckoo_filter_nif:files() | undefined,
    has_journal :: boolean(),
    save_interval :: timeout(),
    timing :: cuckoo_filter_nif:timing(),
    source :: cuckoo_filter:source() | undefined,
    load :: binary() | undefined,
    refresh_interval :: timeout(),
    waits :: boolean(),
    on_mismatch :: stop | keep | discard,
    on_stop :: keep | free,
    cluster :: false | united | sourced,
    cluster_timeout :: pos_integer(),
    %% A digest of all the options, which is the same after a restart.
    id :: non_neg_integer(),
    %% All the options, including those for the filter itself.
    options :: map()
}).

%% An owner's options, checked.
-record(owner, {
    name :: term(),
    path :: binary() | undefined,
    save_interval :: timeout(),
    timing :: cuckoo_filter_nif:timing(),
    source :: cuckoo_filter:source() | undefined,
    on_mismatch :: stop | keep | discard,
    on_stop :: keep | free,
    cluster = false :: false | united | sourced,
    %% For a cluster: a module that is told of each save, and adds to the status event.
    extension = none :: module() | none,
    %% A digest of all of them. A restart has the same.
    id :: non_neg_integer(),
    %% All of them, for the filter's own.
    options :: map()
}).

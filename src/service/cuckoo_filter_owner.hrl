%% An owner's options, checked.
-record(owner, {
    name :: term(),
    path :: binary() | undefined,
    save_interval :: timeout(),
    expiry :: cuckoo_filter_expiry:expiry(),
    source :: cuckoo_filter:source() | undefined,
    on_mismatch :: stop | keep | discard,
    on_stop :: keep | free,
    cluster = false :: false | united | sourced,
    %% All of them, for the filter's own.
    options :: map()
}).

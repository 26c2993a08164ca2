%% A filter. Callers may match on `fingerprint_size'; the other fields are private.
-record(cuckoo_filter, {
    ref :: reference() | undefined,
    hashing :: builtin | custom | by_name | {legacy, tuple()},
    hash_function :: cuckoo_filter:hash_function() | undefined,
    fingerprint_size :: pos_integer(),
    name :: term(),
    rate :: float() | undefined,
    is_rebuilt = false :: boolean(),
    fed :: atomics:atomics_ref() | undefined,
    cluster = false :: false | united | sourced,
    is_filled = true :: boolean(),
    is_stale = false :: boolean(),
    is_replaceable = false :: boolean()
}).

%% A filter. Callers may match on `fingerprint_size'; the other fields are private.
-record(cuckoo_filter, {
    ref :: reference(),
    hashing :: builtin | custom | {legacy, cuckoo_filter_legacy:hashing()},
    hash_function :: cuckoo_filter:hash_function() | undefined,
    fingerprint_size :: pos_integer(),
    name :: term(),
    rate :: float() | undefined,
    is_rebuilt = false :: boolean()
}).

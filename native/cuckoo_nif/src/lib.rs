//! The native half of the Erlang module `cuckoo_filter_nif`: it turns terms into hashes,
//! holds a [`cuckoo_core::Filter`] as a resource, and keeps calls short.
//!
//! A call on a normal scheduler runs under a budget. If that would not do, or a lock is
//! taken, the call changes nothing and says so with an atom. The Erlang side then waits,
//! or calls the twin that runs on a dirty scheduler.

mod batch;
mod calls;
mod element;
mod fault;
mod hashing;
mod lifecycle;
mod posix;
mod probes;
mod reaper;
mod schedule;
mod settings;
mod snapshots;
mod vm;

mod atoms {
    rustler::atoms! {
        ok, error, undefined, true_ = "true", false_ = "false",
        // Operations and their outcomes.
        contains, add, add_new, delete, force, count,
        already_exists, not_found, not_enough_space,
        // Why a call did nothing.
        slow, busy, heavy, full,
        // Snapshots.
        not_a_snapshot, invalid_data_size, corrupt, unsupported_version, incompatible, legacy_export,
        v1_0 = "1.0", v0_3 = "0.3", random, cuckoo_filter_fault,
    }
}

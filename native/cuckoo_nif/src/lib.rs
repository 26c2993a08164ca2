//! The native half of the Erlang module `cuckoo_filter_nif`: it turns terms into hashes,
//! holds a [`cuckoo_core::Filter`] as a resource, and keeps calls short.
//!
//! A call on a normal scheduler runs under a budget. If that would not do, the call starts
//! over on a dirty scheduler. If it would have to wait, or needs Erlang's help with a term,
//! it changes nothing and answers `{undone, Why}`.

mod batch;
mod calls;
mod element;
mod expiry;
mod files;
mod handover;
mod hashing;
mod lifecycle;
mod merge;
mod owner;
mod posix;
mod reaper;
mod replica;
mod schedule;
mod settings;
mod shared_files;
mod snapshots;
mod stop;
mod vm;

mod atoms {
    rustler::atoms! {
        ok, error, undefined, true_ = "true", false_ = "false",
        // Operations and their outcomes.
        contains, add, add_new, delete, force, count,
        already_exists, not_found, not_enough_space,
        // Why a call did nothing.
        undone, busy, done, cuckoo_filter_fault,
        // Snapshots.
        not_a_snapshot, invalid_data_size, corrupt, unsupported_version, incompatible, legacy_export,
        // Files.
        damaged_journal, journal_without_snapshot, in_use, impossible, nothing, own, foreign, begun,
        // Options.
        v1_0 = "1.0", v0_3 = "0.3", random,
    }
}

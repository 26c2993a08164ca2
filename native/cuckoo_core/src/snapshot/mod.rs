//! A filter and its changes as bytes. `docs/snapshot-format.md` specifies them.

mod header;
mod journal;
mod legacy;
mod pieces;
mod read;
mod record;
mod replay;
mod write;

use std::io;

pub use journal::{Changes, FirstSnapshot, Journal, OpenRecord};
pub(crate) use record::{End, MAGIC as JOURNAL_MAGIC};
pub(crate) use replay::Reader;
pub use write::Snapshot;

use crate::memory::OutOfMemory;

/// Why a snapshot was refused.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum Error {
    #[error("not a snapshot")]
    NotASnapshot,
    #[error("the snapshot is cut short or has bytes after its end")]
    WrongLength,
    #[error("the snapshot is damaged")]
    Corrupt,
    #[error("the journal is damaged after its first {good_len} bytes")]
    DamagedJournal { good_len: u64 },
    #[error("the snapshot is of a later format, version {0}")]
    UnsupportedVersion(u16),
    #[error("the snapshot is of a filter of another shape")]
    WrongShape,
    #[error("the snapshot is of a filter with another seed or hashing")]
    Incompatible,
    #[error("an export of the Hex package opens only in a legacy filter")]
    LegacyExport,
    #[error(transparent)]
    OutOfMemory(#[from] OutOfMemory),
    #[error(transparent)]
    Io(#[from] io::Error),
}

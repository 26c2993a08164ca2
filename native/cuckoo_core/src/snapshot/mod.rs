//! A filter and its changes as bytes. `docs/snapshot-format.md` specifies them.

mod file;
mod header;
mod journal;
mod journal_file;
mod ledger;
mod legacy;
mod owner;
mod pieces;
mod read;
mod record;
mod replay;
mod write;

use std::io;

pub use file::Destination;
pub use journal::{Changes, FirstSnapshot, Journal, OpenRecord};
pub use journal_file::checkpoints;
pub use ledger::{Found, Inspection, Stamp};
pub use owner::{Save, Saved};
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

//! Snapshots and journals in files: loading them, saving them, and what an owner does with its path.
//!
//! Whatever happens during a save, the path holds a whole snapshot, and no journal is left without one.

mod aside;
mod checkpoint;
mod disk;
mod journal;
mod load;
mod lock;
mod owner;
mod save;
mod stamp;
mod target;
mod temporary;

use std::io;

pub use checkpoint::Checkpoints;
pub use load::Loaded;
pub use owner::{Found, Inspection, Kind, Locking, OwnedFiles, Saved};
pub use save::Destination;
pub use stamp::{Stamp, last_checksums};
pub use target::resolve;

use crate::snapshot;

/// Why a file could not be loaded or saved.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum Error {
    #[error("an owner has locked the path")]
    PathInUse,
    #[error("there is a journal, but no snapshot")]
    JournalWithoutSnapshot,
    #[error(transparent)]
    Snapshot(#[from] snapshot::Error),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Snapshot(error.into())
    }
}

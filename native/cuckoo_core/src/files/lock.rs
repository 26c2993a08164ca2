//! `PATH.lock`, by which a path has one owner among all programs.
//!
//! The system releases a lock when its program ends. The file stays, because removing it would let
//! two owners lock two different files.

use std::fs::{self, File, Metadata, TryLockError};

use super::Error;
use super::target::Target;

pub(super) struct Lock(File);

impl Lock {
    /// An owner's lock.
    pub(super) fn exclusive(target: &Target) -> Result<Self, TryLockError> {
        let path = target.beside("lock");
        let file =
            (File::options().read(true).write(true).create(true).truncate(false).open(&path))
                // It may belong to another user.
                .or_else(|error| File::open(&path).map_err(|_| TryLockError::Error(error)))?;
        file.try_lock().map(|()| Self(file))
    }

    /// Keeps owners out during a save that is no owner's. It makes no file where no owner has been.
    pub(super) fn shared(target: &Target) -> Result<Option<Self>, Error> {
        let path = target.beside("lock");
        let Some(Ok(file)) = path.is_file().then(|| File::open(path)) else {
            return Ok(None);
        };
        match file.try_lock_shared() {
            Err(TryLockError::WouldBlock) => Err(Error::PathInUse),
            result => Ok(result.ok().map(|()| Self(file))),
        }
    }

    /// Whether it is still the file that others would lock. That may have been deleted.
    pub(super) fn guards(&self, target: &Target) -> bool {
        match (self.0.metadata(), fs::metadata(target.beside("lock"))) {
            (Ok(held), Ok(present)) => identity(&held) == identity(&present),
            _ => false,
        }
    }
}

#[cfg(unix)]
fn identity(file: &Metadata) -> impl Eq {
    use std::os::unix::fs::MetadataExt;
    (file.dev(), file.ino())
}

#[cfg(not(unix))]
fn identity(file: &Metadata) -> impl Eq {
    file.modified().ok()
}

//! A save that is no owner's.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::lock::Lock;
use super::target::Target;
use super::temporary::Temporary;
use super::{Error, disk, journal};
use crate::filter::Turn;

/// The sole right in this program to save to a file. Saves take turns, or an older snapshot could
/// be renamed over a newer one whose save has already returned.
pub struct Destination(Target);

fn claimed() -> MutexGuard<'static, BTreeSet<PathBuf>> {
    static CLAIMED: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    CLAIMED.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Destination {
    /// `None` while another save has the file.
    pub fn claim(path: &Path) -> io::Result<Option<Self>> {
        let target = Target::for_saving(path)?;
        let is_free = claimed().insert(target.path.clone());
        Ok(is_free.then(|| Self(target)))
    }

    /// Writes a snapshot to a temporary file beside the path, syncs it and renames it. The
    /// turn ends before the sync.
    pub fn save(self, turn: Turn) -> Result<(), Error> {
        let target = &self.0;
        // The lock is not kept while it writes, so that an owner's start never waits long.
        Lock::shared(target)?;
        let temporary = Temporary::beside(target)?;
        turn.snapshot().write_to(&temporary.file)?;
        disk::sync(&temporary.file)?;
        let _lock = Lock::shared(target)?;
        temporary.rename_to(target)?;
        target.sync_folder()?;
        if journal::starts_as_one(target) {
            journal::retire(target)?;
        }
        Ok(())
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        claimed().remove(&self.0.path);
    }
}

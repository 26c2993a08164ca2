//! An owner's files as a resource. It outlasts a crash of the owner, so that the next one knows which
//! files are its own. The path's lock does not: that is released when no living process holds the resource.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst, fence};
use std::sync::{Mutex, MutexGuard, TryLockError};

use cuckoo_core::files::OwnedFiles;

use crate::stop::{Answer, Stop};

pub(crate) struct SharedFiles {
    files: Mutex<OwnedFiles>,
    holders: AtomicUsize,
}

impl SharedFiles {
    pub(crate) fn new(files: OwnedFiles) -> Self {
        Self { files: Mutex::new(files), holders: AtomicUsize::new(0) }
    }

    /// The files are busy while the last call of a killed owner runs on. It keeps the lock for that long.
    /// A call that gets here only after its owner's death does nothing, since the lock may be gone.
    pub(crate) fn with<'a>(&self, work: impl FnOnce(&mut OwnedFiles) -> Answer<'a>) -> Answer<'a> {
        let held = self.try_take().filter(|_| self.holders.load(SeqCst) > 0);
        let answer = held.map_or(Err(Stop::Busy), |mut files| work(&mut files));
        self.unlock_unless_held();
        answer
    }

    pub(crate) fn add_holder(&self) {
        self.holders.fetch_add(1, SeqCst);
    }

    pub(crate) fn remove_holder(&self) {
        self.holders.fetch_sub(1, SeqCst);
        self.unlock_unless_held();
    }

    /// If a call has the files, that call comes here after it has let go of them. The fence makes sure
    /// that it then sees the count, or else this sees that the files are free.
    fn unlock_unless_held(&self) {
        fence(SeqCst);
        if self.holders.load(SeqCst) == 0
            && let Some(mut files) = self.try_take()
            && self.holders.load(SeqCst) == 0
        {
            files.unlock();
        }
    }

    fn try_take(&self) -> Option<MutexGuard<'_, OwnedFiles>> {
        match self.files.try_lock() {
            Ok(files) => Some(files),
            Err(TryLockError::Poisoned(files)) => Some(files.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }
}

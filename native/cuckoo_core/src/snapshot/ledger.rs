//! Which files are as this program left them, so that an owner can tell when something else
//! writes its path.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{BuildHasher, Hash};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use xxhash_rust::xxh3::Xxh3DefaultBuilder;

/// Past this many paths without an owner, one of them is forgotten, and its file then counts as foreign.
const MOST_UNWATCHED: usize = 1 << 16;

/// A digest of a file's length, time and last bytes, which in a snapshot are its checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(pub u64);

/// What is at a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    /// No file.
    Nothing,
    /// The file that this program last saved or adopted there.
    Own,
    /// Any other.
    Foreign(Stamp),
}

impl Stamp {
    pub(super) fn of(path: &Path) -> Option<Self> {
        let metadata = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
        let last_bytes = || -> io::Result<[u8; 8]> {
            let (mut file, mut bytes) = (File::open(path)?, [0; 8]);
            file.seek(SeekFrom::End(-8))?;
            file.read_exact(&mut bytes).map(|()| bytes)
        };
        Some(Self(digest((metadata.len(), metadata.modified().ok(), last_bytes().ok()))))
    }
}

fn digest(value: impl Hash) -> u64 {
    Xxh3DefaultBuilder.hash_one(value)
}

/// A file as this program left it, and the revision of the filter in it.
type Entry = (Option<Stamp>, u64);

/// Paths go by their digests.
struct Ledger {
    /// The paths that have an owner. They are never forgotten.
    watched: BTreeMap<u64, Option<Entry>>,
    /// The other paths, one of which an owner may start on later.
    others: BTreeMap<u64, Entry>,
}

impl Ledger {
    fn lock() -> MutexGuard<'static, Self> {
        static LEDGER: Mutex<Ledger> =
            Mutex::new(Ledger { watched: BTreeMap::new(), others: BTreeMap::new() });
        LEDGER.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn enter(&mut self, path: u64, entry: Entry) {
        if let Some(watched) = self.watched.get_mut(&path) {
            *watched = Some(entry);
            return;
        }
        if self.others.len() == MOST_UNWATCHED && !self.others.contains_key(&path) {
            self.others.pop_first();
        }
        self.others.insert(path, entry);
    }
}

pub(super) fn enter(path: &Path, stamp: Option<Stamp>, revision: u64) {
    Ledger::lock().enter(digest(path), (stamp, revision));
}

/// Keeps the path's entry until [`release`], and returns it.
pub(super) fn watch(path: &Path) -> Option<Entry> {
    let Ledger { watched, others } = &mut *Ledger::lock();
    *watched.entry(digest(path)).or_insert_with_key(|path| others.remove(path))
}

pub(super) fn release(path: &Path) {
    let mut ledger = Ledger::lock();
    if let Some(Some(entry)) = ledger.watched.remove(&digest(path)) {
        ledger.enter(digest(path), entry);
    }
}

pub(super) fn inspect(path: &Path) -> (Found, Option<u64>) {
    let (own, revision) = watch(path).unzip();
    let found = match Stamp::of(path) {
        None => Found::Nothing,
        stamp if Some(stamp) == own => Found::Own,
        Some(stamp) => Found::Foreign(stamp),
    };
    (found, revision)
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::path::PathBuf;

    use super::*;

    #[test]
    fn other_paths_are_bounded_and_never_push_out_a_watched_one() {
        let path = |n: usize| PathBuf::from(n.to_string());
        (0..20).for_each(|n| enter(&path(n), None, n as u64));
        (0..20).for_each(|n| _ = inspect(&path(n)));
        (20..4 * MOST_UNWATCHED).for_each(|n| enter(&path(n), None, 0));
        assert!((0..20).all(|n| inspect(&path(n)).1 == Some(n as u64)));
        (0..20).for_each(|n| release(&path(n)));
        let ledger = Ledger::lock();
        assert_eq!((ledger.watched.len(), ledger.others.len()), (0, MOST_UNWATCHED));
    }
}

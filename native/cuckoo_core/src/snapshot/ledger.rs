//! Which files are as this program left them, so that an owner can tell when something else
//! writes its path.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{BuildHasher, Hash};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use xxhash_rust::xxh3::Xxh3DefaultBuilder;

use super::{Journal, journal_file};

/// Past this many paths without an owner, one of them is forgotten, and its file then counts as foreign.
const MOST_UNWATCHED: usize = 1 << 16;

/// A digest of a file's length, time and last bytes, which in ours are a checksum.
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

/// What an owner needs to know of its files before a save.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inspection {
    /// What is at the snapshot's path.
    pub found: Found,
    /// That of the filter which this program last saved or adopted there, unless the journal has
    /// changed since.
    pub revision: Option<u64>,
    /// Whether there is a journal beside the snapshot.
    pub has_journal: bool,
}

impl Stamp {
    pub(super) fn of(path: &Path) -> Option<Self> {
        let metadata = fs::metadata(path).ok().filter(fs::Metadata::is_file)?;
        Some(Self(digest((metadata.len(), metadata.modified().ok(), checksum_of(path).ok()))))
    }
}

/// The last 8 bytes of a file.
pub(super) fn checksum_of(path: &Path) -> io::Result<u64> {
    let (mut file, mut bytes) = (File::open(path)?, [0; 8]);
    file.seek(SeekFrom::End(-8))?;
    file.read_exact(&mut bytes).map(|()| u64::from_le_bytes(bytes))
}

fn digest(value: impl Hash) -> u64 {
    Xxh3DefaultBuilder.hash_one(value)
}

/// A snapshot and its journal as this program left them, and the revision of the filter in them.
#[derive(Clone)]
struct Entry {
    snapshot: Option<Stamp>,
    journal_file: Option<Stamp>,
    revision: Option<u64>,
    journal: Option<Box<Journal>>,
}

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

/// `journal` is given if records may follow.
pub(super) fn enter(
    path: &Path,
    snapshot: Option<Stamp>,
    revision: Option<u64>,
    journal: Option<Journal>,
) {
    let journal_file = Stamp::of(&journal_file::beside(path));
    let entry = Entry { snapshot, journal_file, revision, journal: journal.map(Box::new) };
    Ledger::lock().enter(digest(path), entry);
}

/// Keeps the path's entry until [`release`], and returns it.
fn watch(path: &Path) -> Option<Entry> {
    let Ledger { watched, others } = &mut *Ledger::lock();
    watched.entry(digest(path)).or_insert_with_key(|path| others.remove(path)).clone()
}

pub(super) fn release(path: &Path) {
    let mut ledger = Ledger::lock();
    if let Some(Some(entry)) = ledger.watched.remove(&digest(path)) {
        ledger.enter(digest(path), entry);
    }
}

pub(super) fn inspect(path: &Path) -> Inspection {
    let (found, entry) = compare(path);
    let revision = entry.and_then(|entry| entry.revision);
    Inspection { found, revision, has_journal: journal_file::exists(path) }
}

/// The journal and the stamp of its snapshot, if both files are as this program left them.
pub(super) fn journal(path: &Path) -> Option<(Journal, Stamp)> {
    match compare(path) {
        (Found::Own, Some(entry)) => Some((*entry.journal?, entry.snapshot?)),
        _ => None,
    }
}

/// What is at the path, and its entry unless the journal has changed.
fn compare(path: &Path) -> (Found, Option<Entry>) {
    let entry = watch(path);
    let found = match Stamp::of(path) {
        None => Found::Nothing,
        stamp if entry.as_ref().is_some_and(|entry| entry.snapshot == stamp) => Found::Own,
        Some(stamp) => Found::Foreign(stamp),
    };
    (found, entry.filter(|entry| entry.journal_file == Stamp::of(&journal_file::beside(path))))
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::path::PathBuf;

    use super::*;

    #[test]
    fn other_paths_are_bounded_and_never_push_out_a_watched_one() {
        let path = |n: usize| PathBuf::from(n.to_string());
        (0..20).for_each(|n| enter(&path(n), None, Some(n as u64), None));
        (0..20).for_each(|n| _ = inspect(&path(n)));
        (20..4 * MOST_UNWATCHED).for_each(|n| enter(&path(n), None, None, None));
        assert!((0..20).all(|n| inspect(&path(n)).revision == Some(n as u64)));
        (0..20).for_each(|n| release(&path(n)));
        let ledger = Ledger::lock();
        assert_eq!((ledger.watched.len(), ledger.others.len()), (0, MOST_UNWATCHED));
    }
}

//! Which files are as this program left them, so that an owner can tell when something else
//! writes its path.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{BuildHasher, Hash};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use xxhash_rust::xxh3::Xxh3DefaultBuilder;

/// Past this many paths an arbitrary one is forgotten, and its file then counts as foreign.
const MOST_PATHS: usize = 1 << 16;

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

/// By the digest of a path: its file, and the revision of the filter in that.
fn entries() -> MutexGuard<'static, BTreeMap<u64, (Option<Stamp>, u64)>> {
    static ENTRIES: Mutex<BTreeMap<u64, (Option<Stamp>, u64)>> = Mutex::new(BTreeMap::new());
    ENTRIES.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn enter(path: &Path, stamp: Option<Stamp>, revision: u64) {
    let mut entries = entries();
    if entries.len() == MOST_PATHS {
        entries.pop_first();
    }
    entries.insert(digest(path), (stamp, revision));
}

pub(super) fn inspect(path: &Path) -> (Found, Option<u64>) {
    let (own, revision) = entries().get(&digest(path)).copied().unzip();
    let found = match Stamp::of(path) {
        None => Found::Nothing,
        stamp if Some(stamp) == own => Found::Own,
        Some(stamp) => Found::Foreign(stamp),
    };
    (found, revision)
}

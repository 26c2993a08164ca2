//! Telling whether a file has changed.

use std::fs::{self, File};
use std::hash::BuildHasher;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use xxhash_rust::xxh3::Xxh3DefaultBuilder;

use super::target::Target;

/// A digest of a file's length, time and last bytes, which in ours are a checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(pub u64);

impl Stamp {
    /// `None` if there is no file, or it is empty.
    pub(super) fn of(path: &Path) -> Option<Self> {
        let file = fs::metadata(path).ok().filter(|file| file.is_file() && file.len() > 0)?;
        Some(Self(Xxh3DefaultBuilder.hash_one((
            file.len(),
            file.modified().ok(),
            last_checksum(path),
        ))))
    }
}

/// The last 8 bytes of a file.
pub(super) fn last_checksum(path: &Path) -> Option<u64> {
    let read = || -> io::Result<u64> {
        let (mut file, mut bytes) = (File::open(path)?, [0; 8]);
        file.seek(SeekFrom::End(-8))?;
        file.read_exact(&mut bytes).map(|()| u64::from_le_bytes(bytes))
    };
    // Opening a named pipe could block for good.
    path.is_file().then(read)?.ok()
}

/// The checksums at the ends of a snapshot and of its journal. They stay the same when the files are copied.
pub fn last_checksums(path: &Path) -> io::Result<[Option<u64>; 2]> {
    let target = Target::of(path)?;
    Ok([last_checksum(&target.path), last_checksum(&target.journal())])
}

//! What a member of a cluster stores with each save, to say which writes that has. A record of the
//! journal holds its own checkpoint, and a snapshot's is in `PATH.cluster`.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use super::stamp::last_checksum;
use super::target::Target;
use super::{Error, disk, journal};
use crate::snapshot::Reader;

/// A checkpoint waits here while the earlier snapshot still needs its own.
const WAITING: &str = "cluster.new";
pub(super) const SETTLED: &str = "cluster";

/// The checkpoints at a path.
pub struct Checkpoints {
    /// Those of the last records, the newest first.
    pub of_records: VecDeque<Vec<u8>>,
    /// The snapshot's. After a kill there may be two, of which the first may be cut short.
    pub of_snapshot: Vec<Vec<u8>>,
}

impl Checkpoints {
    /// It keeps those of the last records until they have `enough` bytes.
    pub fn read(path: &Path, enough: usize) -> Result<Self, Error> {
        let target = Target::of(path)?;
        let checksum = last_checksum(&target.path).ok_or(io::Error::from(ErrorKind::NotFound))?;
        let mut journal = Reader::new(journal::open(&target)?, checksum);
        let (mut of_records, mut bytes) = (VecDeque::new(), 0);
        // A checkpoint also counts with the room that it takes here, as it may be empty.
        let weight = |checkpoint: &[u8]| size_of::<Vec<u8>>() + checkpoint.len();
        while let Some(record) = journal.next()? {
            while bytes >= enough
                && let Some::<Vec<u8>>(oldest) = of_records.pop_back()
            {
                bytes -= weight(&oldest);
            }
            bytes += weight(record.checkpoint);
            of_records.push_front(record.checkpoint.to_vec());
        }
        let read = |extension| {
            let (mut file, mut checkpoint) =
                (open(target.beside(extension), checksum)?, Vec::new());
            file.read_to_end(&mut checkpoint).ok().map(|_| checkpoint)
        };
        Ok(Self {
            of_records,
            of_snapshot: [WAITING, SETTLED].into_iter().filter_map(read).collect(),
        })
    }
}

/// The file after its first field, if it belongs to the snapshot with this checksum.
fn open(path: PathBuf, checksum: u64) -> Option<File> {
    let (mut file, mut start) = (path.is_file().then(|| File::open(path))?.ok()?, [0; 8]);
    file.read_exact(&mut start).ok().filter(|()| start == checksum.to_le_bytes()).map(|()| file)
}

/// Call this before the snapshot with this checksum takes its place, and [`settle`] after that.
pub(super) fn write(target: &Target, checksum: u64, checkpoint: &[u8]) -> io::Result<()> {
    settle(target);
    let path = target.beside(WAITING);
    let _ = fs::remove_file(&path);
    let write = |mut file: File| {
        file.write_all(&checksum.to_le_bytes())?;
        file.write_all(checkpoint)?;
        disk::sync(&file)
    };
    write(target.create(&path)?).inspect_err(|_| drop(fs::remove_file(&path)))
}

/// Renames a waiting checkpoint that belongs to the snapshot. A kill may have left it so.
pub(super) fn settle(target: &Target) {
    if last_checksum(&target.path)
        .and_then(|checksum| open(target.beside(WAITING), checksum))
        .is_some()
    {
        let _ = fs::rename(target.beside(WAITING), target.beside(SETTLED));
    }
}

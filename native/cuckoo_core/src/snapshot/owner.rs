//! What an owner does with its path: it adopts the files there, and saves to them again and again.
//!
//! A save has two steps. The first marks the moment, and writes the snapshot or the changes. The
//! second adds a *checkpoint* and makes the save count. In between, a member of a cluster works out its
//! checkpoint from the filter's label, so no kill can leave one without the other.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::file::{Destination, Temporary};
use super::journal_file::{self, BUFFER_LEN};
use super::ledger::{self, Found, Inspection, Stamp, checksum_of};
use super::{Error, Journal, OpenRecord};
use crate::filter::{Filter, Turn};

/// A save between its two steps. Dropping it leaves the earlier save as it was.
pub struct Save {
    /// The filter's [label](Filter::label) at the moment of the save.
    pub label: Vec<u8>,
    revision: u64,
    written: Written,
}

enum Written {
    Snapshot { temporary: Temporary, checksum: u64, len: u64, journal: Option<Journal> },
    Record { record: Box<OpenRecord<BufWriter<File>>>, earlier_len: u64, snapshot: Stamp },
}

impl Save {
    /// Whether it is a whole snapshot, and not a record of the journal.
    pub fn is_whole(&self) -> bool {
        matches!(self.written, Written::Snapshot { .. })
    }
}

/// What a save has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Saved {
    /// How many it has written.
    pub bytes: u64,
    /// Whether it was a whole snapshot.
    pub is_whole: bool,
    /// Whether it found a foreign file, and has kept that as `PATH.replaced`.
    pub was_foreign: bool,
}

fn parked() -> MutexGuard<'static, BTreeMap<PathBuf, Save>> {
    static PARKED: Mutex<BTreeMap<PathBuf, Save>> = Mutex::new(BTreeMap::new());
    PARKED.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Destination {
    /// What is at the path. The library remembers what it has left there until [`Self::release`],
    /// however many other files are saved.
    pub fn inspect(&self) -> Inspection {
        ledger::inspect(&self.path)
    }

    /// Says that the path's owner has stopped.
    pub fn release(self) {
        drop(self.unpark());
        ledger::release(&self.path);
    }

    /// As [`Filter::load`], and from now on the files count as this program's own.
    pub fn adopt(self, keeps_journal: bool) -> Result<Filter, Error> {
        let stamp = Stamp::of(&self.path);
        let (filter, end) = Filter::load_to_end(&self.path)?;
        // If the files are not surely on the disk, the next save must write them again.
        let is_durable = !keeps_journal || self.sync_files(end.len > 0).is_ok();
        let journal = (keeps_journal && is_durable).then(|| Journal::resume(end, &filter));
        ledger::enter(&self.path, stamp, is_durable.then(|| filter.revision()), journal);
        Ok(filter)
    }

    /// They may have only just been copied here, or their writer may have been killed before its sync.
    fn sync_files(&self, has_records: bool) -> io::Result<()> {
        self.sync_folder();
        // Windows syncs only a file that is open for writing.
        let sync =
            |path: &Path| File::options().read(true).write(cfg!(windows)).open(path)?.sync_data();
        sync(&self.path)?;
        if has_records { sync(&journal_file::beside(&self.path)) } else { Ok(()) }
    }

    /// The first step of a save. It writes only the changes if the owner `keeps_journal` and the
    /// journal can go on. The turn ends before any sync.
    pub fn begin_save(&self, mut turn: Turn, keeps_journal: bool) -> Result<Save, Error> {
        drop(self.unpark());
        let revision = turn.filter.revision();
        if keeps_journal
            && let Some((journal, snapshot)) = ledger::journal(&self.path)
            && let Some(changes) = turn.changes(journal)
        {
            drop(turn);
            let file =
                BufWriter::with_capacity(BUFFER_LEN, journal_file::open_at(self, journal.end)?);
            let (label, record) = (changes.label.clone(), Box::new(changes.write_to(file)?));
            let written = Written::Record { record, earlier_len: journal.end.len, snapshot };
            return Ok(Save { label, revision, written });
        }
        let temporary = self.create_temporary()?;
        let (label, checksum, journal) = if keeps_journal {
            let first = turn.begin_journal();
            let (label, journal) = (first.snapshot.label.clone(), first.write_to(&temporary.file)?);
            (label, journal.end.snapshot, Some(journal))
        } else {
            let snapshot = turn.snapshot();
            (snapshot.label.clone(), snapshot.write_to(&temporary.file)?, None)
        };
        temporary.file.sync_all()?;
        let len = temporary.file.metadata()?.len();
        Ok(Save {
            label,
            revision,
            written: Written::Snapshot { temporary, checksum, len, journal },
        })
    }

    /// Keeps a save for a later claim of the path. Any other save there drops it.
    pub fn park(self, save: Save) {
        parked().insert(self.path.clone(), save);
    }

    /// The save that was parked, if it is still there.
    pub fn unpark(&self) -> Option<Save> {
        parked().remove(&self.path)
    }

    /// The second step. A snapshot's checkpoint goes to `PATH.cluster`, unless it is empty.
    pub fn finish_save(self, save: Save, checkpoint: &[u8]) -> Result<Saved, Error> {
        match save.written {
            Written::Record { mut record, earlier_len, snapshot } => {
                let journal = record.seal(checkpoint)?;
                record.writer.out.get_ref().sync_data()?;
                // The file's time is not final until it is closed.
                drop(record);
                ledger::enter(&self.path, Some(snapshot), Some(save.revision), Some(journal));
                let path = journal_file::beside(&self.path);
                if !fs::metadata(path).is_ok_and(|file| file.len() == journal.end.len) {
                    // Someone has removed the journal while it was open.
                    ledger::enter(&self.path, Some(snapshot), None, None);
                    return Err(io::Error::from(ErrorKind::NotFound).into());
                }
                Ok(Saved {
                    bytes: journal.end.len - earlier_len,
                    is_whole: false,
                    was_foreign: false,
                })
            }
            Written::Snapshot { temporary, checksum, len, journal } => {
                let has_checkpoint = match (!checkpoint.is_empty())
                    .then(|| self.write_checkpoint(checksum, checkpoint))
                {
                    // Without its checkpoint a snapshot loses no element, but it may undo deletes that
                    // are safe in the journal.
                    Some(Err(error)) if journal.is_some() => return Err(error.into()),
                    written => matches!(written, Some(Ok(()))),
                };
                let was_foreign = self.spare_foreign_files()?;
                self.replace_with(temporary, save.revision, journal)?;
                self.settle_checkpoint();
                let bytes = len + if has_checkpoint { 8 + checkpoint.len() as u64 } else { 0 };
                Ok(Saved { bytes, is_whole: true, was_foreign })
            }
        }
    }

    /// The checkpoint waits in `PATH.cluster.new` while the earlier snapshot still needs its own.
    fn write_checkpoint(&self, checksum: u64, checkpoint: &[u8]) -> io::Result<()> {
        self.settle_checkpoint();
        let path = self.path.with_added_extension("cluster.new");
        let _ = fs::remove_file(&path);
        let mut file = self.create_beside(&path)?;
        file.write_all(&checksum.to_le_bytes())?;
        file.write_all(checkpoint)?;
        file.sync_all()
    }

    /// Renames a waiting checkpoint that belongs to the snapshot. A kill may have left it so.
    fn settle_checkpoint(&self) {
        let (new, mut start) = (self.path.with_added_extension("cluster.new"), [0; 8]);
        if new.is_file()
            && File::open(&new).and_then(|mut file| file.read_exact(&mut start)).is_ok()
            && checksum_of(&self.path).is_ok_and(|checksum| checksum.to_le_bytes() == start)
        {
            let _ = fs::rename(new, self.path.with_added_extension("cluster"));
        }
    }

    /// Keeps a foreign snapshot as `PATH.replaced`, with its journal. Says whether there was one.
    fn spare_foreign_files(&self) -> io::Result<bool> {
        let Inspection { found: Found::Foreign(_), has_journal, .. } = self.inspect() else {
            return Ok(false);
        };
        let aside = self.path.with_added_extension("replaced");
        journal_file::remove(&aside, false)?;
        keep_as(&self.path, &aside)?;
        if has_journal {
            keep_as(&journal_file::beside(&self.path), &journal_file::beside(&aside))?;
        }
        Ok(true)
    }
}

/// With a link, the path is never without a file.
fn keep_as(path: &Path, aside: &Path) -> io::Result<()> {
    let _ = fs::remove_file(aside);
    fs::hard_link(path, aside).or_else(|_| fs::rename(path, aside))
}

//! What an owner does with its path: it locks it, adopts the files there, and saves to them again and again.
//!
//! A save has two steps. The first marks the moment, and writes the snapshot or the changes. The
//! second adds a *checkpoint* and makes the save count. In between, a member of a cluster works out its
//! checkpoint from the filter's label, so no kill can leave one without the other.

use std::fs::{self, File, TryLockError};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};

use super::lock::Lock;
use super::stamp::Stamp;
use super::target::Target;
use super::temporary::Temporary;
use super::{Error, Loaded, aside, checkpoint, disk, journal};
use crate::filter::Turn;
use crate::snapshot::{Changes, Journal, OpenRecord};

/// The files at an owner's path, and what it knows of them.
pub struct OwnedFiles {
    given: PathBuf,
    /// Where the path led at the last [`Self::lock`].
    target: Target,
    lock: Option<Lock>,
    /// The files as it last left or adopted them. Any others are *foreign*.
    stamps: Stamps,
    /// That of the filter in those files, if they are sure to be on the disk.
    revision: Option<u64>,
    /// It is there while records may follow.
    journal: Option<Journal>,
    begun: Option<Begun>,
    replaced: Option<PathBuf>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Stamps {
    snapshot: Option<Stamp>,
    journal: Option<Stamp>,
}

impl Stamps {
    fn at(target: &Target) -> Self {
        Self { snapshot: Stamp::of(&target.path), journal: Stamp::of(&target.journal()) }
    }

    fn has_other_than(self, own: Self) -> bool {
        let is_other = |found: Option<Stamp>, own| found.is_some() && found != own;
        is_other(self.snapshot, own.snapshot) || is_other(self.journal, own.journal)
    }
}

/// A save between its two steps. Dropping it leaves the earlier save as it was.
struct Begun {
    revision: u64,
    written: Written,
}

enum Written {
    Snapshot { temporary: Temporary, checksum: u64, len: u64, journal: Option<Journal> },
    Record { record: Box<OpenRecord<BufWriter<File>>>, earlier_len: u64 },
}

/// The result of [`OwnedFiles::lock`].
#[derive(Debug)]
pub enum Locking {
    /// No other owner can have the path.
    Held,
    /// Another owner has it.
    InUse,
    /// No lock can be made there.
    Impossible(io::Error),
}

/// What a save is to write. Where no record can tell the changes, it writes a snapshot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A snapshot that no journal follows.
    Snapshot,
    /// A snapshot that begins a new journal.
    FirstSnapshot,
    /// A record, unless that would make the journal too long.
    Record,
    /// A record, however long the journal is.
    LastRecord,
}

/// What is at the snapshot's path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Found {
    /// No file.
    Nothing,
    /// The file that the owner last saved or adopted.
    Own,
    /// Any other.
    Foreign(Stamp),
}

/// What an owner needs to know of its files before a save.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inspection {
    /// What is at the snapshot's path.
    pub found: Found,
    /// That of the filter which the owner last saved or adopted, unless the journal has changed since.
    pub revision: Option<u64>,
    /// Whether there is a journal beside the snapshot.
    pub has_journal: bool,
}

/// What a save has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Saved {
    /// How many it has written.
    pub bytes: u64,
    /// Whether it was a whole snapshot.
    pub is_whole: bool,
}

impl OwnedFiles {
    /// It touches no file. Call [`Self::lock`] next.
    pub fn new(path: &Path) -> Self {
        Self {
            given: path.into(),
            target: Target { path: path.into() },
            lock: None,
            stamps: Stamps::default(),
            revision: None,
            journal: None,
            begun: None,
            replaced: None,
        }
    }

    /// Creates the folder and takes the lock, unless it has both. Call it before each save, since
    /// either may have been deleted, and a link may lead elsewhere by now.
    pub fn lock(&mut self) -> io::Result<Locking> {
        self.target = Target::for_saving(&self.given)?;
        if self.lock.as_ref().is_some_and(|lock| lock.guards(&self.target)) {
            return Ok(Locking::Held);
        }
        self.unlock();
        disk::create_folder(self.target.folder())?;
        match Lock::exclusive(&self.target) {
            Ok(lock) => self.lock = Some(lock),
            Err(TryLockError::WouldBlock) => return Ok(Locking::InUse),
            Err(TryLockError::Error(error)) => return Ok(Locking::Impossible(error)),
        }
        Ok(Locking::Held)
    }

    /// Lets another owner have the path. It still knows its files.
    pub fn unlock(&mut self) {
        self.lock = None;
    }

    /// What is at the path.
    pub fn inspect(&self) -> Inspection {
        let now = Stamps::at(&self.target);
        let found = match now.snapshot {
            None => Found::Nothing,
            own if own == self.stamps.snapshot => Found::Own,
            Some(other) => Found::Foreign(other),
        };
        let revision = self.revision.filter(|_| now.journal == self.stamps.journal);
        Inspection { found, revision, has_journal: self.target.journal().is_file() }
    }

    /// Loads the files, which count as its own from now on.
    pub fn adopt(&mut self, keeps_journal: bool) -> Result<Loaded, Error> {
        let stamps = Stamps::at(&self.target);
        let loaded = Loaded::read(&self.target.path)?;
        // If the files are not surely on the disk, the next save must write them again.
        let is_durable = self.sync_files(loaded.end.len > 0).is_ok();
        self.stamps = stamps;
        self.revision = is_durable.then(|| loaded.filter.revision());
        self.journal =
            (keeps_journal && is_durable).then(|| Journal::resume(loaded.end, &loaded.filter));
        Ok(loaded)
    }

    /// They may have only just been copied here, or their writer may have been killed before its sync.
    fn sync_files(&self, has_records: bool) -> io::Result<()> {
        self.target.sync_folder()?;
        disk::sync_existing(&self.target.path)?;
        if has_records { disk::sync_existing(&self.target.journal()) } else { Ok(()) }
    }

    /// Moves the files to `PATH.discarded-TIME`, and returns that.
    pub fn discard(&mut self) -> io::Result<PathBuf> {
        (self.stamps, self.revision, self.journal) = Default::default();
        let aside = aside::keep(&self.target, "discarded")?;
        journal::retire(&self.target)?;
        fs::remove_file(&self.target.path).map(|()| aside)
    }

    /// The first step of a save. Returns the filter's label at the moment of the save, and whether the save
    /// is a whole snapshot. The turn ends before any sync.
    pub fn begin_save(&mut self, mut turn: Turn, kind: Kind) -> Result<(Vec<u8>, bool), Error> {
        self.begun = None;
        let revision = turn.filter.revision();
        let (label, written) = if matches!(kind, Kind::Record | Kind::LastRecord)
            && let Some(journal) = self.journal
            && Stamps::at(&self.target) == self.stamps
            && let Some(changes) = turn.changes(journal, kind == Kind::LastRecord)
        {
            drop(turn);
            (changes.label.clone(), self.write_record(changes, journal.end.len)?)
        } else {
            self.write_snapshot(turn, kind != Kind::Snapshot)?
        };
        let is_whole = matches!(written, Written::Snapshot { .. });
        self.begun = Some(Begun { revision, written });
        Ok((label, is_whole))
    }

    fn write_record(&mut self, changes: Changes, earlier_len: u64) -> io::Result<Written> {
        self.change_journal(earlier_len, |target| {
            let mut record = Box::new(changes.write_to(journal::append_at(target, earlier_len)?)?);
            // Dropping the record must write nothing, because another owner may have the path by then.
            record.out().flush()?;
            Ok(Written::Record { record, earlier_len })
        })
    }

    /// Whatever becomes of the work, the journal stays its own, and has no record that failed.
    fn change_journal<T>(
        &mut self,
        earlier_len: u64,
        work: impl FnOnce(&Target) -> io::Result<T>,
    ) -> io::Result<T> {
        let result = work(&self.target);
        if result.is_err() {
            let _ = journal::cut_to(&self.target, earlier_len);
            (self.revision, self.journal) = (None, None);
        }
        self.stamps.journal = Stamp::of(&self.target.journal());
        result
    }

    fn write_snapshot(&self, turn: Turn, keeps_journal: bool) -> Result<(Vec<u8>, Written), Error> {
        let temporary = Temporary::beside(&self.target)?;
        let (label, checksum, journal) = if keeps_journal {
            let first = turn.begin_journal();
            let (label, journal) = (first.snapshot.label.clone(), first.write_to(&temporary.file)?);
            (label, journal.end.snapshot, Some(journal))
        } else {
            let snapshot = turn.snapshot();
            (snapshot.label.clone(), snapshot.write_to(&temporary.file)?, None)
        };
        disk::sync(&temporary.file)?;
        let len = temporary.file.metadata()?.len();
        Ok((label, Written::Snapshot { temporary, checksum, len, journal }))
    }

    /// The second step. A snapshot's checkpoint goes to `PATH.cluster`, unless it is empty.
    pub fn finish_save(&mut self, checkpoint: &[u8]) -> io::Result<Saved> {
        let Begun { revision, written } = self.begun.take().ok_or(ErrorKind::InvalidInput)?;
        let (saved, journal) = match written {
            Written::Record { record, earlier_len } => {
                let journal =
                    self.change_journal(earlier_len, |target| seal(*record, checkpoint, target))?;
                (Saved { bytes: journal.end.len - earlier_len, is_whole: false }, Some(journal))
            }
            Written::Snapshot { temporary, checksum, len, journal } => {
                let more = match self.write_checkpoint(checksum, checkpoint) {
                    // Without its checkpoint a snapshot loses no element, but it may undo deletes that
                    // are safe in the journal.
                    Err(error) if journal.is_some() || self.stamps.journal.is_some() => {
                        return Err(error);
                    }
                    written => written.unwrap_or(0),
                };
                self.replace_with(temporary)?;
                (Saved { bytes: len + more, is_whole: true }, journal)
            }
        };
        (self.revision, self.journal) = (Some(revision), journal);
        Ok(saved)
    }

    /// Returns the bytes that it has written.
    fn write_checkpoint(&self, checksum: u64, checkpoint: &[u8]) -> io::Result<u64> {
        if checkpoint.is_empty() {
            return Ok(0);
        }
        checkpoint::write(&self.target, checksum, checkpoint).map(|()| 8 + checkpoint.len() as u64)
    }

    fn replace_with(&mut self, temporary: Temporary) -> io::Result<()> {
        (self.revision, self.journal) = (None, None);
        let found = Stamps::at(&self.target);
        if found.has_other_than(self.stamps) {
            self.replaced = Some(aside::keep(&self.target, "replaced")?);
            self.stamps = found;
        }
        self.stamps.snapshot = temporary.rename_to(&self.target)?;
        self.target.sync_folder()?;
        journal::retire(&self.target)?;
        self.stamps.journal = None;
        checkpoint::settle(&self.target);
        Ok(())
    }

    /// Where a save has kept foreign files since the last call. That save may still have failed.
    pub fn take_replaced(&mut self) -> Option<PathBuf> {
        self.replaced.take()
    }
}

/// It closes the file, whose time is not final until then.
fn seal(
    mut record: OpenRecord<BufWriter<File>>,
    checkpoint: &[u8],
    target: &Target,
) -> io::Result<Journal> {
    let journal = record.seal(checkpoint)?;
    disk::sync_data(record.out().get_ref())?;
    drop(record);
    match fs::metadata(target.journal()) {
        Ok(file) if file.len() == journal.end.len => Ok(journal),
        // Someone has removed the journal while it was open.
        _ => Err(ErrorKind::NotFound.into()),
    }
}

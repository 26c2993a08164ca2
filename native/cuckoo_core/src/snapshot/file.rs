//! Snapshots in files. Whatever happens during a save, the path holds a whole one.
//!
//! Only writing, syncing and renaming the file, and removing its journal, can fail a save. File systems differ in all
//! the rest, which is done where it can be.

use std::collections::BTreeSet;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::ledger::{self, Stamp};
use super::record::End;
use super::{Error, Journal, journal_file};
use crate::filter::{Filter, Turn};

/// More than any system follows.
const MAX_LINKS: usize = 64;
/// No live save leaves its file alone for this long.
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 60 * 60);
/// Far more than a live save takes between closing its file and renaming it.
const TIME_TO_RENAME: Duration = Duration::from_millis(200);

impl Filter {
    /// A new filter from the snapshot in a file, and from its journal if it has one.
    pub fn load(path: &Path) -> Result<Self, Error> {
        Ok(Self::load_to_end(path)?.0)
    }

    pub(super) fn load_to_end(path: &Path) -> Result<(Self, End), Error> {
        // Opening a named pipe could block for good.
        let kind = fs::metadata(path)?.file_type();
        if kind.is_dir() {
            return Err(io::Error::from(ErrorKind::IsADirectory).into());
        } else if !kind.is_file() {
            return Err(Error::NotASnapshot);
        }
        // The journal first: if an owner then replaces the snapshot, the new one has all of it.
        let journal = journal_file::open(&resolve(path)?)?;
        let file = File::open(path)?;
        Self::read_from(&file, file.metadata()?.len(), journal)
    }
}

/// The sole right to save to a file. Saves take turns, or an older snapshot could be renamed
/// over a newer one whose save has already returned.
pub struct Destination {
    /// With no symbolic link in it: a save replaces the file that a link points to.
    pub(super) path: PathBuf,
    earlier: Option<Metadata>,
}

fn claimed() -> MutexGuard<'static, BTreeSet<PathBuf>> {
    static CLAIMED: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
    CLAIMED.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Destination {
    /// `None` while another save has the file.
    pub fn claim(path: &Path) -> io::Result<Option<Self>> {
        let earlier = match fs::metadata(path) {
            Ok(earlier) if earlier.is_file() => Some(earlier),
            Ok(earlier) if earlier.is_dir() => return Err(ErrorKind::IsADirectory.into()),
            Ok(_) => return Err(ErrorKind::InvalidInput.into()),
            Err(_) => None,
        };
        let path = resolve(path)?;
        let is_free = claimed().insert(path.clone());
        Ok(is_free.then(|| Self { path, earlier }))
    }

    /// Writes a snapshot to a temporary file beside the path, syncs it and renames it. The
    /// turn ends before the sync.
    pub fn save(self, turn: Turn) -> Result<(), Error> {
        drop(self.unpark());
        let temporary = self.create_temporary()?;
        let revision = turn.filter.revision();
        turn.snapshot().write_to(&temporary.file)?;
        temporary.file.sync_all()?;
        Ok(self.replace_with(temporary, revision, None)?)
    }

    pub(super) fn create_temporary(&self) -> io::Result<Temporary> {
        let name = self.path.file_name().expect("a claimed path has one");
        // The name is hashed, as it may already be as long as the file system allows.
        let prefix = format!(".cuckoo-{:016x}-", xxh3_64(name.as_encoded_bytes()));
        remove_abandoned(self.folder(), &prefix);
        let path = self.folder().join(format!("{prefix}{:016x}.tmp", rand::random::<u64>()));
        let file = self.create_beside(&path)?;
        let _ = file.try_lock();
        Ok(Temporary { file, name: TemporaryName(path) })
    }

    /// Puts a snapshot that is synced in the place of the earlier one, and of its journal.
    pub(super) fn replace_with(
        &self,
        temporary: Temporary,
        revision: u64,
        journal: Option<Journal>,
    ) -> io::Result<()> {
        let Temporary { file, name } = temporary;
        // On Windows and SMB no one can read a file that is locked, and its time is not final
        // until it is closed.
        drop(file);
        // Before the rename, after which the file at the path may be someone else's.
        let stamp = Stamp::of(&name.0);
        fs::rename(&name.0, &self.path)?;
        self.sync_folder();
        // The new snapshot may have the same bytes as the old one, and the journal would then fit it.
        let removed = journal_file::remove(&self.path, journal.is_some());
        if let Ok(true) = removed {
            self.sync_folder();
        }
        ledger::enter(
            &self.path,
            stamp,
            removed.is_ok().then_some(revision),
            journal.filter(|_| removed.is_ok()),
        );
        removed.map(drop)
    }

    /// A new file with the permissions, owner and group of the snapshot.
    pub(super) fn create_beside(&self, path: &Path) -> io::Result<File> {
        create_like(path, self.earlier.as_ref())
    }

    /// Makes new names in the folder durable.
    pub(super) fn sync_folder(&self) {
        let _ = File::open(self.folder()).and_then(|folder| folder.sync_all());
    }

    fn folder(&self) -> &Path {
        self.path.parent().expect("a claimed path has one")
    }
}

/// A snapshot that is not in its place yet. The file is locked, and is removed if this is dropped.
pub(super) struct Temporary {
    pub(super) file: File,
    name: TemporaryName,
}

struct TemporaryName(PathBuf);

impl Drop for TemporaryName {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        claimed().remove(&self.path);
    }
}

/// The file that a path leads to. Links are followed by hand, since it need not exist yet.
pub(super) fn resolve(path: &Path) -> io::Result<PathBuf> {
    let follow = |link: &PathBuf| Some(link.parent()?.join(fs::read_link(link).ok()?));
    let links = std::iter::successors(Some(std::path::absolute(path)?), follow);
    let Some((_, target)) =
        links.enumerate().take(MAX_LINKS + 1).last().filter(|last| last.0 < MAX_LINKS)
    else {
        return Err(fs::metadata(path).err().unwrap_or(ErrorKind::InvalidInput.into()));
    };
    let (folder, name) = target.parent().zip(target.file_name()).ok_or(ErrorKind::InvalidInput)?;
    Ok(fs::canonicalize(folder).as_deref().unwrap_or(folder).join(name))
}

/// A new file with the permissions, owner and group of another, as far as that is permitted.
fn create_like(path: &Path, earlier: Option<&Metadata>) -> io::Result<File> {
    let Some(earlier) = earlier else {
        return File::create_new(path);
    };
    let mut options = File::options();
    options.read(true).write(true).create_new(true);
    #[cfg(unix)]
    let file = {
        use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
        // So that a private file stays private where `chmod` is refused.
        let (file, group) = (options.mode(earlier.mode() & 0o777).open(path)?, Some(earlier.gid()));
        let _ = fchown(&file, Some(earlier.uid()), group).or_else(|_| fchown(&file, None, group));
        file
    };
    #[cfg(not(unix))]
    let file = options.open(path)?;
    let _ = file.set_permissions(earlier.permissions());
    Ok(file)
}

/// Removes what killed saves to the same path have left. A live save locks its file before the
/// first write, and renames it as soon as it has unlocked it. So a file that has bytes and no lock, and
/// stays, is abandoned. Without locks, only age tells.
fn remove_abandoned(folder: &Path, prefix: &str) {
    // A shared lock, since NFS gives no other on a file that is open for reading.
    let is_unlocked =
        |path: &Path| File::open(path).is_ok_and(|file| file.try_lock_shared().is_ok());
    let is_old = |file: &Metadata| {
        file.modified().is_ok_and(|time| time.elapsed().is_ok_and(|age| age > LONGEST_PAUSE))
    };
    let is_abandoned = |path: &PathBuf| {
        fs::symlink_metadata(path).is_ok_and(|file| {
            file.is_file() && (is_old(&file) || (file.len() > 0 && is_unlocked(path)))
        })
    };
    let abandoned: Vec<_> = (fs::read_dir(folder).into_iter().flatten().flatten())
        .filter(|entry| entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes()))
        .map(|entry| entry.path())
        .filter(is_abandoned)
        .collect();
    if !abandoned.is_empty() {
        std::thread::sleep(TIME_TO_RENAME);
        abandoned.iter().for_each(|path| drop(fs::remove_file(path)));
    }
}

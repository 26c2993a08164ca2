//! Snapshots in files. Whatever happens during a save, the path holds a whole one.
//!
//! Only writing, syncing the file and renaming it can fail a save. File systems differ in all
//! the rest, which is done where it can be.

use std::collections::BTreeSet;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::Error;
use super::ledger::{self, Found, Stamp};
use crate::filter::{Filter, Turn};

/// More than any system follows.
const MAX_LINKS: usize = 64;
/// No live save leaves its file alone for this long.
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 60 * 60);
/// Far more than a live save takes between closing its file and renaming it.
const TIME_TO_RENAME: Duration = Duration::from_millis(200);

impl Filter {
    /// A new filter from the snapshot in a file.
    pub fn load(path: &Path) -> Result<Self, Error> {
        // Opening a named pipe could block for good.
        let kind = fs::metadata(path)?.file_type();
        if kind.is_dir() {
            return Err(io::Error::from(ErrorKind::IsADirectory).into());
        } else if !kind.is_file() {
            return Err(Error::NotASnapshot);
        }
        let file = File::open(path)?;
        Self::read_from(&file, file.metadata()?.len())
    }
}

/// The sole right to save to a file. Saves take turns, or an older snapshot could be renamed
/// over a newer one whose save has already returned.
pub struct Destination {
    /// With no symbolic link in it: a save replaces the file that a link points to.
    path: PathBuf,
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

    /// What is at the path, and the revision of the filter that this program last saved or
    /// adopted there. That is remembered until [`Self::release`], however many other files are saved.
    pub fn inspect(&self) -> (Found, Option<u64>) {
        ledger::inspect(&self.path)
    }

    /// Says that the path's owner has stopped.
    pub fn release(self) {
        ledger::release(&self.path);
    }

    /// As [`Filter::load`], and from now on the file counts as this program's own.
    pub fn adopt(self) -> Result<Filter, Error> {
        let stamp = Stamp::of(&self.path);
        let filter = Filter::load(&self.path)?;
        ledger::enter(&self.path, stamp, filter.revision());
        Ok(filter)
    }

    /// Writes a snapshot to a temporary file beside the path, syncs it and renames it. The
    /// turn ends before the sync.
    pub fn save(self, turn: Turn) -> Result<(), Error> {
        self.save_after(turn, |_, _| Ok(()))
    }

    /// As [`Self::save`], but a foreign file is kept as `PATH.replaced`. Says whether one was.
    ///
    /// A filter's label goes to `PATH.cluster.new` before the snapshot takes its place, so that no
    /// kill leaves a snapshot without it. If that fails, the save goes on.
    pub fn save_sparing(self, turn: Turn) -> Result<bool, Error> {
        self.save_after(turn, |checksum, label| {
            if !label.is_empty() {
                let _ = self.write_label(checksum, label);
            }
            let Found::Foreign(_) = self.inspect().0 else {
                return Ok(false);
            };
            let aside = self.path.with_added_extension("replaced");
            let _ = fs::remove_file(&aside);
            // With a link, the path is never without a file.
            fs::hard_link(&self.path, &aside).or_else(|_| fs::rename(&self.path, &aside))?;
            Ok(true)
        })
    }

    /// The snapshot's checksum, the label's length in 4 big-endian bytes, and the label.
    fn write_label(&self, checksum: [u8; 8], label: &[u8]) -> io::Result<()> {
        let path = self.path.with_added_extension("cluster.new");
        let _ = fs::remove_file(&path);
        let mut file = create_like(&path, self.earlier.as_ref())?;
        file.write_all(&[&checksum[..], &(label.len() as u32).to_be_bytes(), label].concat())?;
        file.sync_all()
    }

    /// `last_step` runs just before the rename, with the snapshot's checksum and label.
    fn save_after<T>(
        &self,
        turn: Turn,
        last_step: impl FnOnce([u8; 8], &[u8]) -> io::Result<T>,
    ) -> Result<T, Error> {
        let (folder, name) =
            self.path.parent().zip(self.path.file_name()).expect("a claimed path has both");
        // The name is hashed, as it may already be as long as the file system allows.
        let prefix = format!(".cuckoo-{:016x}-", xxh3_64(name.as_encoded_bytes()));
        remove_abandoned(folder, &prefix);
        let temporary = folder.join(format!("{prefix}{:016x}.tmp", rand::random::<u64>()));
        let file = create_like(&temporary, self.earlier.as_ref())?;
        let revision = turn.filter.revision();
        let write = |file: File| -> Result<T, Error> {
            let _ = file.try_lock();
            let snapshot = turn.snapshot();
            let (label, checksum) = (snapshot.label.clone(), snapshot.write_to(&file)?);
            file.sync_all()?;
            let result = last_step(checksum, &label)?;
            // On Windows and SMB no one can read a file that is locked, and its time is not final
            // until it is closed.
            drop(file);
            // Before the rename, after which the file at the path may be someone else's.
            let stamp = Stamp::of(&temporary);
            fs::rename(&temporary, &self.path)?;
            ledger::enter(&self.path, stamp, revision);
            Ok(result)
        };
        let result = write(file).inspect_err(|_| drop(fs::remove_file(&temporary)))?;
        // This makes the rename durable.
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
        Ok(result)
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        claimed().remove(&self.path);
    }
}

/// The file that a path leads to. Links are followed by hand, since it need not exist yet.
fn resolve(path: &Path) -> io::Result<PathBuf> {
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

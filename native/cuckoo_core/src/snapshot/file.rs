//! Snapshots in files. Whatever happens during a save, the path holds a whole one.

use std::collections::BTreeSet;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use xxhash_rust::xxh3::xxh3_64;

use super::Error;
use crate::filter::{Filter, Turn};

/// More than any system follows.
const MAX_LINKS: usize = 64;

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
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        // By hand, since the last link's target need not exist yet.
        let follow = |link: &PathBuf| Some(link.parent()?.join(fs::read_link(link).ok()?));
        let target =
            std::iter::successors(Some(std::path::absolute(path)?), follow).take(MAX_LINKS).last();
        let (folder, name) = target
            .as_ref()
            .and_then(|target| target.parent().zip(target.file_name()))
            .ok_or(ErrorKind::InvalidInput)?;
        let path = fs::canonicalize(folder)?.join(name);
        let is_free = claimed().insert(path.clone());
        Ok(is_free.then(|| Self { path, earlier }))
    }

    /// Writes a snapshot to a temporary file beside the path, syncs it and renames it. The
    /// turn ends before the sync.
    pub fn save(self, turn: Turn) -> Result<(), Error> {
        let (folder, name) =
            self.path.parent().zip(self.path.file_name()).expect("a claimed path has both");
        // The name is hashed, as it may already be as long as the file system allows.
        let prefix = format!(".cuckoo-{:016x}-", xxh3_64(name.as_encoded_bytes()));
        remove_abandoned(folder, &prefix);
        let temporary = folder.join(format!("{prefix}{:016x}.tmp", rand::random::<u64>()));
        let file = File::create_new(&temporary)?;
        let write = || -> Result<(), Error> {
            // Where files cannot be locked, no save can take this one for abandoned either.
            let _ = file.lock();
            if let Some(earlier) = &self.earlier {
                take_after(&file, earlier)?;
            }
            turn.snapshot().write_to(&file)?;
            file.sync_all()?;
            Ok(fs::rename(&temporary, &self.path)?)
        };
        write().inspect_err(|_| drop(fs::remove_file(&temporary)))?;
        drop(file);
        Ok(sync_folder(folder)?)
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        claimed().remove(&self.path);
    }
}

/// Gives a file the permissions of another, and its owner and group where that is permitted.
fn take_after(file: &File, earlier: &Metadata) -> io::Result<()> {
    file.set_permissions(earlier.permissions())?;
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, fchown};
        let group = Some(earlier.gid());
        let _ = fchown(file, Some(earlier.uid()), group).or_else(|_| fchown(file, None, group));
    }
    Ok(())
}

/// Removes what killed saves to the same path have left. A live save locks its file
/// before the first write, so one that has bytes and no lock is abandoned.
fn remove_abandoned(folder: &Path, prefix: &str) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes())
            && entry.metadata().is_ok_and(|file| file.is_file() && file.len() > 0)
            && File::open(entry.path()).is_ok_and(|file| file.try_lock().is_ok())
        {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// Makes the rename durable, where the folder may be read and its file system can do that.
/// Windows denies it too.
fn sync_folder(folder: &Path) -> io::Result<()> {
    use ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match File::open(folder).and_then(|folder| folder.sync_all()) {
        Err(error) if matches!(error.kind(), PermissionDenied | InvalidInput | Unsupported) => {
            Ok(())
        }
        result => result,
    }
}

#[cfg(all(test, target_os = "linux", not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_file_system_that_syncs_no_folder_is_no_error() {
        assert_eq!(
            File::open("/proc").unwrap().sync_all().unwrap_err().kind(),
            ErrorKind::InvalidInput
        );
        assert!(sync_folder(Path::new("/proc")).is_ok());
    }
}

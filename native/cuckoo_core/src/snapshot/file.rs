//! Snapshots in files. Whatever happens during a save, the path holds a whole one.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use xxhash_rust::xxh3::xxh3_64;

use super::Error;
use crate::filter::Filter;

/// Saves to one path take turns, or an older snapshot could be renamed over a newer one
/// whose save has already returned.
static TURNS: [Mutex<()>; 64] = [const { Mutex::new(()) }; 64];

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

    /// Writes a snapshot to a temporary file beside `path`, syncs it and renames it.
    /// Writers wait for the writing, but not for the sync.
    pub fn save(&self, path: &Path) -> io::Result<()> {
        // Replace the file that a symbolic link points to, not the link.
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let earlier = fs::metadata(&path).ok();
        let (folder, name) = match (path.parent(), path.file_name(), &earlier) {
            (_, _, Some(earlier)) if earlier.is_dir() => return Err(ErrorKind::IsADirectory.into()),
            (Some(folder), Some(name), _) if earlier.iter().all(fs::Metadata::is_file) => {
                (folder, name)
            }
            _ => return Err(ErrorKind::InvalidInput.into()),
        };

        let real_path = fs::canonicalize(folder)?.join(name);
        let turn = xxh3_64(real_path.as_os_str().as_encoded_bytes()) as usize % TURNS.len();
        let _turn = TURNS[turn].lock().unwrap_or_else(PoisonError::into_inner);

        // The name is hashed, as it may already be as long as the file system allows.
        let prefix = format!(".cuckoo-{:016x}-", xxh3_64(name.as_encoded_bytes()));
        remove_abandoned(folder, &prefix);
        let temporary = folder.join(format!("{prefix}{:016x}.tmp", rand::random::<u64>()));
        let file = File::create_new(&temporary)?;
        let write = || {
            // Where files cannot be locked, no save can take this one for abandoned either.
            let _ = file.lock();
            if let Some(earlier) = earlier {
                file.set_permissions(earlier.permissions())?;
            }
            self.snapshot().write_to(&file)?;
            file.sync_all()?;
            fs::rename(&temporary, &path)
        };
        write().inspect_err(|_| drop(fs::remove_file(&temporary)))?;
        drop(file);
        sync_folder(folder)
    }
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

/// Makes the rename durable. Windows cannot open a folder for this.
fn sync_folder(folder: &Path) -> io::Result<()> {
    if cfg!(windows) { Ok(()) } else { File::open(folder)?.sync_all() }
}

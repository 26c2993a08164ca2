//! A snapshot that is not in its place yet.

use std::fs::{self, File, Metadata};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::stamp::Stamp;
use super::target::Target;

/// No live save leaves its file alone for this long.
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 60 * 60);
/// Far more than a live save takes between closing its file and renaming it.
const TIME_TO_RENAME: Duration = Duration::from_millis(200);

/// A hidden file beside the target. It is locked, and is removed if this is dropped.
pub(super) struct Temporary {
    pub(super) file: File,
    name: Name,
}

struct Name(PathBuf);

impl Drop for Name {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl Temporary {
    pub(super) fn beside(target: &Target) -> io::Result<Self> {
        let name = target.path.file_name().unwrap_or_default();
        // The name is hashed, as it may already be as long as the file system allows.
        let prefix = format!(".cuckoo-{:016x}-", xxh3_64(name.as_encoded_bytes()));
        remove_abandoned(target.folder(), &prefix);
        let path = target.folder().join(format!("{prefix}{:016x}.tmp", rand::random::<u64>()));
        let file = target.create(&path)?;
        let _ = file.try_lock();
        Ok(Self { file, name: Name(path) })
    }

    /// Call this once the file is synced. Returns the stamp of the new snapshot.
    pub(super) fn rename_to(self, target: &Target) -> io::Result<Option<Stamp>> {
        // On Windows and SMB no one can read a file that is locked, and its time is not final
        // until it is closed.
        drop(self.file);
        // Before the rename, after which the file at the path may be someone else's.
        let stamp = Stamp::of(&self.name.0);
        fs::rename(&self.name.0, &target.path).map(|()| stamp)
    }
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

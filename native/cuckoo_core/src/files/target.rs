//! The file that a path leads to, and new files beside it.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::disk;

/// More than any system follows.
const MAX_LINKS: usize = 64;

/// The file that a path leads to. Links are followed by hand, since it need not exist yet.
pub fn resolve(path: &Path) -> io::Result<PathBuf> {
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

/// The place of a snapshot, with no symbolic link in it: a save replaces the file that a link points to.
pub(super) struct Target {
    pub(super) path: PathBuf,
}

impl Target {
    pub(super) fn of(path: &Path) -> io::Result<Self> {
        Ok(Self { path: resolve(path)? })
    }

    /// As [`Self::of`], and refuses to replace a folder, a pipe or a device.
    pub(super) fn for_saving(path: &Path) -> io::Result<Self> {
        match fs::metadata(path) {
            Ok(earlier) if earlier.is_dir() => Err(ErrorKind::IsADirectory.into()),
            Ok(earlier) if !earlier.is_file() => Err(ErrorKind::InvalidInput.into()),
            _ => Self::of(path),
        }
    }

    /// `PATH.EXTENSION`.
    pub(super) fn beside(&self, extension: &str) -> PathBuf {
        self.path.with_added_extension(extension)
    }

    pub(super) fn journal(&self) -> PathBuf {
        self.beside("journal")
    }

    pub(super) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    pub(super) fn sync_folder(&self) -> io::Result<()> {
        disk::sync_folder(self.folder())
    }

    /// A new file with the permissions, owner and group of the snapshot, as far as that is permitted.
    pub(super) fn create(&self, path: &Path) -> io::Result<File> {
        let Ok(snapshot) = fs::metadata(&self.path) else {
            return File::create_new(path);
        };
        let mut options = File::options();
        options.read(true).write(true).create_new(true);
        #[cfg(unix)]
        let file = {
            use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
            // So that a private file stays private where `chmod` is refused.
            let (file, group) =
                (options.mode(snapshot.mode() & 0o777).open(path)?, Some(snapshot.gid()));
            let _ =
                fchown(&file, Some(snapshot.uid()), group).or_else(|_| fchown(&file, None, group));
            file
        };
        #[cfg(not(unix))]
        let file = options.open(path)?;
        let _ = file.set_permissions(snapshot.permissions());
        Ok(file)
    }
}

//! Making files and folders durable, on each system.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;

/// After an error Linux counts the pages as written, so a second try proves nothing. The caller must
/// remove what it has written.
pub(super) fn sync(file: &File) -> io::Result<()> {
    or_plain_sync(file, file.sync_all())
}

/// As [`sync`], without the file's times.
pub(super) fn sync_data(file: &File) -> io::Result<()> {
    or_plain_sync(file, file.sync_data())
}

/// On macOS Rust syncs with `F_FULLFSYNC`, which an SMB mount does not have.
#[cfg(target_vendor = "apple")]
fn or_plain_sync(file: &File, result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if is_unsupported(&error) => Ok(rustix::fs::fsync(file)?),
        result => result,
    }
}

#[cfg(not(target_vendor = "apple"))]
fn or_plain_sync(_: &File, result: io::Result<()>) -> io::Result<()> {
    result
}

/// Syncs a file that someone else has written, unless its file system takes no writes.
pub(super) fn sync_existing(path: &Path) -> io::Result<()> {
    // Windows syncs only a file that is open for writing.
    match sync_data(&File::options().read(true).write(cfg!(windows)).open(path)?) {
        Err(error) if is_unsupported(&error) || error.kind() == ErrorKind::ReadOnlyFilesystem => {
            Ok(())
        }
        result => result,
    }
}

/// Makes new names in the folder durable, if the file system can do that and allows it.
pub(super) fn sync_folder(folder: &Path) -> io::Result<()> {
    match open_folder(folder).and_then(|folder| sync(&folder)) {
        Err(error) if is_unsupported(&error) || error.kind() == ErrorKind::PermissionDenied => {
            Ok(())
        }
        result => result,
    }
}

#[cfg(windows)]
fn open_folder(folder: &Path) -> io::Result<File> {
    use std::os::windows::fs::OpenOptionsExt;
    // Without this flag `CreateFile` opens no folder.
    const FILE_FLAG_BACKUP_SEMANTICS: u32 = 0x0200_0000;
    File::options().write(true).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(folder)
}

#[cfg(not(windows))]
fn open_folder(folder: &Path) -> io::Result<File> {
    File::open(folder)
}

/// Whether the error of a sync means that the file has no such operation.
fn is_unsupported(error: &io::Error) -> bool {
    // Rust has no kind for these.
    const CODES: &[i32] = match (cfg!(windows), cfg!(target_vendor = "apple")) {
        // ERROR_INVALID_FUNCTION and ERROR_NOT_SUPPORTED.
        (true, _) => &[1, 50],
        // ENOTTY and ENOTSUP.
        (_, true) => &[25, 45],
        _ => &[],
    };
    matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::InvalidInput)
        || error.raw_os_error().is_some_and(|code| CODES.contains(&code))
}

/// Creates a folder and those above it, and syncs the parent of each new one.
pub(super) fn create_folder(folder: &Path) -> io::Result<()> {
    let Some(parent) = folder.parent().filter(|_| !folder.exists()) else {
        return Ok(());
    };
    create_folder(parent)?;
    match fs::create_dir(folder) {
        Err(error) if !folder.is_dir() => Err(error),
        // The next try must find it missing, or it would not sync the parent.
        _ => sync_folder(parent).inspect_err(|_| drop(fs::remove_dir(folder))),
    }
}

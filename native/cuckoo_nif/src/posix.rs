//! I/O errors by the names that Erlang's `file` module gives them.

use std::io::{Error, ErrorKind};

pub(crate) fn name(error: &Error) -> &'static str {
    by_number(error).unwrap_or(match error.kind() {
        ErrorKind::NotFound => "enoent",
        ErrorKind::PermissionDenied => "eacces",
        ErrorKind::AlreadyExists => "eexist",
        ErrorKind::NotADirectory => "enotdir",
        ErrorKind::IsADirectory => "eisdir",
        ErrorKind::ReadOnlyFilesystem => "erofs",
        ErrorKind::StorageFull => "enospc",
        ErrorKind::QuotaExceeded => "edquot",
        ErrorKind::FileTooLarge => "efbig",
        ErrorKind::ResourceBusy => "ebusy",
        ErrorKind::InvalidFilename => "enametoolong",
        ErrorKind::InvalidInput => "einval",
        ErrorKind::StaleNetworkFileHandle => "estale",
        ErrorKind::OutOfMemory => "enomem",
        ErrorKind::Unsupported => "enotsup",
        _ => "eio",
    })
}

/// The errors that have no [`ErrorKind`] of their own.
#[cfg(unix)]
fn by_number(error: &Error) -> Option<&'static str> {
    match error.raw_os_error()? {
        libc::EPERM => Some("eperm"),
        libc::ELOOP => Some("eloop"),
        libc::EMFILE => Some("emfile"),
        libc::ENFILE => Some("enfile"),
        _ => None,
    }
}

#[cfg(not(unix))]
fn by_number(_: &Error) -> Option<&'static str> {
    None
}

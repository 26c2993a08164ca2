//! The file that holds a snapshot's journal.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Seek, SeekFrom, Take};
#[cfg(unix)]
use std::os::unix::fs::PermissionsExt;

use super::disk;
use super::target::Target;
use crate::snapshot::JOURNAL_MAGIC;

const BUFFER_LEN: usize = 64 << 10;

/// The journal as long as it is now. It is empty if there is none.
pub(super) fn open(target: &Target) -> io::Result<Take<Box<dyn Read>>> {
    let path = target.journal();
    let open = || -> io::Result<Option<(File, u64)>> {
        let file = fs::metadata(&path)?.is_file().then(|| File::open(&path)).transpose()?;
        file.map(|file| file.metadata().map(|metadata| (file, metadata.len()))).transpose()
    };
    let (source, len): (Box<dyn Read>, _) = match open() {
        Ok(Some((file, len))) => (Box::new(BufReader::with_capacity(BUFFER_LEN, file)), len),
        Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidFilename) => {
            return Err(error);
        }
        _ => (Box::new(io::empty()), 0),
    };
    Ok(source.take(len))
}

/// Whether there is a file under the journal's name that starts as a journal does.
pub(super) fn starts_as_one(target: &Target) -> bool {
    let (path, mut start) = (target.journal(), Vec::new());
    path.is_file()
        && File::open(path)
            .and_then(|file| file.take(JOURNAL_MAGIC.len() as u64).read_to_end(&mut start))
            .is_ok()
        && JOURNAL_MAGIC.starts_with(&start)
}

/// Removes the journal for good, if there is one. Call this once a new snapshot is durable: that may
/// have the same bytes as the old one, and the journal would then fit it.
pub(super) fn retire(target: &Target) -> io::Result<()> {
    match target.journal() {
        path if path.is_file() => fs::remove_file(path).and_then(|()| target.sync_folder()),
        _ => Ok(()),
    }
}

/// Opens the journal for a record after its first `len` bytes, and drops an unfinished one that is there.
pub(super) fn append_at(target: &Target, len: u64) -> io::Result<BufWriter<File>> {
    let mut file = if len == 0 {
        create(target)?
    } else {
        File::options().write(true).open(target.journal())?
    };
    if file.seek(SeekFrom::End(0))? != len {
        file.set_len(len)?;
        file.seek(SeekFrom::Start(len))?;
    }
    Ok(BufWriter::with_capacity(BUFFER_LEN, file))
}

/// Drops a record that has failed. The next program would still read it from the cache and append behind
/// it, although it may never reach the disk.
pub(super) fn cut_to(target: &Target, len: u64) -> io::Result<()> {
    let file = File::options().write(true).open(target.journal())?;
    file.set_len(len.min(file.metadata()?.len()))?;
    disk::sync_data(&file)
}

fn create(target: &Target) -> io::Result<File> {
    retire(target)?;
    let file = target.create(&target.journal())?;
    let _ = let_the_owner_write(&file);
    target.sync_folder().map(|()| file)
}

/// A snapshot may be read-only, since a save replaces it. Its journal has to be opened again.
fn let_the_owner_write(file: &File) -> io::Result<()> {
    let mut permissions = file.metadata()?.permissions();
    #[cfg(unix)]
    permissions.set_mode(permissions.mode() | 0o200);
    #[cfg(not(unix))]
    #[expect(clippy::permissions_set_readonly_false, reason = "that is only wrong on Unix")]
    permissions.set_readonly(false);
    file.set_permissions(permissions)
}

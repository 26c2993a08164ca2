//! The file that holds a snapshot's journal. Each function takes the path of the snapshot.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufReader, ErrorKind, Read, Seek, SeekFrom, Take};
#[cfg(unix)]
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::Error;
use super::file::{Destination, resolve};
use super::ledger::checksum_of;
use super::record::{End, MAGIC};
use super::replay::Reader;

pub(super) const BUFFER_LEN: usize = 64 << 10;

pub(super) fn beside(snapshot: &Path) -> PathBuf {
    snapshot.with_added_extension("journal")
}

/// The journal as long as it is now. It is empty if there is none.
pub(super) fn open(snapshot: &Path) -> io::Result<Take<Box<dyn Read>>> {
    let path = beside(snapshot);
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
pub(super) fn exists(snapshot: &Path) -> bool {
    let (path, mut start) = (beside(snapshot), Vec::new());
    path.is_file()
        && File::open(path)
            .and_then(|file| file.take(MAGIC.len() as u64).read_to_end(&mut start))
            .is_ok()
        && MAGIC.starts_with(&start)
}

/// Says whether there was a journal. Any other file of that name stays, unless the name is `needed`.
pub(super) fn remove(snapshot: &Path, needed: bool) -> io::Result<bool> {
    match (needed || exists(snapshot)).then(|| fs::remove_file(beside(snapshot))) {
        Some(Ok(())) => Ok(true),
        Some(Err(error)) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => Ok(false),
    }
}

/// Opens the journal for the record that follows `end`, and drops an unfinished one that is there.
pub(super) fn open_at(destination: &Destination, end: End) -> io::Result<File> {
    let path = beside(&destination.path);
    if end.len == 0 {
        remove(&destination.path, true)?;
        let file = destination.create_beside(&path)?;
        let _ = let_the_owner_write(&file);
        destination.sync_folder();
        return Ok(file);
    }
    let mut file = File::options().write(true).open(path)?;
    if file.seek(SeekFrom::End(0))? != end.len {
        file.set_len(end.len)?;
        file.seek(SeekFrom::Start(end.len))?;
    }
    Ok(file)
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

/// The checkpoints of the last records, the newest first, until they have `enough` bytes.
pub fn checkpoints(snapshot: &Path, enough: usize) -> Result<VecDeque<Vec<u8>>, Error> {
    let mut journal = Reader::new(open(&resolve(snapshot)?)?, checksum_of(snapshot)?);
    let (mut checkpoints, mut bytes) = (VecDeque::new(), 0);
    // A checkpoint also counts with the room that it takes here, as it may be empty.
    let weight = |checkpoint: &[u8]| size_of::<Vec<u8>>() + checkpoint.len();
    while let Some(record) = journal.next()? {
        while bytes >= enough
            && let Some::<Vec<u8>>(oldest) = checkpoints.pop_back()
        {
            bytes -= weight(&oldest);
        }
        bytes += weight(record.checkpoint);
        checkpoints.push_front(record.checkpoint.to_vec());
    }
    Ok(checkpoints)
}

//! Loading a snapshot with its journal.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::Path;

use super::stamp::Stamp;
use super::target::Target;
use super::{Error, journal};
use crate::filter::Filter;
use crate::snapshot::{self, End};

/// A new filter from files.
pub struct Loaded {
    /// The filter as it was at the last save that is whole.
    pub filter: Filter,
    /// How many bytes at the end of the journal are no whole record of this snapshot.
    pub ignored: u64,
    pub(super) end: End,
}

impl Loaded {
    /// Reads the snapshot in a file, and its journal if it has one.
    pub fn read(path: &Path) -> Result<Self, Error> {
        let target = Target::of(path)?;
        match fs::metadata(path) {
            Ok(file) if file.is_dir() => {
                return Err(io::Error::from(ErrorKind::IsADirectory).into());
            }
            // Opening a named pipe could block for good.
            Ok(file) if !file.is_file() => return Err(snapshot::Error::NotASnapshot.into()),
            Err(error)
                if error.kind() == ErrorKind::NotFound
                    && Stamp::of(&target.journal()).is_some() =>
            {
                return Err(Error::JournalWithoutSnapshot);
            }
            result => result?,
        };
        // The journal first: if an owner then replaces the snapshot, the new one has all of it.
        let journal = journal::open(&target)?;
        let (file, journal_len) = (File::open(path)?, journal.limit());
        let (filter, end) = Filter::read_from(&file, file.metadata()?.len(), journal)?;
        Ok(Self { filter, ignored: journal_len - end.len, end })
    }
}

//! Reading a snapshot. Nothing is allocated until the header agrees with the length.

use std::io::{Read, Take};

use xxhash_rust::xxh3::Xxh3Default;

use super::header::{self, Header};
use super::record::End;
use super::replay::Reader;
use super::{Error, legacy};
use crate::clock::Clock;
use crate::filter::{Filter, Turn};
use crate::memory::overwrite;
use crate::time::Now;

/// Words go through a buffer of this many, which stays in the cache for the checksum.
const BUFFER_WORDS: usize = 8 << 10;

impl Turn<'_> {
    /// Replaces the contents with those of a compatible filter's snapshot or, in a legacy
    /// filter, of the Hex package's export. After an error the elements are as they were.
    /// In a filter with a [timing](Filter::timing), the snapshot first ages from its date.
    pub fn import(self, bytes: &[u8]) -> Result<(), Error> {
        let source = match Filter::from_bytes(bytes) {
            Err(Error::NotASnapshot) => self.filter.read_foreign(bytes),
            other => other,
        }?;
        if !self.filter.current_config().same_shape(&source.config) {
            return Err(Error::WrongShape);
        }
        if !self.filter.is_compatible(&source) {
            return Err(Error::Incompatible);
        }
        Ok(self.replace_with(&source)?)
    }
}

impl Filter {
    /// A new filter from a snapshot.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        Self::from_bytes_and_journal(bytes, &[])
    }

    /// As [`Self::from_bytes`], with the whole records of a journal, if that is the snapshot's.
    pub fn from_bytes_and_journal(bytes: &[u8], journal: &[u8]) -> Result<Self, Error> {
        Ok(Self::read_from(bytes, bytes.len() as u64, journal.take(journal.len() as u64))?.0)
    }

    /// Reads bytes that lack the magic number, or says what they seem to be.
    fn read_foreign(&self, bytes: &[u8]) -> Result<Self, Error> {
        let has_own_length = bytes.len() as u64 == self.header(self.tables()).snapshot_len();
        match self.config.legacy {
            None if legacy::is_export(bytes) => Err(Error::LegacyExport),
            _ if has_own_length => Err(Error::NotASnapshot),
            None => Err(Error::WrongLength),
            Some(_) => legacy::read_export(self, bytes),
        }
    }

    /// Streams a snapshot of `len` bytes into a new filter, and then its journal.
    pub(crate) fn read_from(
        mut source: impl Read,
        len: u64,
        journal: Take<impl Read>,
    ) -> Result<(Self, End), Error> {
        let mut checksum = Xxh3Default::new();
        let mut read = |bytes: &mut [u8]| source.read_exact(bytes).map(|()| checksum.update(bytes));

        let mut front = vec![0; len.min(header::LENS[0] as u64) as usize];
        read(&mut front)?;
        let known = front.len();
        front.resize(len.min(Header::len_of(&front)? as u64) as usize, 0);
        read(&mut front[known..])?;
        let mut header = Header::decode(&front)?;
        if header.snapshot_len() != len {
            return Err(Error::WrongLength);
        }

        let mut offsets = vec![[0; 4]; header.config.legacy_offsets()];
        read(offsets.as_flattened_mut())?;
        let offsets: Vec<u32> = offsets.into_iter().map(u32::from_le_bytes).collect();
        let filter = Self::with_offsets(header.config, &offsets)?;
        filter.extend_to(header.tables)?;

        let mut buffer = Vec::new();
        for chunk in filter.words().into_iter().flat_map(|words| words.chunks(BUFFER_WORDS)) {
            buffer.resize(chunk.len(), [0; 8]);
            read(buffer.as_flattened_mut())?;
            overwrite(chunk, buffer.iter().copied().map(u64::from_le_bytes));
        }

        let mut trailer = [0; 8];
        source.read_exact(&mut trailer)?;
        if checksum.digest().to_le_bytes() != trailer {
            return Err(Error::Corrupt);
        }
        let mut journal = Reader::new(journal, checksum.digest());
        journal.replay(&filter, &mut header)?;
        if filter.settle(header.newest) != Some(header.size) {
            return Err(Error::Corrupt);
        }
        let dated = header.config.generations.zip(header.date);
        filter
            .set_clock(dated.map(|(count, date)| Clock::dated(count as usize, date, Now::read())));
        Ok((filter, journal.end))
    }
}

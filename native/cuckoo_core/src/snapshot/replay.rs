//! Reading a journal, and applying it to its snapshot.

use std::io::{self, ErrorKind, Read};
use std::sync::atomic::Ordering::Relaxed;

use xxhash_rust::xxh3::xxh3_64;

use super::Error;
use super::header::Header;
use super::record::{CHANGE_LEN, End, HEAD_LEN, Head, VERSION, decode_change};
use crate::filter::Filter;
use crate::memory::OutOfMemory;
use crate::memory::cpu::prefetch;
use crate::memory::sync::AtomicU64;

/// After damage, the rest of the journal is searched this many bytes at a time.
const SEARCH_STEP: u64 = 64 << 10;
const CHANGES_AHEAD: usize = 256;

pub(crate) struct Record<'a> {
    head: Head,
    changes: &'a [[u8; CHANGE_LEN]],
    pub(crate) checkpoint: &'a [u8],
}

pub(crate) struct Reader<R> {
    /// Its limit is what is left of the journal.
    source: io::Take<R>,
    /// The end of the records that were read.
    pub(super) end: End,
    buffer: Vec<u8>,
}

impl<R: Read> Reader<R> {
    /// Reads those records that belong to the snapshot with this checksum.
    pub(crate) fn new(source: io::Take<R>, snapshot: u64) -> Self {
        Self { source, end: End::of_snapshot(snapshot), buffer: Vec::new() }
    }

    pub(crate) fn next(&mut self) -> Result<Option<Record<'_>>, Error> {
        self.buffer.clear();
        self.read(HEAD_LEN as u64)?;
        let Some(head) = Head::decode(&self.buffer) else {
            return self.expect_no_more();
        };
        match head {
            _ if head.snapshot != self.end.snapshot && self.end.len == 0 => return Ok(None),
            Head { version, .. } if version > VERSION => {
                return Err(Error::UnsupportedVersion(version.into()));
            }
            Head { version: VERSION, snapshot, previous, .. }
                if (snapshot, previous) == (self.end.snapshot, self.end.previous) => {}
            _ => return Err(Error::DamagedJournal { good_len: self.end.len }),
        }
        let Some(checksum) = self.read_body(&head)? else {
            return self.expect_no_more();
        };
        let len = self.buffer.len();
        self.end = End { previous: checksum, len: self.end.len + len as u64, ..self.end };
        let (changes, rest) =
            self.buffer[HEAD_LEN..len - 8].split_at(head.changes as usize * CHANGE_LEN);
        Ok(Some(Record { head, changes: changes.as_chunks().0, checkpoint: &rest[8..] }))
    }

    /// Reads the rest of a record. Returns its checksum if it is whole.
    fn read_body(&mut self, head: &Head) -> Result<Option<u64>, Error> {
        let Some(checkpoint_len) =
            self.read_up_to_a_word(head.record_len() - HEAD_LEN as u64 - 8)?
        else {
            return Ok(None);
        };
        let checksum = self.read_up_to_a_word(checkpoint_len.saturating_add(8))?;
        Ok(checksum.filter(|&checksum| checksum == xxh3_64(&self.buffer[..self.buffer.len() - 8])))
    }

    /// Reads so many bytes and returns the last 8, if the journal has that many left.
    fn read_up_to_a_word(&mut self, len: u64) -> Result<Option<u64>, Error> {
        let is_read = len <= self.source.limit() && self.read(len)? == len;
        Ok(self.buffer.last_chunk().filter(|_| is_read).copied().map(u64::from_le_bytes))
    }

    /// Appends up to `most` bytes to the buffer, and says how many.
    fn read(&mut self, most: u64) -> Result<u64, Error> {
        let (start, len) = (self.buffer.len(), most.min(self.source.limit()));
        let room = usize::try_from(len).map_err(|_| OutOfMemory)?;
        self.buffer.try_reserve_exact(room).map_err(|_| OutOfMemory)?;
        self.buffer.resize(start + room, 0);
        match self.source.read_exact(&mut self.buffer[start..]) {
            // An owner has dropped an unfinished record meanwhile.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(0),
            result => Ok(result.map(|()| len)?),
        }
    }

    /// The buffer starts with a record that is not whole. A kill can have left only the last one
    /// so, because each was synced before the next began.
    fn expect_no_more<T>(&mut self) -> Result<Option<T>, Error> {
        let snapshot = self.end.snapshot;
        let is_ours = |bytes: &[u8]| Head::decode(bytes).is_some_and(|h| h.snapshot == snapshot);
        while !self.buffer.windows(HEAD_LEN).skip(1).any(is_ours) {
            self.buffer.drain(..self.buffer.len().saturating_sub(HEAD_LEN));
            if self.read(SEARCH_STEP)? == 0 {
                return Ok(None);
            }
        }
        Err(Error::DamagedJournal { good_len: self.end.len })
    }

    /// Applies the records to a filter that no one else has yet, and to its snapshot's header.
    pub(super) fn replay(&mut self, filter: &Filter, header: &mut Header) -> Result<(), Error> {
        let arrays = filter.words();
        let mut firsts = vec![0];
        arrays.iter().for_each(|words| firsts.push(firsts[firsts.len() - 1] + words.len() as u64));
        // Many words are prefetched before any is changed, so that their cache misses overlap.
        let mut pending = Vec::with_capacity(CHANGES_AHEAD);
        while let Some(Record { head, changes, .. }) = self.next()? {
            for (index, bits) in changes.iter().map(decode_change) {
                let array = firsts.partition_point(|&first| first <= index) - 1;
                let words = arrays.get(array).ok_or(Error::Corrupt)?;
                let index = (index - firsts[array]) as usize;
                prefetch(words, index, true);
                pending.push((&words[index], bits));
                if pending.len() == CHANGES_AHEAD {
                    pending.drain(..).for_each(apply);
                }
            }
            (header.size, header.newest, header.date) = (head.size, head.newest, head.date);
        }
        pending.into_iter().for_each(apply);
        if header.is_sound() { Ok(()) } else { Err(Error::Corrupt) }
    }
}

fn apply((word, bits): (&AtomicU64, u64)) {
    word.store(word.load(Relaxed) ^ bits, Relaxed);
}

//! Writing a snapshot.

use std::io::Write;

use xxhash_rust::xxh3::Xxh3Default;

use super::Error;
use super::header::Header;
use crate::filter::{Filter, Turn};
use crate::locking::{Hold, Recording};

/// A filter as it was at one moment. Writers go on, and take notes until it is dropped.
pub struct Snapshot<'a> {
    pub(super) header: Header,
    /// The filter's [label](Filter::label) at that moment. It is no part of the bytes.
    pub label: Vec<u8>,
    offsets: &'a [u32],
    recording: Recording<'a>,
}

impl<'a> Turn<'a> {
    /// Marks the moment.
    pub fn snapshot(self) -> Snapshot<'a> {
        self.snapshot_and(|_| ()).0
    }

    /// As [`Self::snapshot`], and does `work` at the same moment.
    pub(super) fn snapshot_and<T>(self, work: impl FnOnce(&Hold) -> T) -> (Snapshot<'a>, T) {
        let Self { filter, gate } = self;
        let describe = |arrays, hold: &Hold| {
            (filter.header(arrays / filter.config.arrays_per_table()), filter.label(), work(hold))
        };
        let (recording, (header, label, result)) =
            Recording::begin(gate, || filter.words(), describe);
        (Snapshot { header, label, offsets: filter.storage.offsets(), recording }, result)
    }
}

impl Filter {
    /// A snapshot as a vector. Blocks until the turn is free.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.turn().snapshot().write_to(&mut bytes).expect("memory for a snapshot");
        bytes
    }

    pub(super) fn header(&self, tables: usize) -> Header {
        Header {
            config: self.current_config(),
            tables,
            size: self.size(),
            newest: self.newest(),
            date: self.date(),
        }
    }
}

impl Snapshot<'_> {
    /// How many bytes [`Self::write_to`] writes.
    pub fn byte_len(&self) -> u64 {
        self.header.snapshot_len()
    }

    /// Writes it out, holding no lock while `out` works. Returns its checksum.
    pub fn write_to(self, mut out: impl Write) -> Result<u64, Error> {
        let mut checksum = Xxh3Default::new();
        let mut write = |bytes: &[u8]| {
            checksum.update(bytes);
            out.write_all(bytes).map_err(Error::Io)
        };

        let mut front = self.header.encode();
        front.extend(self.offsets.iter().flat_map(|offset| offset.to_le_bytes()));
        write(&front)?;
        let mut buffer = Vec::new();
        self.recording.read(|_, _, words| {
            buffer.clear();
            buffer.extend(words.iter().map(|word| word.to_le_bytes()));
            write(buffer.as_flattened())
        })?;
        let checksum = checksum.digest();
        Ok(out.write_all(&checksum.to_le_bytes()).map(|()| checksum)?)
    }
}

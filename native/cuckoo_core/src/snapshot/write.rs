//! Writing a snapshot.

use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;

use xxhash_rust::xxh3::Xxh3Default;

use super::BUFFER_WORDS;
use super::header::Header;
use crate::filter::Filter;
use crate::locking::Gate;

/// A snapshot about to be written. While it exists the filter does not grow, so its
/// length is known; other writes go on until [`Snapshot::write_to`].
pub struct Snapshot<'a> {
    filter: &'a Filter,
    gate: Gate<'a>,
}

impl Filter {
    /// Begins a snapshot, after any other work on the whole filter has ended.
    pub fn snapshot(&self) -> Snapshot<'_> {
        Snapshot { filter: self, gate: self.stripes.enter() }
    }

    /// The snapshot as a vector.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.snapshot().write_to(&mut bytes).expect("a vector takes every write");
        bytes
    }

    pub(super) fn header(&self) -> Header {
        Header {
            config: self.config,
            tables: self.tables(),
            size: self.size(),
            newest: self.newest(),
            date: self.clock().date(),
        }
    }
}

impl Snapshot<'_> {
    /// How many bytes [`Self::write_to`] writes.
    pub fn byte_len(&self) -> u64 {
        self.filter.header().snapshot_len()
    }

    /// Writes the filter as it is at one moment, keeping writers out until it returns.
    pub fn write_to(self, mut out: impl Write) -> io::Result<()> {
        let Self { filter, mut gate } = self;
        let _hold = gate.hold();
        let mut checksum = Xxh3Default::new();
        let mut write = |bytes: &[u8]| {
            checksum.update(bytes);
            out.write_all(bytes)
        };

        let mut front = filter.header().encode();
        front.extend(filter.storage.offsets().iter().flat_map(|offset| offset.to_le_bytes()));
        write(&front)?;
        let mut buffer = Vec::new();
        for chunk in filter.words().into_iter().flat_map(|words| words.chunks(BUFFER_WORDS)) {
            buffer.clear();
            // Relaxed: taking the locks has made every write visible.
            buffer.extend(chunk.iter().map(|word| word.load(Relaxed).to_le_bytes()));
            write(buffer.as_flattened())?;
        }
        out.write_all(&checksum.digest().to_le_bytes())
    }
}

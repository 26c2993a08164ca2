//! One record of a journal: the changes from one save to the next.

use std::io::{self, Write};

use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use crate::clock::Date;

pub(crate) const MAGIC: [u8; 7] = *b"\x89CUCKJ\n";
pub(super) const VERSION: u8 = 1;
pub(super) const HEAD_LEN: usize = 72;
/// The index of a word in 6 bytes, and the 8 to XOR into it.
pub(super) const CHANGE_LEN: usize = 14;

/// Where a journal ends, and so what its next record must follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct End {
    /// The checksum of the snapshot.
    pub(crate) snapshot: u64,
    /// The checksum of the last record, or else of the snapshot.
    pub(super) previous: u64,
    pub(crate) len: u64,
}

impl End {
    pub(super) fn of_snapshot(checksum: u64) -> Self {
        Self { snapshot: checksum, previous: checksum, len: 0 }
    }
}

/// The start of a record. It has a checksum of its own, so that a reader can trust the length that
/// it gives, and can find it again after damage.
#[derive(Clone, Copy)]
pub(super) struct Head {
    pub(super) version: u8,
    pub(super) snapshot: u64,
    pub(super) previous: u64,
    pub(super) changes: u64,
    /// These three replace the fields of the snapshot's header.
    pub(super) size: u64,
    pub(super) newest: u64,
    pub(super) date: Option<Date>,
}

impl Head {
    fn encode(&self) -> [u8; HEAD_LEN] {
        let Date { time, age } = self.date.unwrap_or(Date { time: 0, age: 0 });
        let fields =
            [self.snapshot, self.previous, self.changes, self.size, self.newest, time, age];
        let mut bytes = [0; HEAD_LEN];
        bytes[..7].copy_from_slice(&MAGIC);
        bytes[7] = self.version;
        bytes[8..64].copy_from_slice(fields.map(u64::to_le_bytes).as_flattened());
        let checksum = xxh3_64(&bytes[..64]);
        bytes[64..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// The head that these bytes start with, if it is whole.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let bytes = bytes.get(..HEAD_LEN).filter(|bytes| bytes.starts_with(&MAGIC))?;
        let (words, _) = bytes.as_chunks::<8>();
        let [_, snapshot, previous, changes, size, newest, time, age, checksum] =
            std::array::from_fn(|index| u64::from_le_bytes(words[index]));
        let date = (time != 0).then_some(Date { time, age });
        (checksum == xxh3_64(&bytes[..64])).then_some(Self {
            version: bytes[7],
            snapshot,
            previous,
            changes,
            size,
            newest,
            date,
        })
    }

    /// The length of the record, without the bytes of its checkpoint.
    pub(super) fn record_len(&self) -> u64 {
        self.changes.saturating_mul(CHANGE_LEN as u64).saturating_add(HEAD_LEN as u64 + 8 + 8)
    }
}

pub(super) fn encode_change(index: u64, bits: u64) -> [u8; CHANGE_LEN] {
    let both = (u128::from(bits) << 48 | u128::from(index)).to_le_bytes();
    *both.first_chunk().expect("a change is shorter")
}

pub(super) fn decode_change(bytes: &[u8; CHANGE_LEN]) -> (u64, u64) {
    let [index, bits] = [bytes.first_chunk(), bytes.last_chunk()]
        .map(|word| u64::from_le_bytes(*word.expect("a change is longer")));
    (index & ((1 << 48) - 1), bits)
}

/// A record that is being written. Until it is sealed, a reader ignores it.
pub(super) struct Writer<W> {
    pub(super) out: W,
    checksum: Xxh3Default,
    end: End,
}

impl<W: Write> Writer<W> {
    pub(super) fn begin(out: W, head: &Head, end: End) -> io::Result<Self> {
        let mut writer = Self { out, checksum: Xxh3Default::new(), end };
        writer.write(&head.encode())?;
        Ok(writer)
    }

    pub(super) fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.checksum.update(bytes);
        self.end.len += bytes.len() as u64;
        self.out.write_all(bytes)
    }

    /// Call after the changes. Returns the journal's new end.
    pub(super) fn seal(&mut self, checkpoint: &[u8]) -> io::Result<End> {
        self.write(&(checkpoint.len() as u64).to_le_bytes())?;
        self.write(checkpoint)?;
        let checksum = self.checksum.digest();
        self.write(&checksum.to_le_bytes())?;
        self.out.flush()?;
        Ok(End { previous: checksum, ..self.end })
    }
}

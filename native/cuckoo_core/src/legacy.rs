//! Filters that place elements as the Hex package `cuckoo_filter` does, and its exports.
//!
//! The caller does the package's hashing. It passes hashes that are already reduced to
//! `buckets * 2^bits`, and a table with the offset of each fingerprint.

use crate::layout::AnyLayout;
use crate::placement::{FirstPlacement, Placement};
use crate::snapshot::Error;
use crate::storage::Storage;
use crate::table::Table;
use crate::{Config, Filter, OutOfMemory};

/// Offsets are kept in 32 bits.
pub(crate) const MAX_BUCKETS: u64 = 1 << 32;

/// How a legacy filter's elements are hashed. The filter only records it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Legacy {
    /// The release of the package.
    pub version: LegacyVersion,
    /// Whether it hashes `term_to_binary` as of OTP 26, which writes all atoms in UTF-8.
    pub utf8_atoms: bool,
}

/// A release of the Hex package.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum LegacyVersion {
    V0_3,
    V1_0,
}

pub(crate) fn supports(config: &Config) -> bool {
    matches!(config.fingerprint_bits, 4 | 8 | 16) && config.seed == 0 && !config.grows()
}

/// A fingerprint's two buckets differ by its offset, in XOR.
pub(crate) struct Xored {
    /// For the fingerprints from 1.
    offsets: Box<[u32]>,
    bits: u32,
    bucket_mask: u64,
}

impl Placement for Xored {
    fn alternate(&self, bucket: u64, fingerprint: u64) -> u64 {
        bucket ^ (u64::from(self.offsets[fingerprint as usize - 1]) & self.bucket_mask)
    }
}

impl FirstPlacement for Xored {
    fn first_bucket(&self, hash: u64) -> u64 {
        (hash >> self.bits) & self.bucket_mask
    }
}

impl Config {
    /// How many offsets a filter has: one for each fingerprint if it is a legacy one.
    pub fn legacy_offsets(&self) -> usize {
        self.legacy.map_or(0, |_| (1 << self.fingerprint_bits) - 1)
    }
}

impl Filter {
    /// An empty filter: with `offsets` if `config` is a legacy one, else as [`Filter::new`].
    pub fn with_offsets(config: Config, offsets: &[u32]) -> Result<Self, OutOfMemory> {
        assert_eq!(offsets.len(), config.legacy_offsets());
        if config.legacy.is_none() {
            return Self::new(config);
        }
        let (bits, bucket_mask) = (config.fingerprint_bits, config.buckets - 1);
        let placement = Xored { offsets: offsets.into(), bits, bucket_mask };
        let table =
            Table::new(config.buckets, AnyLayout::new(bits, config.bucket_slots), placement)?;
        Self::with_storage(config, Storage::Legacy(table))
    }

    pub(crate) fn legacy_offsets(&self) -> &[u32] {
        match &self.storage {
            Storage::Legacy(table) => &table.placement.offsets,
            _ => &[],
        }
    }

    /// A new filter like this legacy one, with the contents of one of the package's exports.
    pub(crate) fn read_legacy_export(&self, export: &[u8]) -> Result<Self, Error> {
        let (words, rest) = export.as_chunks::<8>();
        if words.len() as u64 != 1 + self.config.table(0).words() || !rest.is_empty() {
            return Err(Error::WrongLength);
        }
        if !is_export(export) {
            return Err(Error::NotASnapshot);
        }
        let filter = Self::with_offsets(self.config, self.legacy_offsets())?;
        let bits = self.config.fingerprint_bits;
        let slots = words[1..].iter().map(|word| reverse_slots(u64::from_be_bytes(*word), bits));
        crate::bulk::overwrite(filter.words()[0], slots);
        // The table is the truth: the export's count is not checked against it.
        filter.settle().ok_or(Error::Corrupt)?;
        Ok(filter)
    }
}

/// An export has no header. It is a big-endian count, then enough whole words for that
/// many fingerprints.
pub(crate) fn is_export(bytes: &[u8]) -> bool {
    match bytes.as_chunks::<8>() {
        ([count, table @ ..], []) => {
            !table.is_empty() && u64::from_be_bytes(*count) <= table.len() as u64 * 16
        }
        _ => false,
    }
}

/// The package packs slots from the top of a word, and this crate from the bottom.
fn reverse_slots(word: u64, bits: u32) -> u64 {
    let slot = |index| (word >> (index * bits)) & ((1 << bits) - 1);
    (0..64 / bits).fold(0, |reversed, index| (reversed << bits) | slot(index))
}

//! A single table that places elements as the Hex package `cuckoo_filter` does.
//!
//! The caller does the package's hashing. It passes hashes that are already reduced to
//! `buckets * 2^bits`, and a table with the offset of each fingerprint.

use crate::plan::Config;
use crate::table::placement::{FirstPlacement, Placement};

/// A fingerprint's two buckets differ by its offset, in XOR.
pub(crate) struct Xored {
    /// For the fingerprints from 1.
    pub(crate) offsets: Box<[u32]>,
    bits: u32,
    bucket_mask: u64,
}

impl Xored {
    pub(crate) fn new(config: &Config, offsets: &[u32]) -> Self {
        Self {
            offsets: offsets.into(),
            bits: config.fingerprint_bits,
            bucket_mask: config.buckets - 1,
        }
    }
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

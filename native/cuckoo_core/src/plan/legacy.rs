//! The sizes of filters that place elements as the Hex package `cuckoo_filter` does.

use super::sizing::Shape;

/// Offsets are kept in 32 bits.
pub(super) const MAX_BUCKETS: u64 = 1 << 32;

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

/// Whether the package makes a table of this shape, and its offsets fit in memory.
pub(super) fn supports(shape: Shape) -> bool {
    matches!(shape.fingerprint_bits, 4 | 8 | 16) && shape.buckets.is_power_of_two()
}

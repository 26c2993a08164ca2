//! From a hash to a fingerprint and its two buckets.
//!
//! Snapshots depend on every constant and step here: see `docs/snapshot-format.md`.

use super::layout::{Layout, low_bits};

/// A fingerprint and the two buckets that it may lie in. In a table with an odd number
/// of buckets, or a legacy one, the two can be the same.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Home {
    pub(crate) buckets: [u64; 2],
    /// Never 0, which marks an empty slot.
    pub(crate) fingerprint: u64,
}

/// Where a table's fingerprints may move.
pub(crate) trait Placement: 'static {
    /// The other bucket of a fingerprint that lies in `bucket`. Its own inverse.
    fn alternate(&self, bucket: u64, fingerprint: u64) -> u64;

    #[inline(always)]
    fn home(&self, bucket: u64, fingerprint: u64) -> Home {
        let buckets = [bucket, self.alternate(bucket, fingerprint)];
        Home { buckets, fingerprint }
    }
}

/// The placement of a filter's first table, which takes hashes.
pub(crate) trait FirstPlacement: Placement {
    fn first_bucket(&self, hash: u64) -> u64;

    #[inline(always)]
    fn locate(&self, hash: u64, layout: impl Layout) -> Home {
        self.home(self.first_bucket(hash), layout.fingerprint_of(hash))
    }
}

/// For any number of buckets: a fingerprint's two buckets add up to its offset.
#[derive(Clone, Copy)]
pub(crate) struct Mirrored {
    buckets: u64,
    /// 1 for an even bucket count, where an odd offset never mirrors a bucket onto itself.
    odd: u64,
}

impl Mirrored {
    pub(crate) fn new(buckets: u64) -> Self {
        Self { buckets, odd: !buckets & 1 }
    }
}

impl Placement for Mirrored {
    #[inline(always)]
    fn alternate(&self, bucket: u64, fingerprint: u64) -> u64 {
        let offset = scale(mix(fingerprint), self.buckets) | self.odd;
        let (other, wrapped) = offset.overflowing_sub(bucket);
        std::hint::select_unpredictable(wrapped, other.wrapping_add(self.buckets), other)
    }
}

impl FirstPlacement for Mirrored {
    #[inline(always)]
    fn first_bucket(&self, hash: u64) -> u64 {
        scale(hash, self.buckets)
    }
}

/// For table `level` of a growing filter: the first table's bucket and fingerprint,
/// each with more bits. So two elements that look alike in one table look alike in
/// every earlier one, which is what makes deletes safe.
#[derive(Clone, Copy)]
pub(crate) struct Refined {
    pub(crate) first: Mirrored,
    pub(crate) first_bits: u32,
    pub(crate) bits: u32,
    pub(crate) level: u32,
}

/// An element's home in the first table, and the bits that later tables add to it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Lineage {
    pub(crate) first: Home,
    /// The top bits extend the first bucket, the low bits the fingerprint.
    extra: u64,
    /// The top bits say how the extension differs in the second bucket.
    twist: u64,
}

impl Lineage {
    #[inline(always)]
    pub(crate) fn new(hash: u64, first: Home) -> Self {
        let (extra, twist) = (remix(hash), remix(first.fingerprint));
        Self { first, extra, twist }
    }
}

impl Refined {
    #[inline(always)]
    pub(crate) fn locate(&self, lineage: &Lineage) -> Home {
        let Lineage { first, extra, twist } = *lineage;
        let wider = extra & ((1 << (self.bits - self.first_bits)) - 1);
        Home {
            buckets: [
                self.extend(first.buckets[0], extra),
                self.extend(first.buckets[1], extra ^ twist),
            ],
            fingerprint: first.fingerprint | wider.unbounded_shl(self.first_bits),
        }
    }

    /// An element's home in this table, from its home in a later one that is one level up.
    #[inline(always)]
    pub(crate) fn coarsen(&self, next: &Home) -> Home {
        Home {
            buckets: next.buckets.map(|bucket| bucket >> 1),
            fingerprint: next.fingerprint & low_bits(self.bits),
        }
    }

    /// What a home in this table tells of its element: enough for this table and earlier ones.
    pub(crate) fn lineage(&self, home: &Home) -> Lineage {
        let first = self
            .first
            .home(home.buckets[0] >> self.level, home.fingerprint & low_bits(self.first_bits));
        let extra = home.buckets[0].unbounded_shl(64 - self.level)
            | home.fingerprint.unbounded_shr(self.first_bits);
        Lineage { first, extra, twist: remix(first.fingerprint) }
    }

    /// `bucket`, followed by the top `level` bits of `bits`.
    #[inline(always)]
    fn extend(&self, bucket: u64, bits: u64) -> u64 {
        (bucket << self.level) | (bits >> 1 >> (63 - self.level))
    }
}

impl Placement for Refined {
    fn alternate(&self, bucket: u64, fingerprint: u64) -> u64 {
        let first_fingerprint = fingerprint & low_bits(self.first_bits);
        let first_bucket = self.first.alternate(bucket >> self.level, first_fingerprint);
        let extension = bucket & ((1 << self.level) - 1);
        self.extend(first_bucket, remix(first_fingerprint)) ^ extension
    }
}

/// Maps a uniform word onto `0..range` by its top bits.
#[inline(always)]
fn scale(word: u64, range: u64) -> u64 {
    ((u128::from(word) * u128::from(range)) >> 64) as u64
}

/// Mixes a word into its top bits. One multiplication would leave the offsets of
/// narrow fingerprints evenly spaced, and such tables fill less far.
#[inline(always)]
pub(crate) fn mix(word: u64) -> u64 {
    let word = word.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (word ^ (word >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

/// Mixes a word into all bits, independently of [`mix`].
#[inline(always)]
pub(crate) fn remix(word: u64) -> u64 {
    let word = mix(word);
    let word = mix(word ^ (word >> 32));
    word ^ (word >> 32)
}

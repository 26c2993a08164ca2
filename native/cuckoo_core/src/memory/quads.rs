//! Looking for a value in two buckets of four slots with a few vector instructions, whatever
//! the width of a slot. A lookup in a grown filter does this once for each table.
//!
//! A bucket is read as two pairs of slots, each with one unaligned load from the byte in
//! which it starts. Only x86-64 allows that beside atomic writes.

#![allow(unsafe_code)]

use super::sync::{AtomicU64, MODELLED};

/// The constants for one width.
#[derive(Clone, Copy)]
#[cfg_attr(
    not(target_arch = "x86_64"),
    expect(dead_code, reason = "there is no instruction to read them")
)]
pub(crate) struct Quads {
    bucket_bits: u64,
    /// The bytes between the loads of a bucket's two pairs.
    distance: u64,
    /// The width of a slot, as a vector shift takes it.
    bits: [u64; 2],
    /// For each pair, if the bucket starts on a byte: the low bit of its first slot, the low bits
    /// of both slots, and their top bits.
    firsts: [u64; 2],
    ones: [u64; 2],
    tops: [u64; 2],
}

impl Quads {
    /// `None` if this machine or this shape needs the portable way.
    pub(crate) fn new(bits: u32, slots: u32) -> Option<Self> {
        // With an odd width a bucket may start in the middle of a byte, and its second pair anywhere.
        let (shift, skew) = (4 * bits % 8, 2 * bits % 8);
        let fits = slots == 4 && shift + skew + 2 * bits <= 64;
        (fits && cfg!(target_arch = "x86_64") && !MODELLED).then(|| {
            let firsts = [1, 1 << skew];
            let ones = firsts.map(|first| first | first << bits);
            Self {
                bucket_bits: u64::from(4 * bits),
                distance: u64::from(2 * bits / 8),
                bits: [u64::from(bits), 0],
                firsts,
                ones,
                tops: ones.map(|ones| ones << (bits - 1)),
            }
        })
    }

    /// Whether either bucket has `value`. `None` if a load would pass the end of the words,
    /// as it does for the last few buckets.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    pub(crate) fn either_has(
        &self,
        words: &[AtomicU64],
        buckets: [u64; 2],
        value: u64,
    ) -> Option<bool> {
        use std::arch::x86_64::*;

        let starts = buckets.map(|bucket| bucket * self.bucket_bits);
        if starts[0].max(starts[1]) / 64 + 2 >= words.len() as u64 {
            return None;
        }
        // SAFETY: `distance` is at most 8, so a bucket's loads end within two words after its
        // first. The processor keeps them in order with other loads, as it does acquiring ones. A
        // slot that is being written may be read in parts, as it may on the portable way, and the
        // stripe's version tells of that. The rest computes on registers. SSE2 is part of x86-64.
        unsafe {
            let vector = |[low, high]: [u64; 2]| _mm_set_epi64x(high as i64, low as i64);
            let in_firsts = _mm_mul_epu32(_mm_set1_epi32(value as i32), vector(self.firsts));
            let pattern = _mm_or_si128(in_firsts, _mm_sll_epi64(in_firsts, vector(self.bits)));
            let (ones, distance) = (vector(self.ones), self.distance);
            let [first, second] = starts.map(
                #[inline(always)]
                |start| {
                    let pairs: __m128i;
                    std::arch::asm!(
                        "movq {pairs}, [{address}]",
                        "movhps {pairs}, [{address} + {distance}]",
                        pairs = out(xmm_reg) pairs,
                        address = in(reg) words.as_ptr().byte_add((start / 8) as usize),
                        distance = in(reg) distance,
                        options(nostack, preserves_flags),
                    );
                    // As `Layout::first_match`.
                    let difference =
                        _mm_xor_si128(_mm_srl_epi64(pairs, vector([start % 8, 0])), pattern);
                    _mm_andnot_si128(difference, _mm_sub_epi64(difference, ones))
                },
            );
            let found = _mm_and_si128(_mm_or_si128(first, second), vector(self.tops));
            Some(_mm_movemask_epi8(_mm_cmpeq_epi8(found, _mm_setzero_si128())) != 0xffff)
        }
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline(always)]
    pub(crate) fn either_has(&self, _: &[AtomicU64], _: [u64; 2], _: u64) -> Option<bool> {
        None
    }
}

#[cfg(all(test, not(loom), target_arch = "x86_64"))]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::Quads;
    use crate::memory::overwrite;
    use crate::table::Table;
    use crate::table::layout::{AnyLayout, low_bits};
    use crate::table::placement::{Home, Mirrored};

    #[test]
    fn it_answers_as_the_portable_way_does() {
        const BUCKETS: u64 = 64;
        let mut random = SmallRng::seed_from_u64(1);
        for bits in (4..=30).chain([32]) {
            let quads = Quads::new(bits, 4).unwrap();
            let table =
                Table::new(BUCKETS, AnyLayout::new(bits, 4), Mirrored::new(BUCKETS), ()).unwrap();
            overwrite(&table.words, std::iter::repeat_with(|| random.random()));
            let mut answers = [0; 2];
            // Each stored value, and each that differs from it in one bit, in its bucket and its neighbours.
            for (number, Home { fingerprint: stored, .. }) in table.occupants(0) {
                for fingerprint in (0..=bits).map(|bit| (stored ^ 1 << bit) & low_bits(bits)) {
                    for bucket in [BUCKETS - 1, 0, 1].map(|step| (number / 4 + step) % BUCKETS) {
                        let other = random.random_range(0..BUCKETS);
                        for buckets in [[bucket, other], [other, bucket]] {
                            if let Some(found) =
                                quads.either_has(&table.words, buckets, fingerprint)
                            {
                                assert_eq!(
                                    found,
                                    table.holds(&Home { buckets, fingerprint }),
                                    "{bits} bits"
                                );
                                answers[usize::from(found)] += 1;
                            }
                        }
                    }
                }
            }
            assert!(answers.iter().all(|&count| count > 4 * BUCKETS), "{bits} bits: {answers:?}");
        }
    }

    #[test]
    fn it_leaves_what_it_cannot_read_to_the_portable_way() {
        assert!(
            [(31, 4), (33, 4), (16, 2), (16, 8)]
                .iter()
                .all(|&(bits, slots)| Quads::new(bits, slots).is_none())
        );
        let table = Table::new(8, AnyLayout::new(18, 4), Mirrored::new(8), ()).unwrap();
        let ask = |buckets| Quads::new(18, 4).unwrap().either_has(&table.words, buckets, 1);
        assert_eq!([[0, 6], [0, 7], [7, 0]].map(ask), [Some(false), None, None]);
    }
}

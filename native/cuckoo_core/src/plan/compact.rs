//! The smallest table with overlapping buckets. As in `sizing`, there is no `pow` or `log` here.

use std::ops::RangeInclusive;

use super::sizing::{Shape, fingerprints, slack};

/// With its mark, a slot has 8 to 64 bits.
pub(super) const WIDTHS: RangeInclusive<u32> = 7..=63;
/// A search that is any shorter does not reach [`LOAD`].
pub(super) const LEAST_EVICTIONS: u64 = 500;
/// In thousandths: a margin under the load at the first refusal.
const LOAD: u64 = 945;
/// For five elements to share a fingerprint and two buckets, which hold four.
const MOST_CROWDING_RISK: f64 = 0.001;

/// The one that holds `capacity` elements at no more than `rate`. A table that is a little larger
/// errs a little less, which can save a bit in every slot.
pub(super) fn smallest(capacity: u64, rate: f64) -> Option<Shape> {
    let least = ((capacity * 1000).div_ceil(LOAD) + slack(capacity)).div_ceil(2);
    let narrowest = |fingerprint_bits| {
        let shape =
            |pairs| Shape { buckets: 2 * pairs, fingerprint_bits, bucket_slots: 2, overlaps: true };
        let is_enough = |pairs| {
            let rate_of_shape = rate_when_full(shape(pairs), capacity);
            let square = rate_of_shape * rate_of_shape;
            rate_of_shape <= rate && capacity as f64 * square * square / 120.0 <= MOST_CROWDING_RISK
        };
        // Past a quarter more, the next width is smaller.
        let (mut low, mut high) = (least, least + least / 4);
        is_enough(high).then(|| {
            while low < high {
                let middle = low.midpoint(high);
                (low, high) = if is_enough(middle) { (low, middle) } else { (middle + 1, high) };
            }
            shape(high)
        })
    };
    WIDTHS.filter_map(narrowest).min_by_key(|shape| shape.bits())
}

/// The look-alikes that a stranger can expect: just over the false-positive rate.
pub(super) fn rate_when_full(shape: Shape, capacity: u64) -> f64 {
    const HASHES: f64 = u64::MAX as f64;
    // The hashes that have one fingerprint and one first bucket, on average.
    let mean = HASHES / (shape.buckets as f64 * fingerprints(shape.fingerprint_bits));
    // They come in whole numbers, and a stranger is more likely to be among many.
    let with_same_first = mean + mean.fract() * (1.0 - mean.fract()) / mean;
    capacity as f64 * (with_same_first + mean) / HASHES
}

//! The formulas for a table's size and its error rate.
//!
//! `import` needs a filter of the snapshot's shape, so the same options must give the same
//! size on every machine and in every release. Hence no `pow` or `log` in [`buckets`].

/// The dimensions of one table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) buckets: u64,
    pub(crate) fingerprint_bits: u32,
    pub(crate) bucket_slots: u32,
    /// Whether each bucket shares its two slots with its neighbours.
    pub(crate) overlaps: bool,
}

impl Shape {
    pub(crate) fn slots(self) -> u64 {
        match self.overlaps {
            true => self.buckets.saturating_add(1),
            false => self.buckets.saturating_mul(self.bucket_slots.into()),
        }
    }

    pub(crate) fn slot_bits(self) -> u32 {
        self.fingerprint_bits + u32::from(self.overlaps)
    }

    pub(crate) fn bits(self) -> u64 {
        self.slots() * u64::from(self.slot_bits())
    }

    pub(crate) fn words(self) -> u64 {
        self.bits().div_ceil(64)
    }
}

/// A growing filter's error rate stays under its first table's times this, but for
/// collisions of whole hashes.
pub(crate) const GROWTH_ERROR: f64 = 1.75;

/// The least `max_evictions` of each column of [`LOADS`].
const EVICTIONS: [u64; 5] = [1, 4, 16, 64, 500];

/// For the least bucket size of each row, the load to size for, in thousandths: a margin
/// under the load at the first refusal, measured in tables of 16 million slots.
const LOADS: [(u32, [u64; 5]); 7] = [
    (1, [8, 50, 220, 360, 420]),
    (2, [120, 280, 580, 740, 830]),
    (3, [320, 520, 760, 850, 910]),
    (4, [480, 680, 840, 910, 950]),
    (6, [660, 820, 910, 950, 970]),
    (8, [770, 880, 940, 960, 980]),
    (16, [900, 950, 970, 980, 985]),
];

/// An even number of buckets that holds `capacity` distinct elements.
pub(crate) fn buckets(capacity: u64, bits: u32, bucket_slots: u32, max_evictions: u64) -> u64 {
    let load = safe_load(capacity, bits, bucket_slots, max_evictions);
    let slots = (capacity * 1000).div_ceil(load) + slack(capacity);
    slots.div_ceil(bucket_slots.into()).next_multiple_of(2)
}

/// How many distinct elements fit in `slots` slots that are placed as those of `first` are.
pub(crate) fn room(slots: u64, first: Shape, max_evictions: u64) -> u64 {
    let load = safe_load(slots, first.fingerprint_bits, first.bucket_slots, max_evictions);
    slots.saturating_sub(slack(slots)) * load / 1000
}

/// The smaller the table, the more its fill varies.
pub(super) fn slack(capacity: u64) -> u64 {
    2 * capacity.isqrt() + 32
}

fn safe_load(capacity: u64, bits: u32, bucket_slots: u32, max_evictions: u64) -> u64 {
    let is_safe = |&load: &u64| crowding_risk(capacity, bits, bucket_slots, load) <= 0.01;
    (1..=measured_load(bits, bucket_slots, max_evictions)).rev().find(is_safe).unwrap_or(1)
}

fn measured_load(bits: u32, bucket_slots: u32, max_evictions: u64) -> u64 {
    let (_, row) = LOADS[LOADS.partition_point(|&(least, _)| least <= bucket_slots) - 1];
    let column = EVICTIONS.partition_point(|&least| least <= max_evictions) - 1;
    // With 4 bits a bucket has only 15 neighbours, and a search reaches fewer new ones.
    row[if bits < 8 { column.saturating_sub(1) } else { column }]
}

/// An upper bound on the chance that more elements share a fingerprint and two buckets
/// than those can hold: the first term of a Poisson tail. It matters only where both
/// fingerprints and buckets are small.
fn crowding_risk(capacity: u64, bits: u32, bucket_slots: u32, load: u64) -> f64 {
    let room = 2 * bucket_slots;
    let mean = f64::from(room) * load as f64 / 1000.0 / fingerprints(bits);
    (1..=room).fold(capacity as f64, |risk, count| risk * mean / f64::from(count + 1))
}

/// The chance that a stranger is found in any of these tables, given the size of each.
pub(crate) fn error_rate(tables: impl Iterator<Item = (Shape, u64)>) -> f64 {
    let log_of_missing = |(shape, size)| size as f64 * (-1.0 / classes(shape)).ln_1p();
    tables.map(log_of_missing).sum::<f64>().exp_m1().abs()
}

/// As [`error_rate`], where no two elements of a table look alike.
pub(crate) fn error_rate_of_distinct(tables: impl Iterator<Item = (Shape, u64)>) -> f64 {
    let log_of_missing = |(shape, size)| (-(size as f64 / classes(shape)).min(1.0)).ln_1p();
    tables.map(log_of_missing).sum::<f64>().exp_m1().abs()
}

/// How many elements a table can tell apart. The hash allows 2^64, however wide the fingerprint.
fn classes(shape: Shape) -> f64 {
    let pairs = (shape.buckets as f64 / 2.0).max(1.0);
    (pairs * fingerprints(shape.fingerprint_bits)).min(u64::MAX as f64)
}

/// How many fingerprints there are of a width: all values but 0.
pub(super) fn fingerprints(bits: u32) -> f64 {
    (u64::MAX >> (64 - bits)) as f64
}

/// How many bits wider than the first table's the fingerprints of a level are. The
/// error rates then sum to 1 + 1/4 + 1/8 + ..., under 1.5 times the first table's.
pub(crate) const fn extra_bits(level: u32) -> u32 {
    if level == 0 { 0 } else { level + 1 }
}

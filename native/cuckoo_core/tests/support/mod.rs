//! Shared by the tests and the examples, each of which uses a part.
#![allow(dead_code)]

use cuckoo_core::{Budget, Config, Filter, MergeError, Op, Options, Outcome, Width};
use proptest::test_runner::{Config as ProptestConfig, RngSeed};

/// The hash of the element numbered `n` (SplitMix64).
pub fn hash(n: u64) -> u64 {
    let word = n.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

/// Elements from this number on are never added.
pub const STRANGERS: u64 = 1 << 60;

pub fn widths() -> impl Iterator<Item = u32> {
    [4].into_iter().chain(8..=32).chain([64])
}

pub fn shape(capacity: u64, bits: u32, bucket_slots: u32) -> Options {
    Options { width: Width::Bits(bits), bucket_slots, ..Options::new(capacity) }
}

pub fn growing(options: Options) -> Options {
    Options { grow_to: Some(u64::MAX), ..options }
}

pub fn new(options: Options) -> Filter {
    Filter::new(Config::plan(&options).unwrap()).unwrap()
}

/// Runs an operation on element `n`, waiting for other writers.
pub fn apply(filter: &Filter, op: Op, n: u64) -> Outcome {
    loop {
        match filter.apply(op, hash(n), &Budget::unlimited()) {
            Ok(outcome) => return outcome,
            Err(_) => std::thread::yield_now(),
        }
    }
}

/// Adds elements up to the first refusal, and returns how many went in.
pub fn fill(filter: &Filter, elements: impl IntoIterator<Item = u64>) -> u64 {
    let (mut hashes, mut outcomes) = (elements.into_iter().map(hash), [Outcome::Done; 256]);
    let mut added = 0;
    loop {
        let done = filter.apply_many(Op::Add, &mut hashes, &mut outcomes, &Budget::unlimited());
        added += done as u64;
        if done < outcomes.len() {
            return added;
        }
    }
}

/// The most bits an element and the highest expected error rate of a default filter that
/// grows from `start`, at any size from 100,000 to `end`.
pub fn worst_while_growing(start: u64, end: u64) -> (f64, f64) {
    let filter = new(growing(Options::new(start)));
    assert_eq!(fill(&filter, 0..99_999), 99_999);
    let (mut tables, mut bits, mut rate) = (0, 0.0f64, 0.0f64);
    for n in 99_999..end {
        assert_eq!(apply(&filter, Op::Add, n), Outcome::Done);
        if filter.tables() > tables || n == end - 1 {
            tables = filter.tables();
            bits = bits.max(filter.memory() as f64 * 8.0 / filter.size() as f64);
            rate = rate.max(filter.false_positive_rate());
        }
    }
    (bits, rate)
}

pub fn merge(a: &Filter, b: &Filter) -> Result<Filter, MergeError> {
    let merged = a.turn().duplicate().unwrap();
    absorb(&merged, b).map(|()| merged)
}

/// The whole of a merge, however often the target is busy.
pub fn absorb(target: &Filter, source: &Filter) -> Result<(), MergeError> {
    let mut first = 0;
    loop {
        match target.absorb(source, first) {
            Err(MergeError::BusyAt(slot)) => first = slot,
            result => return result,
        }
    }
}

pub fn expiring(generations: u32, options: Options) -> Options {
    Options { generations: Some(generations), ..options }
}

pub fn compact(capacity: u64, rate: f64) -> Options {
    Options { compact: true, width: Width::ForRate(rate), ..Options::new(capacity) }
}

pub fn unique(options: Options) -> Options {
    Options { unique: true, ..options }
}

/// The share of `probes` strangers that the filter finds.
pub fn measured_rate(filter: &Filter, probes: u64) -> f64 {
    let (mut hashes, mut outcomes) =
        ((STRANGERS..STRANGERS + probes).map(hash), [Outcome::Absent; 256]);
    let batches = (0..probes.div_ceil(256)).map(|_| {
        let done =
            filter.apply_many(Op::Contains, &mut hashes, &mut outcomes, &Budget::unlimited());
        outcomes[..done].iter().filter(|&&outcome| outcome == Outcome::Present).count()
    });
    batches.sum::<usize>() as f64 / probes as f64
}

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

//! Each filter behind one trait, all hashing the same 16-byte keys with XXH3.

use std::hash::{BuildHasherDefault, Hasher};
use std::hint::black_box;

use cuckoo_core::{Budget, Config, Op, Options, Outcome, Width};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The rate of 16-bit fingerprints in buckets of four, at 95% load.
const RATE: f64 = 0.000_116;

#[derive(Default)]
struct Xxh3(u64);

impl Hasher for Xxh3 {
    #[inline(always)]
    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxh3_64_with_seed(bytes, self.0);
    }

    #[inline(always)]
    fn finish(&self) -> u64 {
        self.0
    }
}

type BuildXxh3 = BuildHasherDefault<Xxh3>;

pub trait Contender {
    /// Runs `op` on every key, and returns how often it succeeded. `None` if it has no such call.
    fn run(&mut self, op: Op, keys: &[u128]) -> Option<usize>;
}

pub type Make = fn(usize) -> Box<dyn Contender>;

pub const OURS: &str = "cuckoo_core";
pub const BATCHED: &str = "cuckoo_core, batches";
pub const OURS_8: &str = "cuckoo_core, 8 bits";
pub const ATOMIC: &str = "atomic-cuckoo-filter";
pub const QFILTER: &str = "qfilter";
pub const BLOOM: &str = "fastbloom";
pub const CUCKOO_8: &str = "cuckoofilter (8 bits)";

pub const ALL: [(&str, Make); 7] = [
    (OURS, |size| Box::new(ours(size, 16))),
    (BATCHED, |size| Box::new(Batched(ours(size, 16)))),
    (ATOMIC, |size| {
        let builder = atomic_cuckoo_filter::CuckooFilterBuilder::<Xxh3>::default();
        Box::new(builder.capacity(size).build().unwrap())
    }),
    (QFILTER, |size| {
        Box::new(
            qfilter::Filter::new_with_hasher(size as u64, 1.06 * RATE, BuildXxh3::new()).unwrap(),
        )
    }),
    (BLOOM, |size| {
        let builder = fastbloom::AtomicBloomFilter::with_false_pos(RATE);
        Box::new(builder.hasher(BuildXxh3::new()).expected_items(size))
    }),
    (OURS_8, |size| Box::new(ours(size, 8))),
    (CUCKOO_8, |size| Box::new(cuckoofilter::CuckooFilter::<Xxh3>::with_capacity(size))),
];

fn ours(size: usize, bits: u32) -> cuckoo_core::Filter {
    let options = Options { width: Width::Bits(bits), ..Options::new(size as u64) };
    cuckoo_core::Filter::new(Config::plan(&options).unwrap()).unwrap()
}

/// The one timed loop.
#[inline(always)]
fn count(keys: &[u128], mut call: impl FnMut(&u128) -> bool) -> Option<usize> {
    let mut successes = 0;
    for key in keys {
        successes += usize::from(call(black_box(key)));
    }
    Some(successes)
}

#[inline(always)]
fn hash(key: &u128) -> u64 {
    xxh3_64(&key.to_ne_bytes())
}

impl Contender for cuckoo_core::Filter {
    fn run(&mut self, op: Op, keys: &[u128]) -> Option<usize> {
        let budget = Budget::unlimited();
        match op {
            Op::Contains => count(keys, |key| self.contains(hash(key))),
            Op::Delete => {
                count(keys, |key| self.apply(Op::Delete, hash(key), &budget) == Ok(Outcome::Done))
            }
            _ => count(keys, |key| self.apply(Op::Add, hash(key), &budget) == Ok(Outcome::Done)),
        }
    }
}

struct Batched(cuckoo_core::Filter);

impl Contender for Batched {
    fn run(&mut self, op: Op, keys: &[u128]) -> Option<usize> {
        let mut outcomes = [Outcome::Absent; 1000];
        let successes = keys.chunks(outcomes.len()).map(|batch| {
            let done = self.0.apply_many(
                op,
                &mut batch.iter().map(hash),
                &mut outcomes,
                &Budget::unlimited(),
            );
            outcomes[..done]
                .iter()
                .filter(|outcome| matches!(outcome, Outcome::Present | Outcome::Done))
                .count()
        });
        Some(successes.sum())
    }
}

impl Contender for atomic_cuckoo_filter::CuckooFilter<Xxh3> {
    fn run(&mut self, op: Op, keys: &[u128]) -> Option<usize> {
        match op {
            Op::Contains => count(keys, |key| self.contains(key)),
            Op::Delete => count(keys, |key| self.remove(key)),
            _ => count(keys, |key| self.insert(key).is_ok()),
        }
    }
}

impl Contender for qfilter::Filter<Box<[u8]>, BuildXxh3> {
    fn run(&mut self, op: Op, keys: &[u128]) -> Option<usize> {
        match op {
            Op::Contains => count(keys, |key| self.contains(key)),
            Op::Delete => count(keys, |key| self.remove(key)),
            _ => count(keys, |key| self.insert_duplicated(key).is_ok()),
        }
    }
}

impl Contender for fastbloom::AtomicBloomFilter<BuildXxh3> {
    fn run(&mut self, op: Op, keys: &[u128]) -> Option<usize> {
        match op {
            Op::Contains => count(keys, |key| self.contains(key)),
            Op::Delete => None,
            _ => count(keys, |key| self.insert(key)).map(|_| keys.len()),
        }
    }
}

impl Contender for cuckoofilter::CuckooFilter<Xxh3> {
    fn run(&mut self, op: Op, keys: &[u128]) -> Option<usize> {
        match op {
            Op::Contains => count(keys, |key| self.contains(key)),
            Op::Delete => count(keys, |key| self.delete(key)),
            _ => count(keys, |key| self.add(key).is_ok()),
        }
    }
}

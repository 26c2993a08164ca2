//! Races, checked by loom on the real code: `make loom`.
//!
//! Each model lays out a table of eight buckets by hand, so that an add must move the
//! fingerprint that another thread is after. Readers are spawned and the main thread
//! writes: the other way round, loom misses interleavings with a load-then-store.

mod calls;
mod compact;
mod expiry;
mod growth;
mod journal;
mod whole;
mod window;

use loom::sync::Arc;
use loom::thread::{JoinHandle, spawn, yield_now};

use crate::filter::storage::dispatch;
use crate::locking::Stripes;
use crate::store::Store;
use crate::table::placement::{Home, remix};
use crate::{Budget, Config, Filter, Op, Options, Outcome, Stall};

/// Fingerprint bits and bucket slots: the default, a word a slot, and one whose slots
/// straddle words (the first of bucket 1 takes bits 46 to 68).
const SHAPES: [(u32, u32); 3] = [(16, 4), (64, 1), (23, 2)];

fn check(model: fn(Scene)) {
    for (bits, slots) in SHAPES {
        explore(move || model(Scene::new(bits, slots)));
    }
}

fn explore(model: impl Fn() + Send + Sync + 'static) {
    explore_to(3, model);
}

fn explore_to(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.max_branches = 100_000;
    builder.preemption_bound.get_or_insert(preemptions);
    builder.check(model);
}

struct Scene {
    filter: Arc<Filter>,
    next: std::cell::Cell<u64>,
}

impl Scene {
    fn new(fingerprint_bits: u32, bucket_slots: u32) -> Self {
        Self::with(Options::new(1), fingerprint_bits, bucket_slots)
    }

    fn with(options: Options, fingerprint_bits: u32, bucket_slots: u32) -> Self {
        let default = Config::plan(&options).unwrap();
        let mut filter = Filter::new(Config {
            buckets: 8,
            fingerprint_bits,
            bucket_slots,
            max_evictions: 3,
            ..default
        })
        .unwrap();
        filter.stripes = Stripes::new(4).unwrap();
        Self::of(filter)
    }

    fn growing() -> Self {
        Self::growing_with(Options::new(1))
    }

    fn growing_with(options: Options) -> Self {
        let default = Config::plan(&options).unwrap();
        let config = Config { buckets: 2, bucket_slots: 2, grow_to: Some(100), ..default };
        let mut filter = Filter::new(config).unwrap();
        filter.stripes = Stripes::new(2).unwrap();
        Self::of(filter)
    }

    fn of(filter: Filter) -> Self {
        Self { filter: Arc::new(filter), next: 0.into() }
    }

    /// A fresh hash with these two buckets, in this order.
    fn hash(&self, buckets: [u64; 2]) -> u64 {
        loop {
            let hash = remix(self.next.replace(self.next.get() + 1) + 1);
            if home(&self.filter, hash).buckets == buckets {
                return hash;
            }
        }
    }

    fn put(&self, hash: u64, bucket: u64) {
        let home = home(&self.filter, hash);
        let lock = self.filter.stripes.lock(home.fingerprint).unwrap();
        dispatch!(self.filter, table => table.set_age(table.place(&Home { buckets: [bucket; 2], ..home }, &lock).unwrap(), 0, &lock), _ => unreachable!());
        lock.count_in();
    }

    /// Fills `bucket` with elements whose first bucket is `other`. Returns the one that
    /// a search would move.
    fn fill(&self, bucket: u64, other: u64) -> u64 {
        let hashes: Vec<_> =
            (0..self.filter.config.bucket_slots).map(|_| self.hash([other, bucket])).collect();
        hashes.iter().for_each(|&hash| self.put(hash, bucket));
        hashes[0]
    }

    /// A resident of bucket 1, and a newcomer whose add moves it to bucket 0: from the
    /// bucket that a lookup reads second to the one that it reads first.
    fn one_move(&self) -> (u64, u64) {
        let resident = self.fill(1, 0);
        self.fill(2, 1);
        (resident, self.hash([1, 2]))
    }

    fn spawn<T: 'static>(&self, work: impl FnOnce(&Filter) -> T + 'static) -> JoinHandle<T> {
        let filter = self.filter.clone();
        spawn(move || work(&filter))
    }

    fn spawn_op(&self, op: Op, hash: u64) -> JoinHandle<Outcome> {
        self.spawn(move |filter| apply(filter, op, hash))
    }

    fn assert_copies(&self, hash: u64, copies: u32) {
        assert_eq!(self.filter.count(hash), Ok(copies));
        assert_eq!(self.filter.size(), dispatch!(self.filter, store => store.recount()));
    }
}

fn home(filter: &Filter, hash: u64) -> Home {
    dispatch!(filter, table => table.key(hash), chain => chain.key(hash).first)
}

fn until_done<T>(attempt: impl Fn() -> Result<T, Stall>) -> T {
    loop {
        match attempt() {
            Ok(result) => return result,
            Err(_) => yield_now(),
        }
    }
}

fn apply(filter: &Filter, op: Op, hash: u64) -> Outcome {
    until_done(|| filter.apply(op, hash, &Budget::unlimited()))
}

/// As [`apply`], for a fingerprint that no hash need have.
fn apply_at(filter: &Filter, op: Op, buckets: [u64; 2], fingerprint: u64) -> Outcome {
    let (home, budget) = (Home { buckets, fingerprint }, Budget::unlimited());
    until_done(
        || dispatch!(filter, table => filter.run(table, op, &home, &budget), _ => unreachable!()),
    )
}

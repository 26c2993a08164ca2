//! The filter, and its calls on one element.

mod batch;
mod expiry;
mod merge;
mod replica;
mod state;
pub(crate) mod storage;
mod whole;

use std::any::Any;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::budget::{Budget, Stall};
use crate::clock::Clock;
use crate::locking::Stripes;
use crate::memory::sync::spin_loop;
use crate::memory::{Loan, OutOfMemory};
use crate::plan::Config;
use crate::store::{Adding, Evicted, Intent, Outcome, Store};
use crate::table::layout::low_bits;
use crate::table::placement::Placement;
use crate::time::Now;
pub use merge::MergeError;
use storage::{Storage, dispatch, dispatch_by_tables};
pub use whole::Turn;

/// A call that takes one hash, alone or in a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Gives `Present` or `Absent`.
    Contains,
    /// Stores a copy, unless the filter is unique and has one. Gives `Done` or `Full`.
    Add,
    /// Stores a copy if there is none. Gives `Done`, `AlreadyExists` or `Full`.
    AddNew,
    /// Removes a copy. Gives `Done` or `NotFound`.
    Delete,
}

/// A cuckoo filter that any number of threads may share.
pub struct Filter {
    /// As it was made. [`Self::current_config`] has a limit to growth that was raised since.
    pub(crate) config: Config,
    pub(crate) storage: Storage,
    pub(crate) stripes: Stripes,
    /// The adds that found no room. Only they touch it.
    refused: AtomicU64,
    /// Whether there were any before that count was last reset.
    had_refused: AtomicBool,
    /// If the filter has generations.
    clock: Option<Box<Mutex<Clock>>>,
    /// While an import overwrites the tables, what they are becoming.
    incoming: Loan<Filter>,
    label: Mutex<Vec<u8>>,
}

impl Filter {
    /// An empty filter.
    pub fn new(config: Config) -> Result<Self, OutOfMemory> {
        Self::with_offsets(config, &[])
    }

    /// An empty filter, of any kind. `offsets` has [`Config::legacy_offsets`] of them.
    pub fn with_offsets(config: Config, offsets: &[u32]) -> Result<Self, OutOfMemory> {
        let storage = Storage::new(&config, offsets)?;
        let stripes = Stripes::new(config.stripes())?;
        let clock = config.generations.map(|count| Clock::new(count as usize, Now::read()));
        Ok(Self {
            config,
            storage,
            stripes,
            refused: AtomicU64::new(0),
            had_refused: AtomicBool::new(false),
            clock: clock.map(|clock| Box::new(Mutex::new(clock))),
            incoming: Loan::new(),
            label: Mutex::default(),
        })
    }

    /// Whether the hash, or one that looks like it, is in the filter.
    #[inline(always)]
    pub fn contains(&self, hash: u64) -> bool {
        match &self.storage {
            // The other shapes are not inlined: they would cost these two their registers.
            Storage::Bits16(table) => self.look_up(table, &table.key(hash)),
            Storage::Bits8(table) => self.look_up(table, &table.key(hash)),
            _ => self.contains_in_any(hash, &Budget::unlimited()),
        }
    }

    #[inline(always)]
    fn contains_in_any(&self, hash: u64, budget: &Budget) -> bool {
        /// One for each kind of store, so that none pays for the registers of another.
        #[inline(never)]
        fn contains_in<S: Store>(filter: &Filter, store: &S, hash: u64, budget: &Budget) -> bool {
            book_probe(store, budget);
            let key = store.key(hash);
            store.look_ahead(&key);
            filter.look_up(store, &key)
        }
        dispatch_by_tables!(self, store => contains_in(self, store, hash, budget))
    }

    /// Runs one operation, atomically.
    #[inline(always)]
    pub fn apply(&self, op: Op, hash: u64, budget: &Budget) -> Result<Outcome, Stall> {
        macro_rules! look_up {
            ($store:ident) => {
                Ok(self.look_up($store, &$store.key(hash)).into())
            };
        }
        // Only what needs few registers is inlined, or the default filter would pay for it.
        match (op, &self.storage) {
            (Op::Contains, Storage::Bits16(table)) => look_up!(table),
            (Op::Contains, Storage::Wide(table)) => look_up!(table),
            (Op::Contains, Storage::Expiring16(table)) => look_up!(table),
            (Op::Contains, Storage::ExpiringWide(table)) => look_up!(table),
            (Op::Contains, Storage::Growing16(first)) if !first.has_grown() => look_up!(first),
            (Op::Contains, Storage::GrowingWide(first)) if !first.has_grown() => look_up!(first),
            (Op::Contains, Storage::Window16(first)) if !first.has_grown() => look_up!(first),
            (Op::Contains, Storage::WindowWide(first)) if !first.has_grown() => look_up!(first),
            (Op::Contains, _) => Ok(self.contains_in_any(hash, budget).into()),
            (_, Storage::Bits16(table)) => {
                self.run(table, op, &self.prepare(table, op, hash), budget)
            }
            _ => self.apply_to_any(op, hash, budget),
        }
    }

    #[inline(never)]
    fn apply_to_any(&self, op: Op, hash: u64, budget: &Budget) -> Result<Outcome, Stall> {
        #[inline(never)]
        fn apply_to<S: Store>(
            filter: &Filter,
            store: &S,
            op: Op,
            hash: u64,
            budget: &Budget,
        ) -> Result<Outcome, Stall> {
            book_probe(store, budget);
            filter.run(store, op, &filter.prepare(store, op, hash), budget)
        }
        dispatch_by_tables!(self, store => apply_to(self, store, op, hash, budget))
    }

    /// Derives the key, and starts loading all that the operation will touch.
    #[inline(always)]
    pub(crate) fn prepare<S: Store>(&self, store: &S, op: Op, hash: u64) -> S::Key {
        let key = store.key(hash);
        let (writes, adds) = (op != Op::Contains, matches!(op, Op::Add | Op::AddNew));
        if writes {
            self.stripes.prefetch(store.guard(&key));
        }
        store.prefetch(&key, Intent { looks: op != Op::Add || self.config.unique, writes, adds });
        key
    }

    #[inline(always)]
    pub(crate) fn run<S: Store>(
        &self,
        store: &S,
        op: Op,
        key: &S::Key,
        budget: &Budget,
    ) -> Result<Outcome, Stall> {
        match op {
            Op::Contains => Ok(self.look_up(store, key).into()),
            Op::Add | Op::AddNew => self.add(store, key, self.adding(op, budget)),
            Op::Delete => {
                let lock = self.stripes.lock(store.guard(key))?;
                if !store.remove(key, &lock) {
                    return Ok(Outcome::NotFound);
                }
                lock.count_out();
                Ok(Outcome::Done)
            }
        }
    }

    #[inline(always)]
    fn add<S: Store>(&self, store: &S, key: &S::Key, how: Adding) -> Result<Outcome, Stall> {
        let outcome = store.add(key, how)?;
        if outcome == Outcome::Full {
            self.refused.fetch_add(1, Relaxed);
        }
        Ok(outcome)
    }

    #[inline(always)]
    fn adding<'a>(&'a self, op: Op, budget: &'a Budget) -> Adding<'a> {
        let if_present = match op {
            Op::AddNew => Some(Outcome::AlreadyExists),
            _ => self.config.unique.then_some(Outcome::Done),
        };
        Adding {
            stripes: &self.stripes,
            if_present,
            age: 0,
            capacity: Some(self.config.capacity),
            max_evictions: self.config.max_evictions,
            budget,
        }
    }

    #[inline(always)]
    pub(crate) fn look_up<S: Store>(&self, store: &S, key: &S::Key) -> bool {
        let watch = self.stripes.watch(store.guard(key));
        let found = store.holds(key);
        if watch.is_quiet() { found } else { self.look_again(store, *key) }
    }

    /// A turn of this loop is repeated only when some writer has made progress.
    #[cold]
    #[inline(never)]
    fn look_again<S: Store>(&self, store: &S, key: S::Key) -> bool {
        loop {
            let watch = self.stripes.watch(store.guard(&key));
            let found = store.holds(&key);
            if found || watch.is_quiet() {
                return found;
            }
            // `incoming` is locked for writing only while no version says "importing".
            if watch.saw_import()
                && let Some(found) = self.incoming.try_with(|new| new.store::<S>().holds(&key))
            {
                return found;
            }
            spin_loop();
        }
    }

    /// The filter's store, or the chain inside it.
    pub(crate) fn store<S: Store>(&self) -> &S {
        let [store, chain]: [&dyn Any; 2] =
            dispatch!(self, table => [table, table], growing => [growing, &**growing]);
        (store.downcast_ref().or(chain.downcast_ref()))
            .expect("filters of one shape have one kind of store")
    }

    /// How many copies match. Locks as a writer does, so as not to count one that is moving twice.
    pub fn count(&self, hash: u64) -> Result<u32, Stall> {
        dispatch!(self, store => {
            let key = store.key(hash);
            let _lock = self.stripes.lock(store.guard(&key))?;
            Ok(Store::copies(store, &key))
        })
    }

    /// Adds, overwriting a random fingerprint of the two buckets if there is no room.
    ///
    /// # Panics
    /// If the filter grows.
    pub fn force_add(&self, hash: u64, budget: &Budget) -> Result<Option<Evicted>, Stall> {
        // It always searches, since an eviction loses an element.
        let how = Adding { capacity: None, ..self.adding(Op::Add, budget) };
        dispatch!(self, table => match table.add(&table.key(hash), how)? {
            Outcome::Full => table.evict_for(&table.key(hash), how),
            _ => Ok(None),
        }, _ => panic!("a growing filter takes no forced add"))
    }

    /// Whether the fingerprint is in that bucket or its alternate. `None` if either is
    /// out of range, or if the filter grows and so has no one numbering of buckets.
    pub fn contains_fingerprint(&self, bucket: u64, fingerprint: u64) -> Option<bool> {
        let is_valid = bucket < self.config.buckets
            && (1..=low_bits(self.config.fingerprint_bits)).contains(&fingerprint);
        dispatch!(self,
            table => is_valid.then(|| self.look_up(table, &table.placement.home(bucket, fingerprint))),
            _ => None)
    }
}

/// Two buckets of the usual size cost less than it would to book them.
#[inline(always)]
fn book_probe(store: &impl Store, budget: &Budget) {
    let cost = store.probe_cost();
    if cost > 3 {
        budget.book(cost);
    }
}

//! The filter, and its calls on one element.

use std::any::Any;
use std::hash::{BuildHasher, RandomState};

use crate::chain::Chain;
use crate::layout::{AnyLayout, Fixed, Layout, low_bits};
use crate::legacy::Xored;
use crate::memory::Words;
use crate::placement::{Mirrored, Placement};
use crate::store::{Adding, Store};
use crate::stripes::Stripes;
use crate::sync::{RwLock, spin_loop};
use crate::table::Table;
use crate::{Budget, Config, OutOfMemory, Stall, sizing};

/// A call that takes one hash, alone or in a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Gives `Present` or `Absent`.
    Contains,
    /// Stores a copy. Gives `Done` or `Full`.
    Add,
    /// Stores a copy if there is none. Gives `Done`, `AlreadyExists` or `Full`.
    AddNew,
    /// Removes a copy. Gives `Done` or `NotFound`.
    Delete,
}

/// The result of an [`Op`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Outcome {
    Absent,
    Present,
    Done,
    AlreadyExists,
    NotFound,
    Full,
}

impl From<bool> for Outcome {
    #[inline(always)]
    fn from(found: bool) -> Self {
        if found { Self::Present } else { Self::Absent }
    }
}

/// What a forced add overwrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Evicted {
    pub bucket: u64,
    pub fingerprint: u64,
}

/// The storage, with the common shapes compiled apart.
#[repr(u8)]
pub(crate) enum Storage {
    Bits8(Table<Fixed<8, 4>, Mirrored>),
    Bits12(Table<Fixed<12, 4>, Mirrored>),
    Bits16(Table<Fixed<16, 4>, Mirrored>),
    Bits32(Table<Fixed<32, 4>, Mirrored>),
    Any(Table<AnyLayout, Mirrored>),
    Legacy(Table<AnyLayout, Xored>),
    Growing(Chain),
}

/// Evaluates the first arm for whichever single table the filter has, or the second
/// for its chain. With one arm, evaluates that for any [`Store`].
macro_rules! dispatch {
    ($filter:expr, $store:ident => $body:expr) => {
        dispatch!($filter, $store => $body, $store => $body)
    };
    ($filter:expr, $table:ident => $fixed:expr, $chain:pat => $growing:expr) => {
        match &$filter.storage {
            $crate::filter::Storage::Bits8($table) => $fixed,
            $crate::filter::Storage::Bits12($table) => $fixed,
            $crate::filter::Storage::Bits16($table) => $fixed,
            $crate::filter::Storage::Bits32($table) => $fixed,
            $crate::filter::Storage::Any($table) => $fixed,
            $crate::filter::Storage::Legacy($table) => $fixed,
            $crate::filter::Storage::Growing($chain) => $growing,
        }
    };
}
pub(crate) use dispatch;

/// A cuckoo filter that any number of threads may share.
pub struct Filter {
    pub(crate) config: Config,
    pub(crate) storage: Storage,
    pub(crate) stripes: Stripes,
    /// While an import overwrites the tables, what they are becoming.
    pub(crate) incoming: RwLock<Option<Box<Filter>>>,
}

impl Filter {
    /// An empty filter. A legacy one is made by [`Filter::with_offsets`].
    pub fn new(config: Config) -> Result<Self, OutOfMemory> {
        assert!(config.legacy.is_none(), "a legacy filter needs its offsets");
        let Config { buckets, fingerprint_bits, bucket_slots, .. } = config;
        let placement = Mirrored::new(buckets);
        let storage = match (fingerprint_bits, bucket_slots) {
            _ if config.grows() => Storage::Growing(Chain::new(&config)?),
            (8, 4) => Storage::Bits8(Table::new(buckets, Fixed, placement)?),
            (12, 4) => Storage::Bits12(Table::new(buckets, Fixed, placement)?),
            (16, 4) => Storage::Bits16(Table::new(buckets, Fixed, placement)?),
            (32, 4) => Storage::Bits32(Table::new(buckets, Fixed, placement)?),
            (bits, slots) => {
                Storage::Any(Table::new(buckets, AnyLayout::new(bits, slots), placement)?)
            }
        };
        Self::with_storage(config, storage)
    }

    pub(crate) fn with_storage(config: Config, storage: Storage) -> Result<Self, OutOfMemory> {
        let stripes = Stripes::new(config.stripes())?;
        Ok(Self { config, storage, stripes, incoming: RwLock::new(None) })
    }

    /// Whether the hash, or one that looks like it, is in the filter.
    #[inline(always)]
    pub fn contains(&self, hash: u64) -> bool {
        match &self.storage {
            // The other shapes are not inlined: they would cost these two their registers.
            Storage::Bits16(table) => self.look_up(table, &table.key(hash)),
            Storage::Bits8(table) => self.look_up(table, &table.key(hash)),
            _ => self.contains_in_any(hash),
        }
    }

    #[inline(never)]
    fn contains_in_any(&self, hash: u64) -> bool {
        dispatch!(self, store => self.look_up(store, &store.key(hash)))
    }

    /// Runs one operation, atomically.
    #[inline(always)]
    pub fn apply(&self, op: Op, hash: u64, budget: &Budget) -> Result<Outcome, Stall> {
        match &self.storage {
            _ if op == Op::Contains => Ok(self.contains(hash).into()),
            Storage::Bits16(table) => self.run(table, op, &self.prepare(table, op, hash), budget),
            _ => self.apply_to_any(op, hash, budget),
        }
    }

    #[inline(never)]
    fn apply_to_any(&self, op: Op, hash: u64, budget: &Budget) -> Result<Outcome, Stall> {
        dispatch!(self, store => self.run(store, op, &self.prepare(store, op, hash), budget))
    }

    /// Derives the key, and starts loading all that the operation will touch.
    #[inline(always)]
    pub(crate) fn prepare<S: Store>(&self, store: &S, op: Op, hash: u64) -> S::Key {
        let key = store.key(hash);
        store.prefetch(&key);
        if op != Op::Contains {
            self.stripes.prefetch(store.guards(&key));
        }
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
            Op::Add | Op::AddNew => {
                let (stripes, max_evictions) = (&self.stripes, self.config.max_evictions);
                store.add(
                    key,
                    Adding { stripes, only_if_absent: op == Op::AddNew, max_evictions, budget },
                )
            }
            Op::Delete => {
                let mut lock = self.stripes.lock(store.guards(key))?;
                if !store.remove(key, &lock) {
                    return Ok(Outcome::NotFound);
                }
                lock.count_out();
                Ok(Outcome::Done)
            }
        }
    }

    #[inline(always)]
    pub(crate) fn look_up<S: Store>(&self, store: &S, key: &S::Key) -> bool {
        let watch = self.stripes.watch(store.guards(key)[0]);
        let found = store.holds(key);
        if watch.is_quiet() { found } else { self.look_again(store, *key) }
    }

    /// A turn of this loop is repeated only when some writer has made progress.
    #[cold]
    #[inline(never)]
    fn look_again<S: Store>(&self, store: &S, key: S::Key) -> bool {
        loop {
            let watch = self.stripes.watch(store.guards(&key)[0]);
            let found = store.holds(&key);
            if found || watch.is_quiet() {
                return found;
            }
            // `incoming` is locked for writing only while no version says "importing".
            if watch.saw_import()
                && let Ok(incoming) = self.incoming.try_read()
                && let Some(incoming) = &*incoming
            {
                return incoming.store::<S>().holds(&key);
            }
            spin_loop();
        }
    }

    pub(crate) fn store<S: Store>(&self) -> &S {
        let store: &dyn Any = dispatch!(self, store => store);
        store.downcast_ref().expect("filters of one shape have one kind of store")
    }

    /// How many copies match. Locks as a writer does, so as not to count one that is moving twice.
    pub fn count(&self, hash: u64) -> Result<u32, Stall> {
        dispatch!(self, store => {
            let key = store.key(hash);
            let _lock = self.stripes.lock(store.guards(&key))?;
            Ok(Store::copies(store, &key))
        })
    }

    /// Adds, overwriting a random fingerprint of the two buckets if there is no room.
    ///
    /// # Panics
    /// If the filter grows.
    pub fn force_add(&self, hash: u64, budget: &Budget) -> Result<Option<Evicted>, Stall> {
        if self.apply_to_any(Op::Add, hash, budget)? == Outcome::Done {
            return Ok(None);
        }
        dispatch!(self, table => {
            let home = table.key(hash);
            let mut lock = self.stripes.lock(home.buckets)?;
            if let Some(slot) = table.vacancy(home.buckets) {
                table.fill(slot, home.fingerprint, &lock);
                lock.count_in();
                return Ok(None);
            }
            let random = RandomState::new().hash_one(hash);
            let bucket = home.buckets[random as usize % 2];
            let slot = table.slot(bucket, (random >> 32) as u32 % table.layout.slots());
            let fingerprint = table.get(slot);
            if fingerprint != home.fingerprint {
                lock.warn_readers();
                table.empty(slot, fingerprint, &lock);
                table.fill(slot, home.fingerprint, &lock);
            }
            Ok(Some(Evicted { bucket, fingerprint }))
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

    /// What the filter was made with.
    #[inline(always)]
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The number of elements, copies included.
    pub fn size(&self) -> u64 {
        self.stripes.size()
    }

    /// How many tables the filter has: one, until it grows.
    #[inline(always)]
    pub fn tables(&self) -> usize {
        dispatch!(self, _table => 1, chain => chain.len())
    }

    /// The slots of all tables.
    pub fn slots(&self) -> u64 {
        (0..self.tables()).map(|level| self.config.table(level).slots()).sum()
    }

    /// The [`Budget`] units that reading an element's buckets takes. No call books them itself.
    #[inline(always)]
    pub fn probe_cost(&self) -> u64 {
        match &self.storage {
            Storage::Any(Table { layout, .. }) | Storage::Legacy(Table { layout, .. }) => {
                2 + u64::from(layout.bucket_bits() / 128)
            }
            Storage::Growing(chain) => {
                chain.len() as u64 * u64::from(2 + self.config.bucket_slots / 4)
            }
            _ => 2,
        }
    }

    /// Every byte that the filter holds.
    pub fn memory(&self) -> usize {
        let overhead = match &self.storage {
            Storage::Growing(chain) => chain.overhead(),
            _ => size_of_val(self.legacy_offsets()),
        };
        let tables: usize = self.words().into_iter().map(Words::memory).sum();
        size_of::<Self>() + self.stripes.memory() + overhead + tables
    }

    /// The chance that a hash which was never added is found now.
    pub fn false_positive_rate(&self) -> f64 {
        let sizes = dispatch!(self, _table => vec![self.size()], chain => chain.levels().map(|level| level.size()).collect());
        sizing::error_rate(
            sizes.into_iter().enumerate().map(|(level, size)| (self.config.table(level), size)),
        )
    }

    /// The words of each table, oldest first.
    pub(crate) fn words(&self) -> Vec<&Words> {
        dispatch!(self, table => vec![&table.words], chain => chain.levels().map(|level| &level.table.words).collect())
    }
}

//! An exact allowance that writers draw on without sharing a cache line.
//!
//! Each thread takes from a shard of its own, and gives back to it. One whose shard is empty
//! takes half of another's.

use std::sync::PoisonError;
use std::sync::atomic::{self, AtomicUsize, Ordering::Relaxed};

use crate::memory::sync::{AtomicU64, MODELLED, Mutex};

pub(super) const SHARDS: usize = if MODELLED { 2 } else { 16 };

#[derive(Clone, Copy)]
pub(crate) struct Shard(pub(crate) usize);

impl Shard {
    #[inline(always)]
    pub(crate) fn of_this_thread() -> Self {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static OWN: usize = THREADS.fetch_add(1, Relaxed));
        Shard(if MODELLED { 0 } else { OWN.with(|&number| number % SHARDS) })
    }
}

#[repr(align(64))]
struct Count(AtomicU64);

impl Count {
    #[inline(always)]
    fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Takes away a part of the count, if that is not 0, and returns the part.
    #[inline(always)]
    fn take(&self, part: impl Fn(u64) -> u64) -> Option<u64> {
        self.0
            .fetch_update(Relaxed, Relaxed, |count| (count > 0).then(|| count - part(count)))
            .ok()
            .map(&part)
    }
}

pub(crate) struct Quota {
    shards: [Count; SHARDS],
    /// What was taken beyond the total. It is given back first.
    debt: Count,
    /// Held while a part is between two shards, where no one would find it.
    moving: Mutex<()>,
    total: atomic::AtomicU64,
}

impl Quota {
    pub(crate) fn new(total: u64) -> Self {
        let count = |count| Count(AtomicU64::new(count));
        let shards = std::array::from_fn(|index| count(if index == 0 { total } else { 0 }));
        Self { shards, debt: count(0), moving: Mutex::new(()), total: total.into() }
    }

    pub(crate) fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    /// No one else may be taking or giving.
    pub(crate) fn set_total(&self, total: u64) {
        let used = self.used();
        self.total.store(total, Relaxed);
        self.set_used(used);
    }

    /// Exact when no one is taking or giving.
    pub(crate) fn used(&self) -> u64 {
        self.shards.iter().fold(self.total(), |used, shard| used.saturating_sub(shard.get()))
            + self.debt.get()
    }

    /// No one else may be taking or giving.
    pub(crate) fn set_used(&self, used: u64) {
        self.shards.iter().for_each(|shard| shard.0.store(0, Relaxed));
        self.shards[0].0.store(self.total().saturating_sub(used), Relaxed);
        self.debt.0.store(used.saturating_sub(self.total()), Relaxed);
    }

    /// Writes nothing, and so may miss a part that is being moved.
    #[inline(always)]
    pub(crate) fn seems_to_have_room(&self, own: Shard) -> bool {
        self.shards[own.0].get() > 0 || self.shards.iter().any(|shard| shard.get() > 0)
    }

    /// Takes one, unless all are taken.
    #[inline(always)]
    pub(crate) fn take(&self, own: Shard) -> bool {
        self.shards[own.0].take(|_| 1).is_some() || self.take_from_another(own)
    }

    #[cold]
    fn take_from_another(&self, own: Shard) -> bool {
        let _moving = self.moving.lock().unwrap_or_else(PoisonError::into_inner);
        let part = self.shards.iter().find_map(|shard| shard.take(|count| count.div_ceil(2)));
        part.map(|part| self.shards[own.0].0.fetch_add(part - 1, Relaxed)).is_some()
    }

    /// Takes one, whether or not there is one.
    #[inline(always)]
    pub(crate) fn overdraw(&self, own: Shard) {
        if !self.take(own) {
            self.debt.0.fetch_add(1, Relaxed);
        }
    }

    #[inline(always)]
    pub(crate) fn give_back(&self, own: Shard, count: u64) {
        let repaid = self.debt.take(|debt| debt.min(count)).unwrap_or(0);
        if count > repaid {
            self.shards[own.0].0.fetch_add(count - repaid, Relaxed);
        }
    }
}

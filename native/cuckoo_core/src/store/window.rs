//! A growing filter whose elements expire.
//!
//! It is a [`Chain`] with ages. Most windows never need a second table, so until this one does,
//! calls reach the first as they would a fixed one.

use std::ops::Deref;

use super::expiring::Generations;
use super::growing::Chain;
use super::{Adding, Intent, Outcome, Store};
use crate::budget::Stall;
use crate::locking::{Gate, Hold, Lock, Shard, Stripes};
use crate::memory::{OutOfMemory, Words};
use crate::plan::Config;
use crate::table::Table;
use crate::table::layout::Layout;
use crate::table::placement::{Home, Lineage, Mirrored};

pub(crate) struct Window<L> {
    /// The very words of the chain's first table.
    first: Table<L, Mirrored, Generations>,
    chain: Box<Chain<Generations>>,
}

/// A [`Lineage`], without the work that only later tables need.
#[derive(Clone, Copy, Default)]
pub(crate) struct Key {
    pub(crate) first: Home,
    hash: u64,
}

impl Key {
    #[inline(always)]
    fn lineage(&self) -> Lineage {
        Lineage::new(self.hash, self.first)
    }
}

impl<L: Layout> Window<L> {
    pub(crate) fn new(config: &Config, layout: L, ages: Generations) -> Result<Self, OutOfMemory> {
        let mut chain = Box::new(Chain::new(config, ages)?);
        let Table { words, ages, buckets, placement, .. } = &mut chain.first_mut().table;
        let (words, ages) = (words.share(), ages.share());
        let first = Table { words, layout, placement: placement.first, buckets: *buckets, ages };
        Ok(Self { first, chain })
    }

    #[inline(always)]
    fn has_grown(&self) -> bool {
        self.chain.len() > 1
    }
}

impl Chain<Generations> {
    pub(crate) fn forget<'a>(&self, age: u64, gate: &'a mut Gate) -> Hold<'a> {
        let hold = self.first().table.ages.forget(age, gate, |doomed, gate| {
            for level in self.levels() {
                let mut removed = 0;
                level.table.sweep(doomed, gate, |lock| {
                    // A younger copy may have gone into a table that a lookup has passed.
                    lock.warn_readers();
                    removed += 1;
                });
                self.give_back(level, removed);
            }
        });
        self.levels().for_each(|level| self.give_back(level, level.table.ages.take_expired()));
        hold
    }

    // These three are out of line, so that the way to the first table stays short.

    #[cold]
    #[inline(never)]
    fn prefetch_apart(&self, hash: u64, intent: Intent) {
        self.prefetch(&self.key(hash), intent);
    }

    #[cold]
    #[inline(never)]
    fn holds_apart(&self, hash: u64) -> bool {
        let key = self.key(hash);
        self.look_ahead(&key);
        self.holds(&key)
    }

    #[cold]
    #[inline(never)]
    fn add_apart(&self, hash: u64, how: Adding) -> Result<Outcome, Stall> {
        self.add(&self.key(hash), how)
    }
}

impl<L> Deref for Window<L> {
    type Target = Chain<Generations>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.chain
    }
}

impl<L: Layout> Store for Window<L> {
    type Key = Key;

    #[inline(always)]
    fn key(&self, hash: u64) -> Key {
        Key { first: self.first.key(hash), hash }
    }

    #[inline(always)]
    fn guard(&self, key: &Key) -> u64 {
        key.first.fingerprint
    }

    #[inline(always)]
    fn prefetch(&self, key: &Key, intent: Intent) {
        match self.has_grown() {
            true => self.chain.prefetch_apart(key.hash, intent),
            false => Store::prefetch(&self.first, &key.first, intent),
        }
    }

    #[inline(always)]
    fn holds(&self, key: &Key) -> bool {
        if self.has_grown() {
            self.chain.holds_apart(key.hash)
        } else {
            self.first.holds(&key.first)
        }
    }

    fn copies(&self, key: &Key) -> u32 {
        self.chain.copies(&key.lineage())
    }

    #[inline(always)]
    fn add(&self, key: &Key, how: Adding) -> Result<Outcome, Stall> {
        if !self.has_grown() {
            let (own, room) = (Shard::of_this_thread(), &self.chain.first().room);
            // Asked again under the lock, or a copy in a new table could be missed.
            let may_store = || !self.has_grown() && room.seems_to_have_room(own);
            let stored = || {
                room.overdraw(own);
                self.chain.limit.iter().for_each(|limit| limit.overdraw(own));
            };
            match self.first.add_if(
                &key.first,
                Adding { capacity: None, ..how },
                may_store,
                stored,
            )? {
                Outcome::Full => {}
                outcome => return Ok(outcome),
            }
        }
        self.chain.add_apart(key.hash, how)
    }

    fn remove(&self, key: &Key, lock: &Lock) -> bool {
        self.chain.remove(&key.lineage(), lock)
    }

    fn drop_copies(&self, stripes: &Stripes) -> Result<(), Stall> {
        self.chain.drop_copies(stripes)
    }

    fn recount(&self) -> u64 {
        self.chain.recount()
    }

    fn words(&self) -> Vec<&Words> {
        self.chain.words()
    }

    #[inline(always)]
    fn probe_cost(&self) -> u64 {
        self.first.probe_cost() * self.chain.len() as u64
    }
}

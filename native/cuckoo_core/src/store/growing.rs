//! A filter that may grow, with or without ages.
//!
//! It is a [`Chain`] of tables. Most filters never need a second table, so until this one does,
//! calls reach the first as they would a fixed one.

use std::ops::Deref;

use super::chain::Chain;
use super::{Adding, Allowance, Intent, Outcome, Store};
use crate::budget::Stall;
use crate::locking::{Lock, Quota, Shard, Stripes};
use crate::memory::{OutOfMemory, Words};
use crate::plan::Config;
use crate::table::Table;
use crate::table::ages::Ages;
use crate::table::layout::Layout;
use crate::table::placement::{Home, Lineage, Mirrored};

pub(crate) struct Growing<L, A = ()> {
    /// The very words of the chain's first table.
    first: Table<L, Mirrored, A>,
    chain: Box<Chain<A>>,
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

impl<L: Layout, A: Ages> Growing<L, A> {
    pub(crate) fn new(config: &Config, layout: L, ages: A) -> Result<Self, OutOfMemory> {
        let mut chain = Box::new(Chain::new(config, ages)?);
        let Table { words, ages, buckets, placement, .. } = &mut chain.first_mut().table;
        let (words, ages) = (words.share(), ages.share());
        let first = Table { words, layout, placement: placement.first, buckets: *buckets, ages };
        Ok(Self { first, chain })
    }
}

impl<L, A> Deref for Growing<L, A> {
    type Target = Chain<A>;

    #[inline(always)]
    fn deref(&self) -> &Chain<A> {
        &self.chain
    }
}

/// The calls on a filter that has grown go straight to its chain. These serve one that was overtaken
/// by growth, and are out of line so that the way to the first table stays short.
impl<A: Ages> Chain<A> {
    #[cold]
    #[inline(never)]
    fn holds_apart(&self, hash: u64) -> bool {
        self.holds(&self.key(hash))
    }

    #[cold]
    #[inline(never)]
    fn add_apart(&self, hash: u64, how: Adding) -> Result<Outcome, Stall> {
        self.add(&self.key(hash), how)
    }
}

/// The room in a chain's first table, for as long as it is the only one.
struct FirstTable<'a, A> {
    chain: &'a Chain<A>,
    room: &'a Quota,
    own: Shard,
}

impl<A: Ages> Allowance for FirstTable<'_, A> {
    /// Only under the lock is it certain that no later table has a copy.
    #[inline(always)]
    fn reserve(&self) -> bool {
        !self.chain.has_grown()
            && self.room.seems_to_have_room(self.own)
            && self.chain.limit.as_ref().is_none_or(|limit| limit.take(self.own))
    }

    #[inline(always)]
    fn spend(&self) {
        self.room.overdraw(self.own);
    }

    #[inline(always)]
    fn cancel(&self) {
        self.chain.limit.iter().for_each(|limit| limit.give_back(self.own, 1));
    }
}

impl<L: Layout, A: Ages> Store for Growing<L, A> {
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
        Store::prefetch(&self.first, &key.first, intent);
    }

    #[inline(always)]
    fn holds(&self, key: &Key) -> bool {
        match self.has_grown() {
            true => self.chain.holds_apart(key.hash),
            false => self.first.holds(&key.first),
        }
    }

    fn copies(&self, key: &Key) -> u32 {
        self.chain.copies(&key.lineage())
    }

    #[inline(always)]
    fn add(&self, key: &Key, how: Adding) -> Result<Outcome, Stall> {
        let allowance = FirstTable {
            chain: &self.chain,
            room: &self.chain.first().room,
            own: Shard::of_this_thread(),
        };
        // A chain always searches.
        let how = Adding { capacity: None, ..how };
        match self.first.add_within(allowance, &key.first, how)? {
            Outcome::Full => self.chain.add_apart(key.hash, how),
            outcome => Ok(outcome),
        }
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
        self.first.probe_cost()
    }
}

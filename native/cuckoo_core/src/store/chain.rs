//! The tables of a growing filter: each has twice the buckets of the last, and wider
//! fingerprints.
//!
//! An element has one stripe in all tables, so one lock makes a write atomic
//! across them, and one version covers a lookup through them. Tables are added but
//! never taken away, which is what lets readers use them without a lock.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use once_cell::sync::OnceCell;

use super::expiring::Generations;
use super::{Adding, Intent, Outcome, Store};
use crate::budget::Stall;
use crate::locking::{Gate, Hold, Lock, Quota, Shard, Stripes};
use crate::memory::sync::{AtomicUsize, Mutex};
use crate::memory::{OutOfMemory, Quads, Words};
use crate::plan::Config;
use crate::table::ages::Ages;
use crate::table::layout::{AnyLayout, Fixed};
use crate::table::placement::{FirstPlacement, Home, Lineage, Mirrored, Refined};
use crate::table::{Slot, Table};
use crate::time::{Now, ceil_millis};

/// Finding that there is no memory for a table takes as long as thousands of adds. So for this many
/// milliseconds afterwards, adds are refused without another try.
const RETRY_AFTER: i64 = 1000;

pub(crate) struct Level<A> {
    pub(crate) table: Table<AnyLayout, Refined, A>,
    /// The elements it is meant for. The bound on the error rate assumes no more.
    pub(super) room: Quota,
    quads: Option<Quads>,
}

impl<A: Ages> Level<A> {
    fn new(config: &Config, level: usize, ages: A) -> Result<Self, OutOfMemory> {
        let shape = config.table(level);
        let first = Mirrored::new(config.buckets);
        let placement = Refined {
            first,
            first_bits: config.fingerprint_bits,
            bits: shape.fingerprint_bits,
            level: level as u32,
        };
        let layout = AnyLayout::new(shape.fingerprint_bits, shape.bucket_slots);
        let table = Table::new(shape.buckets, layout, placement, ages)?;
        let quads = Quads::new(shape.fingerprint_bits, shape.bucket_slots);
        Ok(Self { table, room: Quota::new(config.capacity_at(level)), quads })
    }

    pub(crate) fn size(&self) -> u64 {
        self.room.used()
    }

    #[inline(always)]
    fn number(&self) -> u32 {
        self.table.placement.level
    }

    #[inline(always)]
    fn home(&self, key: &Lineage) -> Home {
        self.table.placement.locate(key)
    }

    #[inline(always)]
    fn holds(&self, key: &Lineage) -> bool {
        self.holds_at(self.home(key))
    }

    #[inline(always)]
    fn holds_at(&self, home: Home) -> bool {
        self.table.holds_by(self.quads, home)
    }
}

pub(crate) struct Chain<A = ()> {
    config: Config,
    /// A place for every table that the filter may ever have.
    levels: Box<[OnceCell<Box<Level<A>>>]>,
    /// How many of them exist.
    len: AtomicUsize,
    /// Taken to add a table, so that other writers do not block on its cell.
    growing: Mutex<()>,
    /// After there was no memory for a table, the millisecond from which it is worth another try.
    retry_from: AtomicI64,
    /// The elements that all tables may have, if there is a limit.
    pub(super) limit: Option<Box<Quota>>,
}

impl<A: Ages> Chain<A> {
    /// `ages` are those of the first table.
    pub(crate) fn new(config: &Config, ages: A) -> Result<Self, OutOfMemory> {
        let mut levels: Box<[_]> = (0..config.most_tables()).map(|_| OnceCell::new()).collect();
        levels[0] = OnceCell::from(Box::new(Level::new(config, 0, ages)?));
        Ok(Self {
            config: *config,
            levels,
            len: AtomicUsize::new(1),
            growing: Mutex::new(()),
            retry_from: AtomicI64::new(i64::MIN),
            limit: config
                .grow_to
                .filter(|&limit| limit < u64::MAX)
                .map(|limit| Box::new(Quota::new(limit))),
        })
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        // Acquire: pairs with `extend_to`.
        self.len.load(Acquire)
    }

    #[inline(always)]
    pub(crate) fn has_grown(&self) -> bool {
        self.len() > 1
    }

    /// The tables, oldest first.
    #[inline(always)]
    pub(crate) fn levels(&self) -> impl DoubleEndedIterator<Item = &Level<A>> + Clone {
        self.levels[..self.len()].iter().filter_map(|level| level.get().map(Box::as_ref))
    }

    #[inline(always)]
    pub(crate) fn first(&self) -> &Level<A> {
        self.levels[0].get().expect("a chain is made with one table")
    }

    pub(super) fn first_mut(&mut self) -> &mut Level<A> {
        self.levels[0].get_mut().expect("a chain is made with one table")
    }

    /// The most elements that all tables may have.
    pub(crate) fn limit(&self) -> u64 {
        self.limit.as_ref().map_or(u64::MAX, |limit| limit.total())
    }

    /// For a chain that was made with a limit.
    pub(crate) fn set_limit(&self, total: u64, _: &Hold) {
        self.limit.iter().for_each(|limit| limit.set_total(total));
    }

    /// Frees the room of so many elements that have left a table.
    pub(super) fn give_back(&self, level: &Level<A>, count: u64) {
        let own = Shard::of_this_thread();
        level.room.give_back(own, count);
        self.limit.iter().for_each(|limit| limit.give_back(own, count));
    }

    /// The bytes held besides the tables' words.
    pub(crate) fn overhead(&self) -> usize {
        size_of_val(&*self.levels)
            + self.len() * size_of::<Level<A>>()
            + self.limit.as_deref().map_or(0, size_of_val)
    }

    /// Adds empty tables until there are `len`.
    pub(crate) fn extend_to(&self, len: usize) -> Result<(), OutOfMemory> {
        for index in self.len()..len {
            self.levels[index].get_or_try_init(|| {
                let ages =
                    self.first().table.ages.for_table_of(self.config.table(index).slots())?;
                Level::new(&self.config, index, ages).map(Box::new)
            })?;
            // Release: whoever sees the new length sees the table.
            self.len.fetch_max(index + 1, Release);
        }
        Ok(())
    }

    /// Adds a table to the `len` that had no room, unless another writer has. False if
    /// the filter may not or cannot grow.
    #[cold]
    fn grow(&self, len: usize, how: Adding) -> Result<bool, Stall> {
        if self.len() > len {
            return Ok(true);
        }
        // Many copies of a few elements can block a table that is nearly empty.
        let (size, room) = self
            .levels()
            .fold((0, 0), |(size, room), level| (size + level.size(), room + level.room.total()));
        let is_loaded = size >= room / 4;
        let now = || ceil_millis(Now::read().steady) as i64;
        if !is_loaded || len == self.levels.len() || now() < self.retry_from.load(Relaxed) {
            return Ok(false);
        }
        let _growing = self.growing.try_lock().map_err(|_| Stall::Busy)?;
        how.budget.spend_on_memory(self.config.table(len).words() * 8)?;
        let grown = self.extend_to(len + 1);
        Ok(grown.inspect_err(|_| self.retry_from.store(now() + RETRY_AFTER, Relaxed)).is_ok())
    }

    /// Visits the key's home in each table, newest first, until `visit` returns true.
    #[inline(always)]
    fn any_home(&self, key: &Lineage, mut visit: impl FnMut(&Level<A>, Home) -> bool) -> bool {
        let mut levels = self.levels().rev();
        let Some(mut level) = levels.next() else {
            return false;
        };
        let mut home = level.home(key);
        while !visit(level, home) {
            let Some(older) = levels.next() else {
                return false;
            };
            (level, home) = (older, older.table.placement.coarsen(&home));
        }
        true
    }

    /// The newest copy. If it is another element's, then that element looks like this one
    /// in all older tables too, and a delete leaves it this one's copy there.
    fn find(&self, key: &Lineage, lock: &Lock) -> Option<(&Level<A>, Slot)> {
        self.levels()
            .rev()
            .find_map(|level| Some((level, level.table.find_oldest(&level.home(key), lock)?)))
    }

    /// For a delete that takes a copy of this `age` from `level`. The copy may be a look-alike's,
    /// which then relies on one in an older table. So each of those hands its age on if it is
    /// older, and it is the oldest age that goes.
    fn hand_down(&self, key: &Lineage, level: &Level<A>, mut age: u64, lock: &Lock) {
        for older in self.levels().rev().skip_while(|newer| newer.number() >= level.number()) {
            if let Some(slot) = older.table.find_oldest(&older.home(key), lock) {
                let own = older.table.age(slot, lock);
                older.table.renew(slot, age, lock);
                age = age.max(own);
            }
        }
    }

    /// Adds the elements of a chain with no more tables. False if one finds no room. A fingerprint
    /// tells too little of its element for a later table, so each goes to its own or an earlier one.
    /// The caller must count the elements again, and drop the copies that later tables have.
    pub(crate) fn unite(
        &self,
        source: &Self,
        ages: impl Fn(u64) -> Option<u64>,
        how: Adding,
    ) -> Result<bool, Stall> {
        for (last, Level { table: theirs, .. }) in source.levels().enumerate() {
            let levels: Vec<_> = self.levels().take(last + 1).collect();
            for (number, home) in theirs.occupants(0) {
                if let Some(age) = ages(theirs.ages.age(number))
                    && !Self::put(&levels, &theirs.placement.lineage(&home), Adding { age, ..how })?
                {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Renews the element in one of these tables, or else stores it in the newest that has room.
    fn put(levels: &[&Level<A>], key: &Lineage, how: Adding) -> Result<bool, Stall> {
        let holder = levels.iter().rev().find(|level| level.holds(key));
        for level in holder.into_iter().chain(levels.iter().rev()) {
            let how = Adding { capacity: None, ..how };
            if level.table.add_within((), &level.home(key), how)? == Outcome::Done {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The table to try next, leaving out those whose bit is set in `tried`: the newest
    /// that is under its capacity. Failing that, one that has the fingerprint already,
    /// where a further copy adds nothing to the error rate and is no reason to grow.
    #[inline(always)]
    fn choose(&self, key: &Lineage, tried: u64, own: Shard) -> Option<&Level<A>> {
        let is_untried = |level: &&Level<A>| tried & (1 << level.number()) == 0;
        let mut untried = self.levels().rev().filter(is_untried);
        let with_room = untried.clone().find(|level| level.room.seems_to_have_room(own));
        with_room.or_else(|| untried.find(|level| level.holds(key)))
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
}

impl<A: Ages> Store for Chain<A> {
    type Key = Lineage;

    #[inline(always)]
    fn key(&self, hash: u64) -> Lineage {
        let first = Mirrored::new(self.config.buckets);
        let home = match self.config.fingerprint_bits {
            // With a constant width, the default one needs no division.
            16 => first.locate(hash, Fixed::<16, 4>),
            _ => first.locate(hash, self.first().table.layout),
        };
        Lineage::new(hash, home)
    }

    #[inline(always)]
    fn guard(&self, key: &Lineage) -> u64 {
        key.first.fingerprint
    }

    /// Most writes go to the newest table.
    #[inline(always)]
    fn prefetch(&self, key: &Lineage, intent: Intent) {
        let mut to_write = intent.writes;
        self.any_home(
            key,
            #[inline(always)]
            |Level { table, .. }, home| {
                table.prefetch(&home, std::mem::take(&mut to_write));
                !intent.looks || table.stays_in_the_cache()
            },
        );
    }

    #[inline(always)]
    fn look_ahead(&self, key: &Lineage) {
        if self.len() > 2 {
            self.prefetch(key, Intent { looks: true, writes: false, adds: false });
        }
    }

    /// Newest first, as deletes go: the copy that a delete leaves in an older table is
    /// then still ahead of every lookup that missed the one it took.
    #[inline(always)]
    fn holds(&self, key: &Lineage) -> bool {
        self.any_home(
            key,
            #[inline(always)]
            |level, home| level.holds_at(home),
        )
    }

    fn copies(&self, key: &Lineage) -> u32 {
        self.levels().map(|level| level.table.copies(&level.home(key))).sum()
    }

    fn add(&self, key: &Lineage, how: Adding) -> Result<Outcome, Stall> {
        let (own, mut tried) = (Shard::of_this_thread(), 0);
        loop {
            let lock = how.stripes.lock(self.guard(key))?;
            if let Some(outcome) = how.if_present
                && self.holds(key)
                && let Some((level, slot)) = self.find(key, &lock)
            {
                if outcome == Outcome::Done {
                    level.table.renew(slot, how.age, &lock);
                }
                return Ok(outcome);
            }
            if self.limit.as_ref().is_some_and(|limit| !limit.take(own)) {
                return Ok(Outcome::Full);
            }
            let len = self.len();
            let level = self.choose(key, tried, own);
            if let Some(level) = level
                && let Some(slot) = level.table.place(&level.home(key), &lock)
            {
                level.table.set_age(slot, how.age, &lock);
                level.room.overdraw(own);
                lock.count_in();
                return Ok(Outcome::Done);
            }
            self.limit.iter().for_each(|limit| limit.give_back(own, 1));

            let Some(level) = level else {
                let is_repeated = self.copies(key) > self.config.bucket_slots;
                drop(lock);
                if is_repeated || !self.grow(len, how)? {
                    return Ok(Outcome::Full);
                }
                continue;
            };
            let (table, home) = (&level.table, level.home(key));
            if table.is_saturated(&home) {
                return Ok(Outcome::Full);
            }
            drop(lock);
            if !table.make_room(home.buckets, how.stripes, how.max_evictions, how.budget)? {
                tried |= 1 << table.placement.level;
            }
        }
    }

    fn remove(&self, key: &Lineage, lock: &Lock) -> bool {
        let Some((level, slot)) = self.find(key, lock) else {
            return false;
        };
        if A::ARE_KEPT {
            self.hand_down(key, level, level.table.age(slot, lock), lock);
        }
        level.table.take(slot, &level.home(key), lock);
        self.give_back(level, 1);
        true
    }

    fn drop_copies(&self, stripes: &Stripes) -> Result<(), Stall> {
        for (older, level @ Level { table, .. }) in self.levels().enumerate() {
            for (_, home) in table.occupants(0) {
                let (key, lock) = (table.placement.lineage(&home), stripes.lock(home.fingerprint)?);
                let kept = u32::from(!self.levels().take(older).any(|level| level.holds(&key)));
                while table.copies(&home) > kept
                    && let Some(slot) = table.find_oldest(&home, &lock)
                {
                    self.hand_down(&key, level, table.age(slot, &lock), &lock);
                    table.take(slot, &home, &lock);
                }
            }
        }
        Ok(())
    }

    fn recount(&self) -> u64 {
        for level in self.levels() {
            level.room.set_used(level.table.occupied());
        }
        let size = self.levels().map(Level::size).sum();
        self.limit.iter().for_each(|limit| limit.set_used(size));
        size
    }

    fn words(&self) -> Vec<&Words> {
        self.levels().flat_map(|level| level.table.arrays()).collect()
    }

    fn probe_cost(&self) -> u64 {
        self.len() as u64 * u64::from(2 + self.config.bucket_slots / 4)
    }
}

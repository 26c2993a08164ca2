//! A single table.

use super::{Adding, Allowance, Evicted, Intent, Outcome, Store};
use crate::budget::Stall;
use crate::locking::{Lock, Stripes};
use crate::memory::Words;
use crate::table::Table;
use crate::table::ages::Ages;
use crate::table::layout::Layout;
use crate::table::placement::{FirstPlacement, Home, Placement};

impl<L: Layout, P: FirstPlacement, A: Ages> Store for Table<L, P, A> {
    type Key = Home;

    #[inline(always)]
    fn key(&self, hash: u64) -> Home {
        self.placement.locate(hash, self.layout)
    }

    #[inline(always)]
    fn guard(&self, home: &Home) -> u64 {
        home.fingerprint
    }

    #[inline(always)]
    fn prefetch(&self, home: &Home, intent: Intent) {
        // Finding the lines of a bucket that is not aligned takes longer than the cache does.
        if !self.layout.is_aligned() && self.stays_in_the_cache() {
            return;
        }
        Table::prefetch(self, home, intent.writes);
        if intent.adds {
            for bucket in home.buckets {
                self.ages.prefetch(bucket * u64::from(self.layout.stride()));
            }
        }
    }

    #[inline(always)]
    fn holds(&self, home: &Home) -> bool {
        Table::holds(self, home)
    }

    fn copies(&self, home: &Home) -> u32 {
        Table::copies(self, home)
    }

    #[inline(always)]
    fn add(&self, home: &Home, how: Adding) -> Result<Outcome, Stall> {
        self.add_within((), home, how)
    }

    #[inline(always)]
    fn remove(&self, home: &Home, lock: &Lock) -> bool {
        self.find_oldest(home, lock)
            .map(
                #[inline(always)]
                |slot| self.take(slot, home, lock),
            )
            .is_some()
    }

    fn drop_copies(&self, stripes: &Stripes) -> Result<(), Stall> {
        for (_, home) in self.occupants(0) {
            while self.copies(&home) > 1 {
                self.remove(&home, &stripes.lock(home.fingerprint)?);
            }
        }
        Ok(())
    }

    fn recount(&self) -> u64 {
        self.occupied()
    }

    fn words(&self) -> Vec<&Words> {
        self.arrays().collect()
    }

    #[inline(always)]
    fn probe_cost(&self) -> u64 {
        2 + u64::from(self.layout.bucket_bits() / 128)
    }
}

impl<L: Layout, P: Placement, A: Ages> Table<L, P, A> {
    /// Adds, but refuses a new copy that the allowance does not grant.
    #[inline(always)]
    pub(crate) fn add_within(
        &self,
        allowance: impl Allowance,
        home: &Home,
        how: Adding,
    ) -> Result<Outcome, Stall> {
        match self.try_to_add(&allowance, home, how, true)? {
            Some(outcome) => Ok(outcome),
            None => self.search_and_add(&allowance, *home, how),
        }
    }

    /// Out of line, so that an add which finds room at once prepares nothing for a loop.
    #[inline(never)]
    fn search_and_add(
        &self,
        allowance: &impl Allowance,
        home: Home,
        how: Adding,
    ) -> Result<Outcome, Stall> {
        loop {
            let has_room =
                self.make_room(home.buckets, how.stripes, how.max_evictions, how.budget)?;
            if !has_room && let Some(capacity) = how.capacity {
                how.stripes.jam(capacity);
            }
            // Even a search that fails is followed by one more look: meanwhile another writer
            // may have taken the last room for this very element.
            if let Some(outcome) = self.try_to_add(allowance, &home, how, has_room)? {
                return Ok(outcome);
            }
        }
    }

    /// `None` if both buckets are full, and a search for room is worth making.
    #[inline(always)]
    fn try_to_add(
        &self,
        allowance: &impl Allowance,
        home: &Home,
        how: Adding,
        may_search: bool,
    ) -> Result<Option<Outcome>, Stall> {
        let lock = how.stripes.lock(home.fingerprint)?;
        if let Some(outcome) = how.if_present
            && self.holds(home)
            && let Some(slot) = self.find(home, &lock)
        {
            if outcome == Outcome::Done {
                self.renew(slot, how.age, &lock);
            }
            return Ok(Some(outcome));
        }
        if !allowance.reserve() {
            return Ok(Some(Outcome::Full));
        }
        if let Some(slot) = self.place(home, &lock) {
            self.set_age(slot, how.age, &lock);
            allowance.spend();
            lock.count_in();
            return Ok(Some(Outcome::Done));
        }
        allowance.cancel();
        let is_hopeless = !may_search
            || (how.stripes.is_jammed() && how.capacity.is_some())
            || self.is_saturated(home);
        Ok(is_hopeless.then_some(Outcome::Full))
    }

    /// Adds without a search, over a random fingerprint if there is no room.
    pub(crate) fn evict_for(&self, home: &Home, how: Adding) -> Result<Option<Evicted>, Stall> {
        let lock = how.stripes.lock(home.fingerprint)?;
        if how.if_present.is_some()
            && let Some(slot) = self.find(home, &lock)
        {
            self.renew(slot, 0, &lock);
            return Ok(None);
        }
        loop {
            if let Some(slot) = self.place(home, &lock) {
                self.set_age(slot, 0, &lock);
                lock.count_in();
                return Ok(None);
            }
            let bucket = home.buckets[rand::random_range(0..2)];
            let index = rand::random_range(0..self.layout.slots());
            let (slot, (fingerprint, owner)) =
                (self.slot(bucket, index), self.resident(bucket, index));
            let seen = fingerprint | if owner == bucket { 0 } else { self.layout.mark() };
            let other =
                (!lock.covers(fingerprint)).then(|| how.stripes.lock(fingerprint)).transpose()?;
            other.as_ref().unwrap_or(&lock).warn_readers();
            if fingerprint != 0 && self.replace(slot, seen, home.fingerprint, &lock) {
                self.set_age(slot, 0, &lock);
                if let Some(other) = other {
                    lock.count_in();
                    other.count_out();
                }
                return Ok(Some(Evicted { bucket: owner, fingerprint }));
            }
        }
    }
}

//! A single table.

use super::{Adding, Evicted, Outcome, Store};
use crate::budget::Stall;
use crate::locking::{PairLock, Stripes};
use crate::memory::Words;
use crate::table::Table;
use crate::table::layout::Layout;
use crate::table::placement::{FirstPlacement, Home};

impl<L: Layout, P: FirstPlacement> Store for Table<L, P> {
    type Key = Home;

    #[inline(always)]
    fn key(&self, hash: u64) -> Home {
        self.placement.locate(hash, self.layout.bits())
    }

    #[inline(always)]
    fn guards(&self, home: &Home) -> [u64; 2] {
        home.buckets
    }

    #[inline(always)]
    fn prefetch(&self, home: &Home) {
        Table::prefetch(self, home);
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
        // Even a search that fails is followed by one more look: meanwhile another writer
        // may have taken the last room for this very element.
        let mut may_search = true;
        loop {
            let mut lock = how.stripes.lock(home.buckets)?;
            if how.only_if_absent && self.holds(home) {
                return Ok(Outcome::AlreadyExists);
            }
            if let Some(slot) = self.vacancy(home.buckets) {
                self.fill(slot, home.fingerprint, &lock);
                lock.count_in();
                return Ok(Outcome::Done);
            }
            if !may_search || self.is_saturated(home) {
                return Ok(Outcome::Full);
            }
            drop(lock);
            may_search =
                self.make_room(home.buckets, how.stripes, how.max_evictions, how.budget)?;
        }
    }

    #[inline(always)]
    fn remove(&self, home: &Home, lock: &PairLock) -> bool {
        let Some(slot) = self.find(home) else {
            return false;
        };
        // To a reader, adding one copy and deleting another is a move.
        if self.may_have_copies(home) {
            lock.warn_readers();
        }
        self.empty(slot, home.fingerprint, lock);
        true
    }

    fn recount(&self) -> u64 {
        self.occupied()
    }

    fn words(&self) -> Vec<&Words> {
        vec![&self.words]
    }

    #[inline(always)]
    fn probe_cost(&self) -> u64 {
        2 + u64::from(self.layout.bucket_bits() / 128)
    }
}

impl<L: Layout, P: FirstPlacement> Table<L, P> {
    /// Stores a copy in a vacancy, or failing that, over a random fingerprint.
    pub(crate) fn evict_for(
        &self,
        home: &Home,
        stripes: &Stripes,
    ) -> Result<Option<Evicted>, Stall> {
        let mut lock = stripes.lock(home.buckets)?;
        if let Some(slot) = self.vacancy(home.buckets) {
            self.fill(slot, home.fingerprint, &lock);
            lock.count_in();
            return Ok(None);
        }
        let bucket = home.buckets[rand::random_range(0..2)];
        let slot = self.slot(bucket, rand::random_range(0..self.layout.slots()));
        let fingerprint = self.get(slot);
        if fingerprint != home.fingerprint {
            lock.warn_readers();
            self.empty(slot, fingerprint, &lock);
            self.fill(slot, home.fingerprint, &lock);
        }
        Ok(Some(Evicted { bucket, fingerprint }))
    }
}

//! What a filter asks of its storage, and the answers of a single table.

use crate::layout::Layout;
use crate::placement::{FirstPlacement, Home};
use crate::stripes::{PairLock, Stripes};
use crate::table::Table;
use crate::{Budget, Outcome, Stall};

/// One table, or the chain of tables of a growing filter.
pub(crate) trait Store: 'static {
    /// All that the store derives from a hash.
    type Key: Copy + Default;

    fn key(&self, hash: u64) -> Self::Key;
    /// The buckets whose stripes guard the key.
    fn guards(&self, key: &Self::Key) -> [u64; 2];
    fn prefetch(&self, key: &Self::Key);
    fn holds(&self, key: &Self::Key) -> bool;
    fn copies(&self, key: &Self::Key) -> u32;
    fn add(&self, key: &Self::Key, how: Adding) -> Result<Outcome, Stall>;
    /// Removes one copy, if there is one.
    fn remove(&self, key: &Self::Key, lock: &PairLock) -> bool;
    /// Counts the elements afresh, after the words were overwritten.
    fn recount(&self) -> u64;
}

/// The terms of one add.
#[derive(Clone, Copy)]
pub(crate) struct Adding<'a> {
    pub(crate) stripes: &'a Stripes,
    pub(crate) only_if_absent: bool,
    pub(crate) max_evictions: u64,
    pub(crate) budget: &'a Budget,
}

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
}

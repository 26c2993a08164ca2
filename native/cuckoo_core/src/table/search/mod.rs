//! Making room in two full buckets, by moving other fingerprints to their alternates.
//!
//! The search is breadth-first and only reads, so one that fails has changed nothing.
//! The path it finds is applied from its free end, one locked and checked move at a time.
//!
//! A plain table is searched a bucket at a time, and one whose buckets overlap a slot at a time.

mod by_bucket;
mod by_slot;
mod frontier;

use super::Table;
use super::ages::Ages;
use super::layout::Layout;
use super::placement::Placement;
use crate::budget::{Budget, Stall};
use crate::locking::Stripes;

/// However large `max_evictions` is, one search examines no more fingerprints than this.
const MAX_EXAMINED: u64 = 1 << 20;
const PREFETCHED_SLOTS: u32 = 4;

impl<L: Layout, P: Placement, A: Ages> Table<L, P, A> {
    /// Opens up to `max_evictions` buckets in search of room, and returns false if there
    /// is none. After true the caller tries again, as another writer may have been quicker.
    #[inline(never)]
    pub(crate) fn make_room(
        &self,
        buckets: [u64; 2],
        stripes: &Stripes,
        max_evictions: u64,
        budget: &Budget,
    ) -> Result<bool, Stall> {
        // Most searches end in a neighbour of the first two buckets. Load those all at once.
        if self.layout.slots() <= PREFETCHED_SLOTS && !self.stays_in_the_cache() {
            for bucket in buckets {
                (0..self.layout.slots()).for_each(|index| self.prefetch_alternate(bucket, index));
            }
        }
        match L::OVERLAPS {
            true => self.search_by_slot(buckets, stripes, max_evictions, budget),
            false => self.search_by_bucket(buckets, stripes, max_evictions, budget),
        }
    }

    #[inline(always)]
    fn most_steps(&self, wanted: u64) -> usize {
        wanted.min(MAX_EXAMINED / u64::from(self.layout.slots())) as usize
    }

    /// The budget units that one step takes.
    #[inline(always)]
    fn cost_of_a_step(&self) -> u64 {
        u64::from(self.layout.stride() * self.layout.bucket_bits().div_ceil(256))
    }

    #[inline(always)]
    fn prefetch_alternate(&self, bucket: u64, index: u32) {
        let (fingerprint, from) = self.resident(bucket, index);
        self.prefetch_bucket(self.placement.alternate(from, fingerprint.max(1)), false);
    }
}

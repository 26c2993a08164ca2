//! Making room in two full buckets, by moving other fingerprints to their alternates.
//!
//! The search is breadth-first and only reads, so one that fails has changed nothing.
//! The path it finds is applied from its free end, one locked and checked move at a time.
//!
//! Where buckets overlap, a slot may hold a neighbour's fingerprint, which can also move within that.

use std::collections::HashSet;
use std::hash::{BuildHasherDefault, Hasher};
use std::marker::PhantomData;

use smallvec::SmallVec;

use super::Table;
use super::ages::Ages;
use super::layout::Layout;
use super::placement::{Home, Placement, remix};
use crate::budget::{Budget, Stall};
use crate::locking::Stripes;

/// However large `max_evictions` is, one search examines no more fingerprints than this.
const MAX_EXAMINED: u64 = 1 << 20;
/// Nearly every search ends within this many steps, and allocates nothing. Loops are
/// looked for only in longer ones: a shortest path has none, so they just waste time.
const SHORT_SEARCH: usize = 64;
const PREFETCHED_SLOTS: u32 = 4;
const SLOTS_AHEAD: usize = 6;
/// In a table of up to this many words, looking ahead costs more than it saves.
const CACHED_WORDS: usize = 1 << 20;

/// Where buckets overlap a step opens one slot, and the table is nearer to its limit.
const OVERLAPPING_STEPS: u64 = 16;

const ROOT: usize = usize::MAX;

/// A bucket that the search has reached, and the move that would lead into it.
#[derive(Clone, Copy)]
struct Step {
    bucket: u64,
    fingerprint: u64,
    /// The bucket that the fingerprint belongs to now.
    from: u64,
    /// Where buckets overlap, the one slot to open. Otherwise all are.
    index: u32,
    /// The step that the fingerprint comes from. `ROOT` for the element's own buckets.
    parent: usize,
}

/// The full buckets reached, in the order in which they are opened.
struct Frontier<L> {
    steps: SmallVec<[Step; SHORT_SEARCH]>,
    seen: HashSet<u64, BuildHasherDefault<BucketHasher>>,
    layout: PhantomData<L>,
}

impl<L: Layout> Frontier<L> {
    /// Opening one slot costs less than looking it up among those seen.
    const UNCHECKED: usize = if L::OVERLAPS { 32 * SHORT_SEARCH } else { SHORT_SEARCH };

    fn new() -> Self {
        Self { steps: SmallVec::new(), seen: HashSet::default(), layout: PhantomData }
    }

    /// Queues a step, unless it closes a loop or memory has run out.
    #[inline(always)]
    fn push(&mut self, step: Step) {
        if self.steps.len() < Self::UNCHECKED || self.admit(step.bucket + u64::from(step.index)) {
            self.steps.push(step);
        }
    }

    #[inline(never)]
    fn admit(&mut self, bucket: u64) -> bool {
        self.steps.try_reserve(1).is_ok()
            && self.seen.try_reserve(1).is_ok()
            && self.seen.insert(bucket)
    }
}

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
        let slots = self.layout.slots();
        let max_evictions =
            max_evictions.saturating_mul(if L::OVERLAPS { OVERLAPPING_STEPS } else { 1 });
        let most_steps = max_evictions.min(MAX_EXAMINED / u64::from(slots)) as usize;
        let cost_of_opening =
            u64::from(self.layout.stride() * self.layout.bucket_bits().div_ceil(256));

        let mut frontier = Frontier::<L>::new();
        for bucket in buckets.into_iter().take(most_steps) {
            frontier.push(Step { bucket, fingerprint: 0, from: bucket, index: 0, parent: ROOT });
            if L::OVERLAPS {
                frontier.push(Step {
                    bucket,
                    fingerprint: 0,
                    from: bucket,
                    index: 1,
                    parent: ROOT,
                });
            }
        }
        // Most searches end in a neighbour of the first two buckets. Load those all at once.
        if slots <= PREFETCHED_SLOTS {
            for bucket in buckets {
                (0..slots).for_each(|index| self.prefetch_alternate(bucket, index));
            }
        }
        let (mut opened, mut prefetched) = (0, frontier.steps.len());
        while let Some(&open) = frontier.steps.get(opened) {
            budget.spend(cost_of_opening)?;
            // A slot alone would wait for memory each time.
            while L::OVERLAPS
                && self.words.len() > CACHED_WORDS
                && let Some(later) =
                    frontier.steps.get(prefetched).filter(|_| prefetched < opened + SLOTS_AHEAD)
            {
                self.prefetch_alternate(later.bucket, later.index);
                prefetched += 1;
            }
            for index in if L::OVERLAPS { open.index..open.index + 1 } else { 0..slots } {
                let (fingerprint, from) = self.resident(open.bucket, index);
                if fingerprint == 0 {
                    // Another writer has emptied it.
                    return self.shift_along(&frontier.steps, open, stripes);
                }
                let bucket = self.placement.alternate(from, fingerprint);
                let step = Step { bucket, fingerprint, from, index: 0, parent: opened };
                let within = Step { bucket: from, index, ..step };
                if L::OVERLAPS && self.has_room(from) {
                    return self.shift_along(&frontier.steps, within, stripes);
                }
                if self.has_room(bucket) {
                    return self.shift_along(&frontier.steps, step, stripes);
                }
                if frontier.steps.len() < most_steps {
                    frontier.push(step);
                    if L::OVERLAPS {
                        frontier.push(Step { index: 1, ..step });
                        if from != open.bucket {
                            frontier.push(within);
                        }
                    }
                }
            }
            opened += 1;
        }
        Ok(false)
    }

    #[inline(always)]
    fn prefetch_alternate(&self, bucket: u64, index: u32) {
        let (fingerprint, from) = self.resident(bucket, index);
        self.prefetch_bucket(self.placement.alternate(from, fingerprint.max(1)), false);
    }

    /// Applies the path that ends in `step`, as far as it is still valid.
    #[inline(always)]
    fn shift_along(
        &self,
        steps: &[Step],
        mut step: Step,
        stripes: &Stripes,
    ) -> Result<bool, Stall> {
        while let Some(&parent) = steps.get(step.parent) {
            let home = Home { buckets: [step.from, step.bucket], fingerprint: step.fingerprint };
            let lock = stripes.lock(home.fingerprint)?;
            // Or a move within a bucket that another writer has made would be undone.
            let has_moved = L::OVERLAPS
                && self.resident(parent.bucket, parent.index) != (step.fingerprint, step.from);
            if has_moved || !self.relocate(&home, &lock) {
                break;
            }
            step = parent;
        }
        Ok(true)
    }
}

/// Bucket numbers come from a hash already, and need no SipHash.
#[derive(Default)]
struct BucketHasher(u64);

impl Hasher for BucketHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u64(&mut self, word: u64) {
        self.0 = remix(self.0 ^ word);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

//! The search in a table whose buckets overlap: each step opens one slot.
//!
//! A slot may hold a neighbouring bucket's fingerprint. Besides going to its alternate, that can
//! also slide to the other slot of its own bucket.

use super::frontier::{Frontier, ROOT, SHORT_SEARCH};
use crate::budget::{Budget, Stall};
use crate::locking::Stripes;
use crate::table::Table;
use crate::table::ages::Ages;
use crate::table::layout::Layout;
use crate::table::placement::{Home, Placement};

/// A step opens less than a bucket, and the table is nearer to its limit.
const STEPS_PER_EVICTION: u64 = 16;
/// Opening one slot costs less than looking it up among those seen.
const UNCHECKED: usize = 32 * SHORT_SEARCH;
const SLOTS_AHEAD: usize = 6;
/// In a table of up to this many words, looking ahead costs more than it saves.
const CACHED_WORDS: usize = 1 << 20;

/// A slot that the search has reached, and the fingerprint that would move into it.
#[derive(Clone, Copy)]
struct Step {
    bucket: u64,
    index: u32,
    fingerprint: u64,
    /// The bucket that the fingerprint belongs to now.
    from: u64,
    /// The step whose slot has the fingerprint now.
    parent: usize,
}

impl Frontier<Step, UNCHECKED> {
    #[inline(always)]
    fn push_slot(&mut self, step: Step) {
        self.push(step.bucket + u64::from(step.index), step);
    }

    #[inline(always)]
    fn push_both_slots(&mut self, step: Step) {
        self.push_slot(Step { index: 0, ..step });
        self.push_slot(Step { index: 1, ..step });
    }
}

impl<L: Layout, P: Placement, A: Ages> Table<L, P, A> {
    #[inline(always)]
    pub(super) fn search_by_slot(
        &self,
        buckets: [u64; 2],
        stripes: &Stripes,
        max_evictions: u64,
        budget: &Budget,
    ) -> Result<bool, Stall> {
        let most_steps = self.most_steps(max_evictions.saturating_mul(STEPS_PER_EVICTION));
        let mut frontier = Frontier::new();
        for bucket in buckets.into_iter().take(most_steps) {
            let root = Step { bucket, index: 0, fingerprint: 0, from: bucket, parent: ROOT };
            frontier.push_both_slots(root);
        }
        let (mut opened, mut prefetched, cost) = (0, frontier.steps.len(), self.cost_of_a_step());
        while let Some(&open) = frontier.steps.get(opened) {
            budget.spend(cost)?;
            // A slot alone would wait for memory each time.
            while self.words.len() > CACHED_WORDS
                && prefetched < opened + SLOTS_AHEAD
                && let Some(later) = frontier.steps.get(prefetched)
            {
                self.prefetch_alternate(later.bucket, later.index);
                prefetched += 1;
            }
            let (fingerprint, from) = self.resident(open.bucket, open.index);
            if fingerprint == 0 {
                // Another writer has emptied it.
                return self.shift_slots(&frontier.steps, open, stripes);
            }
            let slide = Step { bucket: from, index: open.index, fingerprint, from, parent: opened };
            if self.has_room(from) {
                return self.shift_slots(&frontier.steps, slide, stripes);
            }
            let jump = Step { bucket: self.placement.alternate(from, fingerprint), ..slide };
            if self.has_room(jump.bucket) {
                return self.shift_slots(&frontier.steps, jump, stripes);
            }
            if frontier.steps.len() < most_steps {
                frontier.push_both_slots(jump);
                if from != open.bucket {
                    frontier.push_slot(slide);
                }
            }
            opened += 1;
        }
        Ok(false)
    }

    /// Applies the path that ends in `step`, as far as it is still valid.
    #[inline(always)]
    fn shift_slots(
        &self,
        steps: &[Step],
        mut step: Step,
        stripes: &Stripes,
    ) -> Result<bool, Stall> {
        while let Some(&parent) = steps.get(step.parent) {
            let home = Home { buckets: [step.from, step.bucket], fingerprint: step.fingerprint };
            let lock = stripes.lock(home.fingerprint)?;
            // Without this check, a slide that another writer has made would be undone.
            let is_there =
                self.resident(parent.bucket, parent.index) == (step.fingerprint, step.from);
            if !is_there || !self.relocate(&home, &lock) {
                break;
            }
            step = parent;
        }
        Ok(true)
    }
}

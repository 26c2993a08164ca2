//! The search in a plain table: each step opens a full bucket, and looks at the alternate of
//! every fingerprint in it.

use super::frontier::{Frontier, ROOT, SHORT_SEARCH};
use crate::budget::{Budget, Stall};
use crate::locking::Stripes;
use crate::table::Table;
use crate::table::ages::Ages;
use crate::table::layout::Layout;
use crate::table::placement::{Home, Placement};

/// A bucket that the search has reached, and the fingerprint that would move into it.
#[derive(Clone, Copy)]
struct Step {
    bucket: u64,
    fingerprint: u64,
    /// The step whose bucket has the fingerprint now.
    parent: usize,
}

impl<L: Layout, P: Placement, A: Ages> Table<L, P, A> {
    #[inline(always)]
    pub(super) fn search_by_bucket(
        &self,
        buckets: [u64; 2],
        stripes: &Stripes,
        max_evictions: u64,
        budget: &Budget,
    ) -> Result<bool, Stall> {
        let (most_steps, cost) = (self.most_steps(max_evictions), self.cost_of_a_step());
        let mut frontier = Frontier::<Step, SHORT_SEARCH>::new();
        for bucket in buckets.into_iter().take(most_steps) {
            frontier.push(bucket, Step { bucket, fingerprint: 0, parent: ROOT });
        }
        let mut opened = 0;
        while let Some(&open) = frontier.steps.get(opened) {
            budget.spend(cost)?;
            for index in 0..self.layout.slots() {
                let (fingerprint, _) = self.resident(open.bucket, index);
                if fingerprint == 0 {
                    // Another writer has emptied it.
                    return self.shift_buckets(&frontier.steps, open, stripes);
                }
                let bucket = self.placement.alternate(open.bucket, fingerprint);
                let step = Step { bucket, fingerprint, parent: opened };
                if self.has_room(bucket) {
                    return self.shift_buckets(&frontier.steps, step, stripes);
                }
                if frontier.steps.len() < most_steps {
                    frontier.push(bucket, step);
                }
            }
            opened += 1;
        }
        Ok(false)
    }

    /// Applies the path that ends in `step`, as far as it is still valid.
    #[inline(always)]
    fn shift_buckets(
        &self,
        steps: &[Step],
        mut step: Step,
        stripes: &Stripes,
    ) -> Result<bool, Stall> {
        while let Some(&parent) = steps.get(step.parent) {
            let home =
                Home { buckets: [parent.bucket, step.bucket], fingerprint: step.fingerprint };
            if !self.relocate(&home, &stripes.lock(home.fingerprint)?) {
                break;
            }
            step = parent;
        }
        Ok(true)
    }
}

//! Many operations in one call, with their cache misses overlapped.

use super::storage::{dispatch, dispatch_by_tables};
use super::{Filter, Op};
use crate::budget::Budget;
use crate::store::{Outcome, Store};

/// How many elements ahead of the one being probed have been located and prefetched.
pub(super) const AHEAD: usize = 16;

impl Filter {
    /// Runs `op` on each hash in order, as [`Filter::apply`] would, until the hashes or
    /// the room in `outcomes` end. Stops early before an operation that stalls, or an
    /// [`Op::Add`] that is refused, and may then have taken more hashes than it used.
    ///
    /// Returns how many it ran. A refused add is not among them, but leaves its
    /// [`Outcome::Full`] behind theirs.
    #[inline(always)]
    pub fn apply_many(
        &self,
        op: Op,
        hashes: &mut impl Iterator<Item = u64>,
        outcomes: &mut [Outcome],
        budget: &Budget,
    ) -> usize {
        dispatch_by_tables!(self, store => self.run_many(store, op, hashes, outcomes, budget))
    }

    #[inline(always)]
    fn run_many<S: Store>(
        &self,
        store: &S,
        op: Op,
        hashes: &mut impl Iterator<Item = u64>,
        outcomes: &mut [Outcome],
        budget: &Budget,
    ) -> usize {
        match op {
            Op::Contains => self.run_ahead::<_, true>(store, op, hashes, outcomes, budget),
            _ => self.run_ahead::<_, false>(store, op, hashes, outcomes, budget),
        }
    }

    /// Compiled apart for lookups, whose loop has no instruction to spare.
    #[inline(never)]
    fn run_ahead<S: Store, const LOOKUP: bool>(
        &self,
        store: &S,
        op: Op,
        hashes: &mut impl Iterator<Item = u64>,
        outcomes: &mut [Outcome],
        budget: &Budget,
    ) -> usize {
        let op = if LOOKUP { Op::Contains } else { op };
        let mut keys = [S::Key::default(); AHEAD];
        let (mut taken, mut done, mut end) = (0, 0, outcomes.len());
        loop {
            while taken < end.min(done + AHEAD) {
                match hashes.next() {
                    Some(hash) => {
                        keys[taken % AHEAD] = self.prepare(store, op, hash);
                        taken += 1;
                    }
                    None => end = taken,
                }
            }
            if done == end {
                return done;
            }
            match self.run(store, op, &keys[done % AHEAD], budget) {
                Ok(outcome) => outcomes[done] = outcome,
                Err(_) => return done,
            }
            if op == Op::Add && outcomes[done] == Outcome::Full {
                return done;
            }
            done += 1;
        }
    }
}

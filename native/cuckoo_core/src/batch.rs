//! Many operations in one call, with their cache misses overlapped.

use crate::filter::dispatch;
use crate::store::Store;
use crate::{Budget, Filter, Op, Outcome};

/// How many elements are located and prefetched before the first of them is probed.
const GROUP: usize = 32;

impl Filter {
    /// Runs `op` on each hash in order, as [`Filter::apply`] would, until the hashes or
    /// the room in `outcomes` end. Stops early before an operation that stalls, or an
    /// [`Op::Add`] that is refused, and may then have taken more hashes than it used.
    ///
    /// Returns how many outcomes it wrote.
    #[inline]
    pub fn apply_many(
        &self,
        op: Op,
        hashes: &mut impl Iterator<Item = u64>,
        outcomes: &mut [Outcome],
        budget: &Budget,
    ) -> usize {
        dispatch!(self, store => match op {
            Op::Contains => self.run_groups::<_, true>(store, op, hashes, outcomes, budget),
            _ => self.run_groups::<_, false>(store, op, hashes, outcomes, budget),
        })
    }

    /// Compiled apart for lookups, whose loop has no instruction to spare.
    #[inline(never)]
    fn run_groups<S: Store, const LOOKUP: bool>(
        &self,
        store: &S,
        op: Op,
        hashes: &mut impl Iterator<Item = u64>,
        outcomes: &mut [Outcome],
        budget: &Budget,
    ) -> usize {
        let op = if LOOKUP { Op::Contains } else { op };
        let mut keys = [S::Key::default(); GROUP];
        let mut done = 0;
        for outcomes in outcomes.chunks_mut(GROUP) {
            let mut len = 0;
            while len < outcomes.len()
                && let Some(hash) = hashes.next()
            {
                keys[len] = self.prepare(store, op, hash);
                len += 1;
            }
            let group = self.run_group(store, op, &keys[..len], outcomes, budget);
            done += group;
            if group < GROUP {
                break;
            }
        }
        done
    }

    #[inline(always)]
    fn run_group<S: Store>(
        &self,
        store: &S,
        op: Op,
        keys: &[S::Key],
        outcomes: &mut [Outcome],
        budget: &Budget,
    ) -> usize {
        let pairs = keys.iter().zip(outcomes);
        if op == Op::Contains {
            for (key, outcome) in pairs {
                *outcome = self.look_up(store, key).into();
            }
            return keys.len();
        }
        for (index, (key, outcome)) in pairs.enumerate() {
            match self.run(store, op, key, budget) {
                Ok(Outcome::Full) if op == Op::Add => return index,
                Ok(result) => *outcome = result,
                Err(_) => return index,
            }
        }
        keys.len()
    }
}

//! Whether the filter is so full that a search for room would most likely be in vain.
//!
//! It is *jammed* from a failed search at or above its capacity until the next removal. Below its
//! capacity it must never be, or an add that fits would be refused.
//!
//! A removal changes the count only when it unlocks, so whoever jams the filter does the work of
//! making sure. It announces that it is counting, and reads each stripe's share under that
//! stripe's lock. A removal either comes before that and is counted, or comes after, sees the
//! announcement, and cancels it.

use std::sync::atomic::Ordering::Relaxed;

use super::{Stripes, sum_of_shares};
use crate::memory::sync::{AtomicU64, Mutex};

const CLEAR: u64 = 0;
const COUNTING: u64 = 1;
const JAMMED: u64 = 2;

pub(super) struct Jam {
    /// Relaxed throughout: the stripes' locks order it.
    state: AtomicU64,
    /// One count at a time, so that none takes another's announcement for its own.
    counting: Mutex<()>,
}

impl Jam {
    pub(super) fn new() -> Self {
        Self { state: AtomicU64::new(CLEAR), counting: Mutex::new(()) }
    }

    /// Call with a stripe's lock, for each removal.
    #[inline(always)]
    pub(super) fn clear(&self) {
        if self.state.load(Relaxed) != CLEAR {
            // A store would do, but loom does not order one against a compare-and-swap.
            self.state.swap(CLEAR, Relaxed);
        }
    }
}

impl Stripes {
    #[inline(always)]
    pub(crate) fn is_jammed(&self) -> bool {
        self.jam.state.load(Relaxed) == JAMMED
    }

    /// Notes a failed search, if the filter has its `capacity`. The caller holds no lock.
    #[cold]
    pub(crate) fn jam(&self, capacity: u64) {
        let change = |from, to| self.jam.state.compare_exchange(from, to, Relaxed, Relaxed).is_ok();
        if self.size() >= capacity
            && let Ok(_counting) = self.jam.counting.try_lock()
            && change(CLEAR, COUNTING)
        {
            let is_full = self.locked_size().is_some_and(|size| size >= capacity);
            change(COUNTING, if is_full { JAMMED } else { CLEAR });
        }
    }

    /// The number of elements, unless a stripe stays locked.
    fn locked_size(&self) -> Option<u64> {
        let word = |stripe| self.lock(stripe).ok().map(|lock| lock.unlocked.get());
        let words: Option<Vec<u64>> = (0..self.locks.len() as u64).map(word).collect();
        Some(sum_of_shares(words?.into_iter()))
    }
}

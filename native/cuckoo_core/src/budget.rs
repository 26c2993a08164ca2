//! A limit on the work of one call, for callers that must not hold their thread.

use std::cell::Cell;

/// Why a write gave up. It has added and removed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stall {
    /// Someone else holds a lock that it needs. Try again later.
    Busy,
    /// It needs more work than the [`Budget`] allows. Try again with a larger one.
    OverBudget,
}

/// Counts work in units of about one memory access: 5 to 100 ns.
#[derive(Debug)]
pub struct Budget {
    spent: Cell<u64>,
    limit: u64,
}

impl Budget {
    /// A budget of `limit` units.
    #[inline]
    pub const fn new(limit: u64) -> Self {
        let spent = Cell::new(0);
        Self { spent, limit }
    }

    /// A budget that never runs out.
    #[inline]
    pub const fn unlimited() -> Self {
        Self::new(u64::MAX)
    }

    /// Books work that is about to be done, unless it would pass the limit.
    #[inline]
    pub fn spend(&self, units: u64) -> Result<(), Stall> {
        let spent = self.spent.get().saturating_add(units);
        if spent > self.limit {
            return Err(Stall::OverBudget);
        }
        self.spent.set(spent);
        Ok(())
    }

    /// Books work that is done whatever is left.
    #[inline]
    pub fn book(&self, units: u64) {
        self.spent.set(self.spent.get() + units.min(self.left()));
    }

    /// The units that may still be spent.
    #[inline]
    pub fn left(&self) -> u64 {
        self.limit - self.spent.get()
    }

    /// Books the allocation and first touch of `bytes` of memory.
    pub fn spend_on_memory(&self, bytes: u64) -> Result<(), Stall> {
        self.spend(bytes / 16)
    }

    /// The units booked so far.
    #[inline]
    pub fn spent(&self) -> u64 {
        self.spent.get()
    }
}

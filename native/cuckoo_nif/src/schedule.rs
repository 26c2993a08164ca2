//! What a call may do on a normal scheduler, and what it is charged.

use cuckoo_core::{Budget, Stall};

use crate::vm::Env;

/// A process's whole timeslice, in budget units: 20 microseconds of work in the cache,
/// and 400 if every unit is a miss.
pub(crate) const TIMESLICE: u64 = 4096;
/// Work below this is covered by the reduction that the call itself costs.
const FREE: u64 = 16;

#[inline(always)]
pub(crate) fn charge(env: Env, units: u64) {
    if units >= FREE {
        let percent = (units * 100).div_ceil(TIMESLICE).min(100);
        rustler::schedule::consume_timeslice(env.rustler(), percent as i32);
    }
}

/// Whether this is the budget of a call on a dirty scheduler.
#[inline(always)]
pub(crate) fn is_dirty(budget: &Budget) -> bool {
    budget.left() > TIMESLICE
}

/// For work whose size cannot be known before it is done.
pub(crate) fn require_dirty(may_be_long: bool, budget: &Budget) -> Result<(), Stall> {
    if may_be_long && !is_dirty(budget) { Err(Stall::OverBudget) } else { Ok(()) }
}

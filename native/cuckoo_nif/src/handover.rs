//! What lets a filter's callers move on to the filter that is taking its place.
//!
//! A *diverted* filter answers the quick calls with `{undone, diverted}`, and Erlang then decides which
//! filter each is meant for. It gives a number for each reason to divert, which means nothing here.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, TryLockError};

use cuckoo_core::Budget;

use crate::atoms;
use crate::calls::{Hashed, run};
use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::{borrow, borrow_with_handover};
use crate::vm::{Env, Term};

export!(divert / 3 on Normal, diversions / 1 on Normal);
export!(call_counted / 3 on Normal, copies / 1 on Normal, copy_into / 2 on DirtyCpu);

#[derive(Default)]
pub(crate) struct Handover {
    /// Relaxed: whoever relies on a change has been told of it through the VM.
    is_diverted: AtomicBool,
    reasons: Mutex<Vec<u64>>,
    /// How often [`copy_into`] has copied the filter. No counted call runs beside a copy.
    copies: RwLock<u64>,
}

impl Handover {
    #[inline(always)]
    pub(crate) fn is_diverted(&self) -> bool {
        self.is_diverted.load(Relaxed)
    }

    fn reasons(&self) -> MutexGuard<'_, Vec<u64>> {
        self.reasons.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn copies(&self) -> Result<RwLockReadGuard<'_, u64>, Stop> {
        match self.copies.try_read() {
            Ok(copies) => Ok(copies),
            Err(TryLockError::Poisoned(copies)) => Ok(copies.into_inner()),
            Err(TryLockError::WouldBlock) => Err(Stop::Busy),
        }
    }
}

fn divert<'a>(env: Env<'a>, [filter, reason, holds]: [Term<'a>; 3], _: &Budget) -> Answer<'a> {
    let (_, handover) = borrow_with_handover(filter)?;
    let (reason, holds): (u64, bool) = (reason.decode()?, holds.decode()?);
    let mut reasons = handover.reasons();
    reasons.retain(|&other| other != reason);
    reasons.extend(holds.then_some(reason));
    handover.is_diverted.store(!reasons.is_empty(), Relaxed);
    Ok(env.make(atoms::ok()))
}

/// What is no filter has none.
fn diversions<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    let reasons = match borrow_with_handover(filter) {
        Ok((_, handover)) if handover.is_diverted() => handover.reasons().clone(),
        _ => Vec::new(),
    };
    Ok(env.make(reasons))
}

/// `{Result, Copies}`. The write is in every copy after that many, and in none before.
fn call_counted<'a>(
    env: Env<'a>,
    [filter, name, hash]: [Term<'a>; 3],
    budget: &Budget,
) -> Answer<'a> {
    let (filter, handover) = borrow_with_handover(filter)?;
    let copies = handover.copies()?;
    Ok(env.make((run::<Hashed>(env, filter, name, hash, budget)?, *copies)))
}

fn copies<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    Ok(env.make(*borrow_with_handover(filter)?.1.copies()?))
}

fn copy_into<'a>(env: Env<'a>, [filter, blank]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    let ((filter, handover), blank) = (borrow_with_handover(filter)?, borrow(blank)?);
    let turn = filter.try_turn()?;
    let mut copies = handover.copies.write().unwrap_or_else(PoisonError::into_inner);
    turn.copy_into(blank)?;
    *copies += 1;
    Ok(env.make(atoms::ok()))
}

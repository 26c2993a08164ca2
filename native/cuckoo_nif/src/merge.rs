//! The two steps of a merge: copying the source, and absorbing the copy.

use cuckoo_core::{Budget, MergeError};

use crate::atoms;
use crate::lifecycle::made;
use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::borrow;
use crate::vm::{Env, Term};

export!(copy / 2 on DirtyCpu, absorb / 3 on DirtyCpu);

/// A copy of `filter`, if it can be merged with `other`.
fn copy<'a>(env: Env<'a>, [filter, other]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    let filter = borrow(filter)?;
    match filter.check_merge(borrow(other)?) {
        Ok(()) => Ok(made(env, filter.try_turn()?.duplicate()?)),
        Err(error) => unmerged(env, error),
    }
}

fn absorb<'a>(env: Env<'a>, [filter, copy, first]: [Term<'a>; 3], _: &Budget) -> Answer<'a> {
    match borrow(filter)?.absorb(borrow(copy)?, first.decode()?) {
        Ok(()) => Ok(env.make(atoms::ok())),
        Err(error) => unmerged(env, error),
    }
}

pub(crate) fn unmerged(env: Env, error: MergeError) -> Answer {
    match error {
        MergeError::Incompatible => Ok(env.error(atoms::incompatible())),
        MergeError::NotEnoughSpace => Ok(env.error(atoms::not_enough_space())),
        MergeError::Growing => Err(Stop::Growing),
        MergeError::BusyAt(slot) => Ok(env.make((atoms::busy(), slot))),
    }
}

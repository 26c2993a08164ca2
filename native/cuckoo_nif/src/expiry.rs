//! Rotations, and the time that an owner goes by.

use cuckoo_core::Budget;

use crate::atoms;
use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::borrow;
use crate::vm::{Env, Term};

export!(rotate / 2 on DirtyCpu, keep_time / 3 on Normal);

/// Does nothing if the newest generation is younger than `least_age`. That is checked in the
/// turn, since whoever had it before may have rotated.
fn rotate<'a>(env: Env<'a>, [filter, least_age]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    let filter = borrow(filter)?;
    filter.config().generations.ok_or(Stop::NoGenerations)?;
    let turn = filter.try_turn()?;
    if filter.generation_age() >= least_age.decode()? {
        turn.rotate();
    }
    Ok(env.make(atoms::ok()))
}

/// `{Age, SnapshotDate}`.
fn keep_time<'a>(
    env: Env<'a>,
    [filter, skew, backdating]: [Term<'a>; 3],
    _: &Budget,
) -> Answer<'a> {
    let filter = borrow(filter)?;
    let age = filter.keep_time(skew.decode()?, backdating.decode()?);
    Ok(match filter.snapshot_date() {
        Some(date) => env.make((age, (date.time, date.age))),
        None => env.make((age, atoms::undefined())),
    })
}

//! Rotations, and the time that an owner goes by.

use cuckoo_core::{Budget, Timing};

use crate::atoms;
use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::borrow;
use crate::vm::{Env, Term};

export!(rotate / 2 on DirtyCpu, resume / 3 on DirtyCpu);
export!(keep_time / 3 on Normal, time_since_rotation / 2 on Normal);

/// Does nothing if the newest generation is younger than `least_age`. That is checked in the
/// turn, since whoever had it before may have rotated.
fn rotate<'a>(env: Env<'a>, [filter, least_age]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    let filter = borrow(filter)?;
    filter.config().generations.ok_or(Stop::NoGenerations)?;
    let turn = filter.try_turn()?;
    if filter.phase().age >= least_age.decode()? {
        turn.rotate();
    }
    Ok(env.make(atoms::ok()))
}

fn resume<'a>(env: Env<'a>, [filter, timing, is_private]: [Term<'a>; 3], _: &Budget) -> Answer<'a> {
    let timing = decode_timing(timing)?;
    Ok(env.make(borrow(filter)?.try_turn()?.resume(timing, is_private.decode()?)))
}

/// `{Age, Rotations}`.
fn keep_time<'a>(
    env: Env<'a>,
    [filter, skew, backdating]: [Term<'a>; 3],
    _: &Budget,
) -> Answer<'a> {
    let phase = borrow(filter)?.keep_time(skew.decode()?, backdating.decode()?);
    Ok(env.make((phase.age, phase.rotations)))
}

fn time_since_rotation<'a>(
    env: Env<'a>,
    [filter, timing]: [Term<'a>; 2],
    budget: &Budget,
) -> Answer<'a> {
    budget.spend(512)?;
    Ok(env.make(borrow(filter)?.time_since_rotation(decode_timing(timing)?)))
}

/// From `{Period, Skew}`.
pub(crate) fn decode_timing(term: Term) -> Result<Timing, Stop> {
    let (period, skew) = term.decode()?;
    if period > 0 { Ok(Timing { period, skew }) } else { Err(Stop::BadArgument) }
}

//! Rotations, and the time that a window keeps. Times are in milliseconds.

use cuckoo_core::{Budget, MILLI, Nanos, Now, Timing};

use crate::atoms;
use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::borrow;
use crate::vm::{Env, Term};

export!(rotate / 1 on DirtyCpu, expire / 1 on DirtyCpu);
export!(set_timing / 2 on Normal, timing / 1 on Normal, notice_clock_step / 1 on Normal);
export!(stop_clocks / 1 on Normal);

fn rotate<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    let filter = borrow(filter)?;
    filter.config().generations.ok_or(Stop::NoGenerations)?;
    filter.try_turn()?.rotate();
    Ok(env.make(atoms::ok()))
}

fn expire<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    borrow(filter)?.try_turn()?.expire();
    Ok(env.make(atoms::ok()))
}

/// Takes `{Ttl, IsAligned}` or `undefined`.
fn set_timing<'a>(env: Env<'a>, [filter, timing]: [Term<'a>; 2], budget: &Budget) -> Answer<'a> {
    budget.spend(64)?;
    let timing = timing.decode_optional()?.map(|(ttl, is_aligned)| Timing { ttl, is_aligned });
    if timing.is_some_and(|timing| !(1..=1 << 48).contains(&timing.ttl)) {
        return Err(Stop::BadArgument);
    }
    borrow(filter)?.set_timing(timing);
    Ok(env.make(atoms::ok()))
}

/// `{Ttl, Period, DueIn}`, or `undefined` if no owner keeps the filter's time.
fn timing<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    let filter = borrow(filter)?;
    Ok(match (filter.timing(), filter.period(), filter.due_in()) {
        (Some(timing), Some(period), Some(due_in)) => env.make((timing.ttl, period, due_in)),
        _ => env.make(atoms::undefined()),
    })
}

fn notice_clock_step<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    Ok(env.make(borrow(filter)?.notice_clock_step()))
}

/// For tests. Takes `{Steady, Wall}`, or `undefined` for the real time.
fn stop_clocks<'a>(env: Env<'a>, [time]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    let nanos = |millis: i64| Nanos::from(millis) * MILLI;
    let time = time.decode_optional()?;
    Now::stop_at(time.map(|(steady, wall)| Now { steady: nanos(steady), wall: nanos(wall) }));
    Ok(env.make(atoms::ok()))
}

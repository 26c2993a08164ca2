//! What the members of a cluster do with their copies.

use cuckoo_core::Budget;
use rustler::{Binary, LocalPid, NewBinary};

use crate::atoms;
use crate::lifecycle::made;
use crate::merge::unmerged;
use crate::snapshots::{done, opened, to_binary};
use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::borrow;
use crate::vm::{Env, Term};

export!(add_aged / 3 on Normal, label / 1 on Normal, set_label / 2 on Normal, is_alive / 1 on Normal);
export!(blank / 1 on Normal, copy_as / 2 on DirtyCpu, take_over / 2 on DirtyCpu, unite / 2 on DirtyCpu);
export!(export_labelled / 1 on DirtyCpu, next_turn_in / 1 on Normal);
export!(blank_for / 2 on DirtyCpu, put_piece / 4 on Normal, end_pieces / 3 on DirtyCpu);

/// `{Count, Refused}`, for as many of the hashes as a timeslice allows. Each has 8 big-endian bytes.
fn add_aged<'a>(env: Env<'a>, [filter, hashes, ago]: [Term<'a>; 3], budget: &Budget) -> Answer<'a> {
    let (hashes, mut refused) = (hashes.bytes().ok_or(Stop::BadArgument)?, Vec::new());
    let hashes = hashes.as_chunks().0.iter().copied().map(u64::from_be_bytes);
    let count = borrow(filter)?.add_aged(hashes, ago.decode()?, &mut refused, budget)?;
    Ok(env.make((count, refused)))
}

fn label<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    Ok(small_binary(env, &borrow(filter)?.label()))
}

fn set_label<'a>(env: Env<'a>, [filter, label]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    borrow(filter)?.set_label(label.bytes().ok_or(Stop::BadArgument)?);
    Ok(env.make(atoms::ok()))
}

/// Unlike `is_process_alive/1`, it does not wait for the process to handle its signals.
fn is_alive<'a>(env: Env<'a>, [pid]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    Ok(env.make(pid.decode::<LocalPid>()?.is_alive(env.rustler())))
}

/// Microseconds, or `busy`.
fn next_turn_in<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    Ok(match borrow(filter)?.next_turn_in() {
        Some(wait) => env.make(wait.as_micros() as u64),
        None => env.make(atoms::busy()),
    })
}

fn blank<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], budget: &Budget) -> Answer<'a> {
    let filter = borrow(filter)?;
    budget.spend_on_memory(filter.config().table_bytes())?;
    Ok(made(env, filter.blank()?))
}

/// A copy of `filter` with the configuration of `model`.
fn copy_as<'a>(env: Env<'a>, [filter, model]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    let (filter, model) = (borrow(filter)?, borrow(model)?);
    // A growing filter may add tables until the copy's moment.
    let tables = if filter.config().grows() { 2 } else { 1 };
    if !model.can_hold(filter.config(), tables) {
        return Ok(env.error(atoms::incompatible()));
    }
    Ok(made(env, filter.try_turn()?.duplicate_as(model.current_config())?))
}

fn take_over<'a>(env: Env<'a>, [filter, source]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    let (filter, source) = (borrow(filter)?, borrow(source)?);
    if !filter.is_compatible(source) {
        return Ok(env.error(atoms::incompatible()));
    }
    filter.try_turn()?.take_over(source)?;
    Ok(env.make(atoms::ok()))
}

fn unite<'a>(env: Env<'a>, [filter, source]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    match borrow(filter)?.unite(borrow(source)?) {
        Ok(()) => Ok(env.make(atoms::ok())),
        Err(error) => unmerged(env, error),
    }
}

/// `{Snapshot, Label}`.
fn export_labelled<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    let snapshot = borrow(filter)?.try_turn()?.snapshot();
    let label = small_binary(env, &snapshot.label);
    Ok(env.make((to_binary(env, snapshot)?, label)))
}

fn blank_for<'a>(env: Env<'a>, [filter, front]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    opened(env, borrow(filter)?.blank_for(&front.decode::<Binary>()?))
}

fn put_piece<'a>(
    env: Env<'a>,
    [filter, front, offset, piece]: [Term<'a>; 4],
    budget: &Budget,
) -> Answer<'a> {
    let (front, piece) = (front.decode::<Binary>()?, piece.decode::<Binary>()?);
    // The pages have been touched, so this is no more than copying.
    budget.spend(piece.len() as u64 / 256)?;
    done(env, borrow(filter)?.put_piece(&front, offset.decode()?, &piece))
}

fn end_pieces<'a>(env: Env<'a>, [filter, front, elapsed]: [Term<'a>; 3], _: &Budget) -> Answer<'a> {
    done(env, borrow(filter)?.end_pieces(&front.decode::<Binary>()?, elapsed.decode()?))
}

pub(crate) fn small_binary<'a>(env: Env<'a>, bytes: &[u8]) -> Term<'a> {
    let mut binary = NewBinary::new(env.rustler(), bytes.len());
    binary.copy_from_slice(bytes);
    rustler::Term::from(binary).into()
}

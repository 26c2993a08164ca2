//! The two steps of a merge, with a whole copy or in parts.

use cuckoo_core::snapshot::Provenance;
use cuckoo_core::{Budget, Date, MergeError};
use rustler::Binary;

use crate::lifecycle::made;
use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::borrow;
use crate::vm::{Env, Term};
use crate::{atoms, vm};

export!(copy / 2 on DirtyCpu, absorb / 3 on DirtyCpu, part / 3 on DirtyCpu, absorb_chunk / 4 on DirtyCpu);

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

/// `{Chunks, Date}`.
fn part<'a>(env: Env<'a>, [filter, index, count]: [Term<'a>; 3], _: &Budget) -> Answer<'a> {
    let (filter, count) = (borrow(filter)?, count.decode()?);
    if filter.config().grows() || !matches!(count, 1 | 2 | 4 | 8) {
        return Err(Stop::BadArgument);
    }
    let part = filter.try_turn()?.part(index.decode()?, count)?;
    let binaries = part.chunks.into_iter().map(|chunk| {
        let mut binary = vm::zeroed_binary(chunk.len() as u64)?;
        binary.copy_from_slice(&chunk);
        Ok(binary.release(env.rustler()))
    });
    let binaries = binaries.collect::<Result<Vec<_>, Stop>>()?;
    Ok(match part.date {
        Some(date) => env.make((binaries, (date.time, date.age))),
        None => env.make((binaries, atoms::undefined())),
    })
}

/// `provenance` is `{Date, Wall, Period}` or `undefined`.
fn absorb_chunk<'a>(
    env: Env<'a>,
    [filter, chunk, first, provenance]: [Term<'a>; 4],
    _: &Budget,
) -> Answer<'a> {
    let provenance = provenance.decode_optional()?.map(|((time, age), wall, period)| Provenance {
        date: Date { time, age },
        wall,
        period,
    });
    match borrow(filter)?.absorb_chunk(&chunk.decode::<Binary>()?, first.decode()?, provenance) {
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

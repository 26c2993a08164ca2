//! Making a filter, describing it, and work on the whole of one.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cuckoo_core::{Budget, Filter, MergeError};
use rustler::{Atom, Binary, Encoder, Env, Error, NifMap, NifResult, Term};

use crate::fault::{Fault, Handle};
use crate::schedule::{charge, in_timeslice};
use crate::settings::Settings;
use crate::{atoms, vm};

/// A filter, or `heavy`. `offsets` has a legacy filter's, 32 bits each.
#[rustler::nif]
fn new<'a>(env: Env<'a>, settings: Settings<'a>, offsets: Binary<'a>) -> NifResult<Term<'a>> {
    in_timeslice(env, |budget| create(env, &settings, &offsets, budget))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn new_dirty<'a>(env: Env<'a>, settings: Settings<'a>, offsets: Binary<'a>) -> NifResult<Term<'a>> {
    create(env, &settings, &offsets, &Budget::unlimited())
}

fn create<'a>(
    env: Env<'a>,
    settings: &Settings,
    offsets: &[u8],
    budget: &Budget,
) -> NifResult<Term<'a>> {
    let config = settings.plan()?;
    if offsets.len() != config.legacy_offsets() * 4 {
        return Err(Error::BadArg);
    }
    if budget.spend_on_memory(config.table_bytes() + offsets.len() as u64).is_err() {
        return Ok(atoms::heavy().to_term(env));
    }
    let offsets: Vec<u32> = offsets.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
    Ok(vm::resource::wrap(env, Filter::with_offsets(config, &offsets).map_err(Fault::from)?))
}

/// Whether the process that has just made `filter` should collect its garbage. The VM
/// does not see a filter's memory, and would let dead ones pile up.
#[rustler::nif]
fn collection_due(filter: Handle) -> bool {
    const EVERY: u64 = 16 << 20;
    static LAST: AtomicU64 = AtomicU64::new(0);

    let now = cuckoo_core::bytes_ever_allocated();
    let is_due = |last| (now.saturating_sub(last) >= EVERY).then_some(now);
    LAST.fetch_update(Relaxed, Relaxed, is_due).is_ok() || filter.memory() as u64 >= EVERY
}

#[rustler::nif]
fn size(env: Env, filter: Handle) -> u64 {
    charge(env, 16);
    filter.size()
}

#[rustler::nif]
fn capacity(filter: Handle) -> u64 {
    filter.config().capacity
}

#[derive(NifMap)]
struct Usage {
    size: u64,
    slots: u64,
    tables: usize,
    memory: usize,
    false_positive_rate: f64,
}

#[rustler::nif]
fn usage(env: Env, filter: Handle) -> Usage {
    charge(env, 64);
    Usage {
        size: filter.size(),
        slots: filter.slots(),
        tables: filter.tables(),
        memory: filter.memory() + vm::resource::OVERHEAD,
        false_positive_rate: filter.false_positive_rate(),
    }
}

#[rustler::nif]
fn compatible(env: Env, a: Handle, b: Handle) -> bool {
    charge(env, a.config().legacy_offsets() as u64 / 16);
    a.is_compatible(&b)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn clear(filter: Handle) -> Atom {
    filter.clear();
    atoms::ok()
}

#[rustler::nif(schedule = "DirtyCpu")]
fn merge<'a>(env: Env<'a>, a: Handle<'a>, b: Handle<'a>) -> NifResult<Term<'a>> {
    match a.merge(&b) {
        Ok(merged) => Ok((atoms::ok(), vm::resource::wrap(env, merged)).encode(env)),
        Err(MergeError::Incompatible) => Ok(env.error_tuple(atoms::incompatible())),
        Err(MergeError::NotEnoughSpace) => Ok(env.error_tuple(atoms::not_enough_space())),
        Err(MergeError::Growing) => Err(Fault::Growing.into()),
        Err(MergeError::OutOfMemory(_)) => Err(Fault::OutOfMemory.into()),
    }
}

//! Making a filter, describing it, and clearing it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cuckoo_core::{Budget, Config, Filter};
use rustler::{Binary, NifMap};

use crate::atoms;
use crate::settings::Settings;
use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::{self, borrow};
use crate::vm::{Env, Term};

export!(plan / 1 on Normal, new / 2 on Normal, settings / 1 on Normal, size / 1 on Normal, usage / 1 on Normal);
export!(revision / 1 on Normal, compatible / 2 on Normal, clear / 1 on DirtyCpu, convert / 4 on DirtyCpu);
export!(raise_limit / 2 on DirtyCpu, has_refused / 1 on Normal);

/// The settings that a filter made with these would have.
fn plan<'a>(env: Env<'a>, [settings]: [Term<'a>; 1], budget: &Budget) -> Answer<'a> {
    budget.spend(256)?;
    Ok(env.make(Settings::of(env.rustler(), &settings.decode::<Settings>()?.plan()?)))
}

/// `offsets` has a legacy filter's, 32 bits each.
fn new<'a>(env: Env<'a>, [settings, offsets]: [Term<'a>; 2], budget: &Budget) -> Answer<'a> {
    let (config, offsets) = (settings.decode::<Settings>()?.plan()?, offsets.decode::<Binary>()?);
    if offsets.len() != config.legacy_offsets() * 4 {
        return Err(Stop::BadArgument);
    }
    budget.spend_on_memory(config.table_bytes() + offsets.len() as u64)?;
    let offsets: Vec<u32> = offsets.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
    Ok(made(env, Filter::with_offsets(config, &offsets)?))
}

/// A copy that grows to `limit`, has `generations`, and is unique, as far as each is asked for and the
/// filter can be made so. 0 asks for nothing. `false` if the copy would be no different.
fn convert<'a>(
    env: Env<'a>,
    [filter, limit, generations, unique]: [Term<'a>; 4],
    _: &Budget,
) -> Answer<'a> {
    let filter = borrow(filter)?;
    let before = filter.current_config();
    let config = before.growing(limit.decode()?).unwrap_or(before);
    let config = config.expiring(generations.decode()?).unwrap_or(config);
    let config = Config { unique: before.unique || unique.decode()?, ..config };
    Ok(if config == before {
        env.make(false)
    } else {
        made(env, filter.try_turn()?.duplicate_as(config)?)
    })
}

fn raise_limit<'a>(env: Env<'a>, [filter, limit]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    borrow(filter)?.try_turn()?.raise_limit(limit.decode()?);
    Ok(env.make(atoms::ok()))
}

/// `{ok, Ref, Collect}`: the filter, and whether the caller should collect its garbage. The
/// VM does not see a filter's memory, and would let dead ones pile up.
pub(crate) fn made(env: Env, filter: Filter) -> Term {
    const EVERY: u64 = 16 << 20;
    static LAST: AtomicU64 = AtomicU64::new(0);

    let now = cuckoo_core::bytes_ever_allocated();
    let is_due = |last| (now.saturating_sub(last) >= EVERY).then_some(now);
    let collect =
        LAST.fetch_update(Relaxed, Relaxed, is_due).is_ok() || filter.memory() as u64 >= EVERY;
    env.make((atoms::ok(), resource::wrap(env, filter), collect))
}

fn settings<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    Ok(env.make(Settings::of(env.rustler(), &borrow(filter)?.current_config())))
}

fn size<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], budget: &Budget) -> Answer<'a> {
    budget.spend(16)?;
    Ok(env.make(borrow(filter)?.size()))
}

/// What is no filter has refused nothing.
fn has_refused<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    Ok(env.make(borrow(filter).is_ok_and(Filter::has_refused)))
}

fn revision<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], budget: &Budget) -> Answer<'a> {
    budget.spend(512)?;
    Ok(env.make(borrow(filter)?.revision()))
}

#[derive(NifMap)]
struct Usage {
    size: u64,
    refused: u64,
    slots: u64,
    tables: usize,
    memory: usize,
    false_positive_rate: f64,
}

fn usage<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], budget: &Budget) -> Answer<'a> {
    budget.spend(64)?;
    let filter = borrow(filter)?;
    let usage = Usage {
        size: filter.size(),
        refused: filter.refused(),
        slots: filter.slots(),
        tables: filter.tables(),
        memory: filter.memory() + resource::OVERHEAD,
        false_positive_rate: filter.false_positive_rate(),
    };
    Ok(env.make(usage))
}

fn compatible<'a>(env: Env<'a>, [a, b]: [Term<'a>; 2], budget: &Budget) -> Answer<'a> {
    let (a, b) = (borrow(a)?, borrow(b)?);
    budget.spend(a.config().legacy_offsets() as u64 / 16)?;
    Ok(env.make(a.is_compatible(b)))
}

fn clear<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    borrow(filter)?.try_turn()?.clear();
    Ok(env.make(atoms::ok()))
}

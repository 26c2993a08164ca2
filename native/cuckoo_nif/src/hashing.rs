//! Hashes on their own, for the general route and for legacy filters.

use cuckoo_core::Budget;
use rustler::{Binary, Encoder, Env, NifResult, Term};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::atoms;
use crate::element::{self, Thorough, Unhashed};
use crate::fault::{Fault, Handle};
use crate::schedule::{charge, in_timeslice};

/// `{Hash, Funs, Cost}` as `cuckoo_filter_nif:hashed()` describes it, or `heavy`.
#[rustler::nif]
fn hash<'a>(env: Env<'a>, filter: Handle<'a>, element: Term<'a>) -> Term<'a> {
    in_timeslice(env, |budget| hash_thoroughly(&filter, element, budget))
        .unwrap_or_else(|_| atoms::heavy().to_term(env))
}

/// As `hash`, but refuses an element that costs more than `limit`.
#[rustler::nif(schedule = "DirtyCpu")]
fn hash_dirty<'a>(filter: Handle<'a>, element: Term<'a>, limit: u64) -> NifResult<Term<'a>> {
    Ok(hash_thoroughly(&filter, element, &Budget::new(limit))
        .map_err(|_| Fault::ElementTooLarge)?)
}

fn hash_thoroughly<'a>(
    filter: &Handle,
    element: Term<'a>,
    budget: &Budget,
) -> Result<Term<'a>, Unhashed> {
    let mut thorough = Thorough::default();
    let hash = element::hash(element, filter.config().seed, budget, Some(&mut thorough))?;
    let env = element.get_env();
    let funs =
        thorough.funs.iter().fold(Term::list_new_empty(env), |list, fun| list.list_prepend(fun));
    Ok((hash, funs, budget.spent()).encode(env))
}

/// `erlang:phash2/1`, which legacy filters hash with, and which does not keep yielding
/// inside a large binary.
#[rustler::nif(schedule = "DirtyCpu")]
fn phash2_dirty(term: Term) -> u32 {
    term.hash_phash2()
}

/// The low 64 bits of XXH3 in either width, which legacy filters hash with.
#[rustler::nif]
fn xxh3(env: Env, bytes: Binary, wide: bool) -> u64 {
    charge(env, bytes.len() as u64 / 64);
    plain_xxh3(&bytes, wide)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn xxh3_dirty(bytes: Binary, wide: bool) -> u64 {
    plain_xxh3(&bytes, wide)
}

fn plain_xxh3(bytes: &[u8], wide: bool) -> u64 {
    if wide { xxh3_128(bytes) as u64 } else { xxh3_64(bytes) }
}

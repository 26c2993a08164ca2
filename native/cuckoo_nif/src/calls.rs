//! Calls on one element.

use std::hint::select_unpredictable;

use cuckoo_core::{Budget, Filter, Op, Outcome};

use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::{borrow, borrow_with_handover};
use crate::vm::{Env, Term};
use crate::{atoms, element};

export!(call / 3 on Normal raises false, call_hash / 3 on Normal raises false);
export!(call_directly / 4 on Normal raises false);
export!(contains_fingerprint / 3 on Normal, empty / 2 on Normal);

/// How a call gets a hash from its key.
pub(crate) trait KeyKind {
    fn hash(key: Term, filter: &Filter, budget: &Budget) -> Result<u64, Stop>;
}

/// The key is an element.
pub(crate) struct Element;
/// The key is a hash already.
pub(crate) struct Hashed;

impl KeyKind for Element {
    #[inline(always)]
    fn hash(key: Term, filter: &Filter, budget: &Budget) -> Result<u64, Stop> {
        element::hash(key, filter.config().seed, budget, None)
    }
}

impl KeyKind for Hashed {
    #[inline(always)]
    fn hash(key: Term, _: &Filter, _: &Budget) -> Result<u64, Stop> {
        key.unsigned().ok_or(Stop::BadHash)
    }
}

#[inline(always)]
fn call<'a>(env: Env<'a>, args: [Term<'a>; 3], budget: &Budget) -> Answer<'a> {
    unless_diverted::<Element>(env, args, budget)
}

#[inline(always)]
fn call_hash<'a>(env: Env<'a>, args: [Term<'a>; 3], budget: &Budget) -> Answer<'a> {
    unless_diverted::<Hashed>(env, args, budget)
}

#[inline(always)]
fn unless_diverted<'a, K: KeyKind>(
    env: Env<'a>,
    [filter, name, key]: [Term<'a>; 3],
    budget: &Budget,
) -> Answer<'a> {
    let (filter, handover) = borrow_with_handover(filter)?;
    if handover.is_diverted() {
        return Err(Stop::Diverted);
    }
    run::<K>(env, filter, name, key, budget)
}

/// For a call that is meant for this filter, even if it is diverted.
#[inline(always)]
fn call_directly<'a>(
    env: Env<'a>,
    [filter, name, key, is_hash]: [Term<'a>; 4],
    budget: &Budget,
) -> Answer<'a> {
    match is_hash.is(atoms::true_()) {
        true => run::<Hashed>(env, borrow(filter)?, name, key, budget),
        false => run::<Element>(env, borrow(filter)?, name, key, budget),
    }
}

#[inline(always)]
pub(crate) fn run<'a, K: KeyKind>(
    env: Env<'a>,
    filter: &Filter,
    name: Term<'a>,
    key: Term<'a>,
    budget: &Budget,
) -> Answer<'a> {
    let hash = K::hash(key, filter, budget)?;
    match op_named(name) {
        // Whether a key is found is the one thing that no branch predictor knows.
        Some(Op::Contains) => {
            let found = filter.apply(Op::Contains, hash, budget)? == Outcome::Present;
            Ok(env.make(select_unpredictable(found, atoms::true_(), atoms::false_())))
        }
        Some(op) => Ok(encode_outcome(env, filter.apply(op, hash, budget)?)),
        None => run_rare(env, filter, name, hash, budget),
    }
}

#[inline(always)]
pub(crate) fn op_named(name: Term) -> Option<Op> {
    match () {
        () if name.is(atoms::contains()) => Some(Op::Contains),
        () if name.is(atoms::add()) => Some(Op::Add),
        () if name.is(atoms::add_new()) => Some(Op::AddNew),
        () => name.is(atoms::delete()).then_some(Op::Delete),
    }
}

#[inline(never)]
fn run_rare<'a>(
    env: Env<'a>,
    filter: &Filter,
    name: Term,
    hash: u64,
    budget: &Budget,
) -> Answer<'a> {
    budget.book(filter.probe_cost());
    if name.is(atoms::count()) {
        return Ok(env.make(filter.count(hash)?));
    }
    if !name.is(atoms::force()) {
        debug_assert!(false, "no call has this name");
        return Err(Stop::BadArgument);
    }
    if filter.config().grows() {
        return Err(Stop::Growing);
    }
    Ok(match filter.force_add(hash, budget)? {
        None => env.make(atoms::ok()),
        Some(evicted) => env.make((atoms::ok(), (evicted.bucket, evicted.fingerprint))),
    })
}

#[inline(always)]
pub(crate) fn encode_outcome(env: Env, outcome: Outcome) -> Term {
    match outcome {
        Outcome::Absent => env.make(atoms::false_()),
        Outcome::Present => env.make(atoms::true_()),
        Outcome::Done => env.make(atoms::ok()),
        Outcome::AlreadyExists => env.error(atoms::already_exists()),
        Outcome::NotFound => env.error(atoms::not_found()),
        Outcome::Full => env.error(atoms::not_enough_space()),
    }
}

fn contains_fingerprint<'a>(
    env: Env<'a>,
    [filter, bucket, fingerprint]: [Term<'a>; 3],
    _: &Budget,
) -> Answer<'a> {
    let filter = borrow(filter)?;
    if filter.config().grows() {
        return Err(Stop::Growing);
    }
    let bucket = bucket.decode().ok().filter(|&bucket| bucket < filter.config().buckets);
    let found = filter
        .contains_fingerprint(bucket.ok_or(Stop::BadIndex)?, fingerprint.decode().unwrap_or(0));
    Ok(env.make(found.ok_or(Stop::BadFingerprint)?))
}

/// The least that a NIF call can cost, for the benchmarks to compare with.
fn empty<'a>(_: Env<'a>, [first, _]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    Ok(first)
}

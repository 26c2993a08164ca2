//! Calls on one element.

use std::hint::select_unpredictable;

use cuckoo_core::{Budget, Filter, Op, Outcome};
use rustler::{Atom, Encoder, Env, Term};

use crate::stop::{Answer, Fault, Stop};
use crate::vm::entry::export;
use crate::vm::resource::borrow;
use crate::{atoms, element};

export!(call / 3 on Normal, call_hash / 3 on Normal, contains_fingerprint / 3 on Normal, empty / 2 on Normal);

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
        key.decode().map_err(|_| Fault::BadHash.into())
    }
}

#[inline(always)]
fn call<'a>(env: Env<'a>, args: [Term<'a>; 3], budget: &Budget) -> Answer<'a> {
    run::<Element>(env, args, budget)
}

#[inline(always)]
fn call_hash<'a>(env: Env<'a>, args: [Term<'a>; 3], budget: &Budget) -> Answer<'a> {
    run::<Hashed>(env, args, budget)
}

#[inline(always)]
fn run<'a, K: KeyKind>(
    env: Env<'a>,
    [filter, name, key]: [Term<'a>; 3],
    budget: &Budget,
) -> Answer<'a> {
    let filter = borrow(filter)?;
    budget.spend(filter.probe_cost())?;
    let hash = K::hash(key, filter, budget)?;
    match op_named(name) {
        // Whether a key is found is the one thing that no branch predictor knows.
        Some(Op::Contains) => {
            Ok(select_unpredictable(filter.contains(hash), atoms::true_(), atoms::false_())
                .to_term(env))
        }
        Some(op) => Ok(encode_outcome(env, filter.apply(op, hash, budget)?)),
        None => run_rare(env, filter, name, hash, budget),
    }
}

#[inline(always)]
pub(crate) fn op_named(name: Term) -> Option<Op> {
    let is = |atom: Atom| atom.as_c_arg() == name.as_c_arg();
    match () {
        () if is(atoms::contains()) => Some(Op::Contains),
        () if is(atoms::add()) => Some(Op::Add),
        () if is(atoms::add_new()) => Some(Op::AddNew),
        () => is(atoms::delete()).then_some(Op::Delete),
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
    if atoms::count() == name {
        return Ok(filter.count(hash)?.encode(env));
    }
    if atoms::force() != name {
        debug_assert!(false, "no call has this name");
        return Err(Fault::BadArgument.into());
    }
    if filter.config().grows() {
        return Err(Fault::Growing.into());
    }
    Ok(match filter.force_add(hash, budget)? {
        None => atoms::ok().to_term(env),
        Some(evicted) => (atoms::ok(), (evicted.bucket, evicted.fingerprint)).encode(env),
    })
}

#[inline(always)]
pub(crate) fn encode_outcome(env: Env, outcome: Outcome) -> Term {
    #[inline(never)]
    fn error(env: Env, reason: Atom) -> Term {
        env.error_tuple(reason)
    }

    match outcome {
        Outcome::Absent => atoms::false_().to_term(env),
        Outcome::Present => atoms::true_().to_term(env),
        Outcome::Done => atoms::ok().to_term(env),
        Outcome::AlreadyExists => error(env, atoms::already_exists()),
        Outcome::NotFound => error(env, atoms::not_found()),
        Outcome::Full => error(env, atoms::not_enough_space()),
    }
}

fn contains_fingerprint<'a>(
    env: Env<'a>,
    [filter, bucket, fingerprint]: [Term<'a>; 3],
    _: &Budget,
) -> Answer<'a> {
    let filter = borrow(filter)?;
    if filter.config().grows() {
        return Err(Fault::Growing.into());
    }
    let bucket = bucket.decode().ok().filter(|&bucket| bucket < filter.config().buckets);
    let found = filter
        .contains_fingerprint(bucket.ok_or(Fault::BadIndex)?, fingerprint.decode().unwrap_or(0));
    Ok(found.ok_or(Fault::BadFingerprint)?.encode(env))
}

/// The least that a NIF call can cost, for the benchmarks to compare with.
fn empty<'a>(_: Env<'a>, [first, _]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    Ok(first)
}

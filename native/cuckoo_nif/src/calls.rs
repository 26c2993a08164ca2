//! Calls on one element.
//!
//! The lean ones hash and apply in one go, and answer `slow` to anything unusual. The
//! Erlang side then takes the general route: `hash`, then `apply`, which say what is wrong.

use std::hint::select_unpredictable;

use cuckoo_core::{Budget, Filter, Op, Outcome, Stall};
use rustler::{Atom, Decoder, Encoder, Env, Error, NifResult, Term};

use crate::element;
use crate::fault::{Fault, Handle};
use crate::schedule::in_timeslice;
use crate::vm::entry::lean_nif;
use crate::{atoms, vm};

/// How a call gets a hash from its key.
pub(crate) trait KeyKind {
    fn hash(key: Term, filter: &Filter, budget: &Budget) -> Option<u64>;
}

/// The key is an element.
pub(crate) struct Element;
/// The key is a hash already.
pub(crate) struct Hashed;

impl KeyKind for Element {
    #[inline(always)]
    fn hash(key: Term, filter: &Filter, budget: &Budget) -> Option<u64> {
        element::hash(key, filter.config().seed, budget, None).ok()
    }
}

impl KeyKind for Hashed {
    #[inline(always)]
    fn hash(key: Term, _: &Filter, _: &Budget) -> Option<u64> {
        key.decode().ok()
    }
}

macro_rules! lean_calls {
    ($($name:ident: $op:ident on $kind:ident,)*) => {$(
        #[inline(always)]
        fn $name<'a>(env: Env<'a>, [filter, key]: [Term<'a>; 2]) -> Term<'a> {
            match try_lean::<$kind>(env, filter, Op::$op, key) {
                // Whether a key is found is the one thing that no branch predictor knows.
                Some(outcome) if Op::$op == Op::Contains => {
                    let found = outcome == Outcome::Present;
                    select_unpredictable(found, atoms::true_(), atoms::false_()).to_term(env)
                }
                Some(outcome) => encode_outcome(env, outcome),
                None => atoms::slow().to_term(env),
            }
        }
        lean_nif!($name / 2);
    )*};
}

lean_calls! {
    contains: Contains on Element,
    add: Add on Element,
    add_new: AddNew on Element,
    delete: Delete on Element,
    contains_hash: Contains on Hashed,
    add_hash: Add on Hashed,
    delete_hash: Delete on Hashed,
}

#[inline(always)]
fn try_lean<K: KeyKind>(env: Env, filter: Term, op: Op, key: Term) -> Option<Outcome> {
    let filter = vm::resource::borrow(filter)?;
    in_timeslice(
        env,
        #[inline(always)]
        |budget| {
            budget.spend(filter.probe_cost()).ok()?;
            filter.apply(op, K::hash(key, filter, budget)?, budget).ok()
        },
    )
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

/// Any call on one hash.
#[derive(Clone, Copy)]
pub(crate) enum Call {
    Op(Op),
    Force,
    Count,
}

impl Decoder<'_> for Call {
    fn decode(term: Term) -> NifResult<Self> {
        let calls = [
            (atoms::contains(), Self::Op(Op::Contains)),
            (atoms::add(), Self::Op(Op::Add)),
            (atoms::add_new(), Self::Op(Op::AddNew)),
            (atoms::delete(), Self::Op(Op::Delete)),
            (atoms::force(), Self::Force),
            (atoms::count(), Self::Count),
        ];
        let name: Atom = term.decode()?;
        calls.into_iter().find(|&(atom, _)| atom == name).map(|(_, call)| call).ok_or(Error::BadArg)
    }
}

/// The call's result, `busy` or `heavy`.
#[rustler::nif]
fn apply<'a>(env: Env<'a>, filter: Handle<'a>, call: Call, hash: Term<'a>) -> NifResult<Term<'a>> {
    in_timeslice(env, |budget| run(env, &filter, call, hash, budget))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn apply_dirty<'a>(
    env: Env<'a>,
    filter: Handle<'a>,
    call: Call,
    hash: Term<'a>,
) -> NifResult<Term<'a>> {
    run(env, &filter, call, hash, &Budget::unlimited())
}

fn run<'a>(
    env: Env<'a>,
    filter: &Filter,
    call: Call,
    hash: Term,
    budget: &Budget,
) -> NifResult<Term<'a>> {
    let hash = hash.decode().map_err(|_| Fault::BadHash)?;
    if matches!(call, Call::Force) && filter.config().grows() {
        return Err(Fault::Growing.into());
    }
    let result = budget.spend(filter.probe_cost()).and_then(|()| match call {
        Call::Op(op) => filter.apply(op, hash, budget).map(|outcome| encode_outcome(env, outcome)),
        Call::Count => filter.count(hash).map(|count| count.encode(env)),
        Call::Force => filter.force_add(hash, budget).map(|evicted| match evicted {
            None => atoms::ok().to_term(env),
            Some(evicted) => (atoms::ok(), (evicted.bucket, evicted.fingerprint)).encode(env),
        }),
    });
    Ok(match result {
        Ok(term) => term,
        Err(Stall::Busy) => atoms::busy().to_term(env),
        Err(Stall::OverBudget) => atoms::heavy().to_term(env),
    })
}

#[rustler::nif]
fn contains_fingerprint(filter: Handle, bucket: Term, fingerprint: Term) -> NifResult<bool> {
    if filter.config().grows() {
        return Err(Fault::Growing.into());
    }
    let bucket = bucket
        .decode()
        .ok()
        .filter(|&bucket| bucket < filter.config().buckets)
        .ok_or(Fault::BadIndex)?;
    let found = fingerprint
        .decode()
        .ok()
        .and_then(|fingerprint| filter.contains_fingerprint(bucket, fingerprint));
    Ok(found.ok_or(Fault::BadFingerprint)?)
}

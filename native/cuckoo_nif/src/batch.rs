//! Calls on a list, one timeslice at a time.
//!
//! A step returns its outcomes packed a byte each, with the rest of the list. When the
//! list has ended the Erlang side unpacks the steps, last first, so that the result is
//! built once and in order.

use cuckoo_core::{Budget, Op, Outcome};
use rustler::{Binary, Encoder, Env, Error, NewBinary, NifResult, Term};

use crate::calls::{Call, Element, Hashed, KeyKind, encode_outcome};
use crate::fault::Handle;
use crate::schedule::{TIMESLICE, charge, in_timeslice};

/// The most keys in one step.
const STEP: usize = 2048;

/// Each outcome at the index that is its packed byte.
const OUTCOMES: [Outcome; 6] = {
    use Outcome::*;
    [Absent, Present, Done, AlreadyExists, NotFound, Full]
};

#[rustler::nif]
fn step_elements<'a>(
    env: Env<'a>,
    filter: Handle<'a>,
    call: Call,
    list: Term<'a>,
) -> NifResult<Term<'a>> {
    step::<Element>(env, &filter, call, list)
}

#[rustler::nif]
fn step_hashes<'a>(
    env: Env<'a>,
    filter: Handle<'a>,
    call: Call,
    list: Term<'a>,
) -> NifResult<Term<'a>> {
    step::<Hashed>(env, &filter, call, list)
}

/// Stops before the first key that needs the general route, and before a refused add.
fn step<'a, K: KeyKind>(
    env: Env<'a>,
    filter: &Handle,
    call: Call,
    list: Term<'a>,
) -> NifResult<Term<'a>> {
    let Call::Op(op) = call else {
        return Err(Error::BadArg);
    };
    let cost = filter.probe_cost() * if op == Op::Contains { 1 } else { 2 };
    let mut outcomes = [Outcome::Absent; STEP];
    let outcomes = &mut outcomes[..STEP.min((TIMESLICE / cost) as usize)];

    let (mut rest, mut taken) = (list, 0);
    let done = in_timeslice(env, |budget: &Budget| {
        let hashes = std::iter::from_fn(
            #[inline(always)]
            || {
                let (key, tail) = rest.list_get_cell().ok()?;
                let hash = K::hash(key, filter, budget)?;
                (rest, taken) = (tail, taken + 1);
                Some(hash)
            },
        );
        filter.apply_many(op, hashes, outcomes, budget)
    });
    charge(env, cost * taken as u64);
    if done < taken {
        rest = (0..done).try_fold(list, |list, _| list.list_get_cell().map(|(_, tail)| tail))?;
    }

    let mut packed = NewBinary::new(env, done);
    packed.iter_mut().zip(outcomes).for_each(|(byte, outcome)| *byte = *outcome as u8);
    Ok((Term::from(packed), rest).encode(env))
}

/// The results that one step packed, in front of `tail`.
#[rustler::nif]
fn unpack<'a>(env: Env<'a>, packed: Binary<'a>, tail: Term<'a>) -> NifResult<Term<'a>> {
    if packed.len() > STEP {
        return Err(Error::BadArg);
    }
    charge(env, packed.len() as u64);
    let results = OUTCOMES.map(|outcome| encode_outcome(env, outcome));
    packed.iter().rev().try_fold(tail, |list, &byte| {
        Ok(list.list_prepend(results.get(usize::from(byte)).ok_or(Error::BadArg)?))
    })
}

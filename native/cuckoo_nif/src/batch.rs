//! Calls on a list, one timeslice at a time.
//!
//! A step returns its outcomes packed a byte each, with the rest of the list. When the
//! list has ended the Erlang side unpacks the steps, last first, so that the result is
//! built once and in order.

use std::iter::successors;
use std::marker::PhantomData;

use arrayvec::ArrayVec;
use cuckoo_core::{Budget, Filter, Op, Outcome};
use rustler::{Encoder, Env, Error, NewBinary, NifResult, Term};

use crate::atoms;
use crate::calls::{Call, Element, Hashed, KeyKind, encode_outcome};
use crate::fault::Handle;
use crate::schedule::{TIMESLICE, charge};
use crate::vm::terms;

/// The most keys in one step.
const STEP: usize = 2048;
/// The longest binary that the VM keeps on a process's own heap. Longer ones would be
/// freed by a normal scheduler just as the collector unmaps a large heap, and the kernel
/// would make that scheduler wait.
const ON_HEAP: usize = 64;

/// Each outcome at the index that is its packed byte.
const OUTCOMES: [Outcome; 6] = {
    use Outcome::*;
    [Absent, Present, Done, AlreadyExists, NotFound, Full]
};

/// Reads no more than the first `most` elements, which the Erlang side has weighed.
#[rustler::nif]
fn step_elements<'a>(
    env: Env<'a>,
    filter: Handle<'a>,
    call: Call,
    list: Term<'a>,
    most: usize,
) -> NifResult<Term<'a>> {
    step::<Element>(env, &filter, call, list, most.min(STEP))
}

#[rustler::nif]
fn step_hashes<'a>(
    env: Env<'a>,
    filter: Handle<'a>,
    call: Call,
    list: Term<'a>,
) -> NifResult<Term<'a>> {
    step::<Hashed>(env, &filter, call, list, STEP)
}

/// Stops before the first key that needs the general route. Before a refused add it stops
/// too, and answers `{full, Rest}`.
fn step<'a, K: KeyKind>(
    env: Env<'a>,
    filter: &Handle,
    call: Call,
    list: Term<'a>,
    most: usize,
) -> NifResult<Term<'a>> {
    let Call::Op(op) = call else {
        return Err(Error::BadArg);
    };
    let cost = filter.probe_cost() * if op == Op::Contains { 1 } else { 2 };
    let mut outcomes = [Outcome::Absent; STEP];
    let outcomes = &mut outcomes[..most.min((TIMESLICE / cost) as usize)];

    let budget = Budget::new(TIMESLICE);
    let mut hashes =
        Hashes::<K> { rest: list, taken: 0, filter, budget: &budget, kind: PhantomData };
    let done = filter.apply_many(op, &mut hashes, outcomes, &budget);
    charge(env, budget.spent() + cost * hashes.taken as u64);
    let rest = match done < hashes.taken {
        true => (0..done).fold(list, |list, _| terms::cell(list).map_or(list, |(_, tail)| tail)),
        false => hashes.rest,
    };
    if outcomes.get(done) == Some(&Outcome::Full) {
        return Ok((atoms::full(), rest).encode(env));
    }
    let kept = if op == Op::Add { &[] } else { &outcomes[..done] };
    Ok((done, pack(env, kept), rest).encode(env))
}

fn pack<'a>(env: Env<'a>, outcomes: &[Outcome]) -> Term<'a> {
    outcomes.rchunks(ON_HEAP).fold(Term::list_new_empty(env), |list, outcomes| {
        let mut packed = NewBinary::new(env, outcomes.len());
        packed.iter_mut().zip(outcomes).for_each(|(byte, &outcome)| *byte = outcome as u8);
        list.list_prepend(Term::from(packed))
    })
}

/// The hashes of a list's keys, as far as the budget goes.
struct Hashes<'a, 'b, K> {
    rest: Term<'a>,
    taken: usize,
    filter: &'b Filter,
    budget: &'b Budget,
    kind: PhantomData<K>,
}

impl<K: KeyKind> Iterator for Hashes<'_, '_, K> {
    type Item = u64;

    #[inline(always)]
    fn next(&mut self) -> Option<u64> {
        let (key, tail) = terms::cell(self.rest)?;
        let hash = K::hash(key, self.filter, self.budget)?;
        self.rest = tail;
        self.taken += 1;
        Some(hash)
    }
}

/// The results that one step packed, in front of `tail`.
#[rustler::nif]
fn unpack<'a>(env: Env<'a>, list: Term<'a>, tail: Term<'a>) -> NifResult<Term<'a>> {
    let mut packed = ArrayVec::<u8, STEP>::new();
    let cells = successors(terms::cell(list), |&(_, rest)| terms::cell(rest));
    for (binary, _) in cells.take(STEP / ON_HEAP) {
        let bytes = terms::bytes(binary).ok_or(Error::BadArg)?;
        packed.try_extend_from_slice(bytes).map_err(|_| Error::BadArg)?;
    }
    charge(env, packed.len() as u64);
    let results = OUTCOMES.map(|outcome| encode_outcome(env, outcome));
    let results = packed.iter().map_while(|&byte| results.get(usize::from(byte)).copied());
    Ok(terms::prepend::<STEP>(results, tail))
}

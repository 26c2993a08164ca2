//! Calls on a list, one timeslice at a time.
//!
//! A step returns its outcomes packed a byte each, with the rest of the list. When the
//! list has ended the Erlang side unpacks the steps, last first, so that the result is
//! built once and in order.

use std::iter::successors;

use arrayvec::ArrayVec;
use cuckoo_core::{Budget, Filter, Op, Outcome};
use rustler::NewBinary;

use crate::atoms;
use crate::calls::{Element, Hashed, KeyKind, encode_outcome, op_named};
use crate::schedule::{TIMESLICE, charge};
use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::borrow;
use crate::vm::{Env, Term};

export!(step / 4 on Normal, unpack / 2 on Normal);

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

/// Goes as far as the timeslice does, or to a key that needs a call of its own. Answers
/// `{Count, Packed, Rest}`; at the end of the list `{done, Results}`, as those need no packing;
/// or at a refused add, the error of the whole batch.
fn step<'a>(
    env: Env<'a>,
    [filter, name, list, are_hashes]: [Term<'a>; 4],
    budget: &Budget,
) -> Answer<'a> {
    let (filter, op) = (borrow(filter)?, op_named(name).ok_or(Stop::BadArgument)?);
    Ok(match (op, are_hashes.decode()?) {
        // Only this loop is so short that asking for the kind of each key would show.
        (Op::Contains, false) => step_over(
            env,
            filter,
            Op::Contains,
            list,
            budget,
            #[inline(always)]
            move |key| Element::hash(key, filter, budget),
        ),
        (_, are_hashes) => step_over(
            env,
            filter,
            op,
            list,
            budget,
            #[inline(always)]
            move |key| match are_hashes {
                true => Hashed::hash(key, filter, budget),
                false => Element::hash(key, filter, budget),
            },
        ),
    })
}

#[inline(always)]
fn step_over<'a>(
    env: Env<'a>,
    filter: &Filter,
    op: Op,
    list: Term<'a>,
    budget: &Budget,
    hash: impl Fn(Term<'a>) -> Result<u64, Stop>,
) -> Term<'a> {
    let cost = filter.probe_cost() * if op == Op::Contains { 1 } else { 2 };
    let mut outcomes = [Outcome::Absent; STEP];
    let outcomes = &mut outcomes[..STEP.min((TIMESLICE / cost) as usize)];

    let mut hashes = Hashes { rest: list, taken: 0, hash };
    let done = filter.apply_many(op, &mut hashes, outcomes, budget);
    charge(env, cost * hashes.taken as u64);
    let rest = match done < hashes.taken {
        true => (0..done).fold(list, |list, _| list.cell().map_or(list, |(_, tail)| tail)),
        false => hashes.rest,
    };
    if outcomes.get(done) == Some(&Outcome::Full) {
        return env.error((atoms::not_enough_space(), rest));
    }
    if rest.is_nil() && op != Op::Add {
        return env.make((
            atoms::done(),
            results(env, outcomes[..done].iter().map(|&outcome| outcome as u8), rest),
        ));
    }
    let kept = if op == Op::Add { &[] } else { &outcomes[..done] };
    env.make((done, pack(env.rustler(), kept), rest))
}

fn pack<'a>(env: rustler::Env<'a>, outcomes: &[Outcome]) -> rustler::Term<'a> {
    outcomes.rchunks(ON_HEAP).fold(rustler::Term::list_new_empty(env), |list, outcomes| {
        let mut packed = NewBinary::new(env, outcomes.len());
        packed.iter_mut().zip(outcomes).for_each(|(byte, &outcome)| *byte = outcome as u8);
        list.list_prepend(rustler::Term::from(packed))
    })
}

/// The hashes of a list's keys, as far as the budget goes.
struct Hashes<'a, H> {
    rest: Term<'a>,
    taken: usize,
    hash: H,
}

impl<'a, H: Fn(Term<'a>) -> Result<u64, Stop>> Iterator for Hashes<'a, H> {
    type Item = u64;

    #[inline(always)]
    fn next(&mut self) -> Option<u64> {
        let (key, tail) = self.rest.cell()?;
        let hash = (self.hash)(key).ok()?;
        self.rest = tail;
        self.taken += 1;
        Some(hash)
    }
}

/// The results that one step packed, in front of `tail`.
fn unpack<'a>(env: Env<'a>, [list, tail]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    let mut packed = ArrayVec::<u8, STEP>::new();
    let cells = successors(list.cell(), |&(_, rest)| rest.cell());
    for (binary, _) in cells.take(STEP / ON_HEAP) {
        let bytes = binary.bytes().ok_or(Stop::BadArgument)?;
        packed.try_extend_from_slice(bytes).map_err(|_| Stop::BadArgument)?;
    }
    Ok(results(env, packed.iter().copied(), tail))
}

#[inline(always)]
fn results<'a>(
    env: Env<'a>,
    packed: impl ExactSizeIterator<Item = u8>,
    tail: Term<'a>,
) -> Term<'a> {
    charge(env, packed.len() as u64);
    let results = OUTCOMES.map(|outcome| encode_outcome(env, outcome));
    env.prepend::<STEP>(packed.map(|byte| results[usize::from(byte).min(results.len() - 1)]), tail)
}

//! Walks a term into its encoding, on a stack of its own: depth costs no native stack.

use std::mem::MaybeUninit;

use cuckoo_core::Budget;
use rustler::{MapIterator, Term, TermType};
use smallvec::SmallVec;

use super::encoding::{Encoding, Tag};
use super::{Unhashed, external, spend_on_bytes};
use crate::vm::terms::{self, Elements};

/// What is left to do after the current term.
enum Pending<'a> {
    Term(Term<'a>),
    Elements(Elements<'a>),
    ListTail(Term<'a>),
    EndOfEntry,
    EndOfMap,
}

struct Walk<'a, 'b> {
    out: &'b mut Encoding,
    budget: &'b Budget,
    pending: SmallVec<[Pending<'a>; 16]>,
}

/// The hash of any term but a binary or a 64-bit integer. An atom, or a tuple of leaves,
/// needs no stack and gets none.
#[inline(never)]
pub(super) fn hash(term: Term, seed: u64, budget: &Budget) -> Result<u64, Unhashed> {
    let mut out = Encoding::new(seed);
    if let Some(mut elements) = begin_tuple(term, &mut out, budget)? {
        if let Some(part) = leaves(&mut elements, &mut out, budget)? {
            walk([Pending::Elements(elements), Pending::Term(part)], &mut out, budget)?;
        }
    } else if !ascii_atom(term, &mut out, budget)? {
        walk([Pending::Term(term)], &mut out, budget)?;
    }
    Ok(out.finish())
}

#[inline(never)]
fn walk<const N: usize>(
    first: [Pending; N],
    out: &mut Encoding,
    budget: &Budget,
) -> Result<(), Unhashed> {
    let mut walk = Walk { out, budget, pending: first.into_iter().collect() };
    while let Some(next) = walk.pending.pop() {
        match next {
            Pending::Term(term) => walk.term(term)?,
            Pending::Elements(elements) => walk.elements(elements)?,
            Pending::ListTail(tail) => walk.cells(tail)?,
            Pending::EndOfEntry => walk.out.end_entry(),
            Pending::EndOfMap => walk.out.end_map(),
        }
    }
    Ok(())
}

impl<'a> Walk<'a, '_> {
    #[inline(always)]
    fn later(&mut self, pending: Pending<'a>) -> Result<(), Unhashed> {
        self.pending.try_reserve(1).map_err(|_| Unhashed::OutOfMemory)?;
        self.pending.push(pending);
        Ok(())
    }

    /// Writes a term as far as its first part that has parts itself.
    fn term(&mut self, term: Term<'a>) -> Result<(), Unhashed> {
        if let Some(elements) = begin_tuple(term, self.out, self.budget)? {
            return self.elements(elements);
        }
        match term.get_type() {
            TermType::List if term.is_empty_list() => self.out.tag(Tag::Nil, 0),
            TermType::List => {
                self.out.tag(Tag::List, 0);
                self.cells(term)?;
            }
            TermType::Map => self.entries(term)?,
            TermType::Float => {
                // Adding 0.0 turns -0.0 into 0.0 and changes no other float.
                let float = term.decode().map_or(0.0, |float: f64| float + 0.0);
                self.out.tag(Tag::Float, 0);
                self.out.word(float.to_bits());
            }
            TermType::Fun => return Err(Unhashed::HasFun),
            _ if leaf(term, self.out, self.budget)? => {}
            _ => external::write(term, self.out, self.budget)?,
        }
        Ok(())
    }

    fn elements(&mut self, mut elements: Elements<'a>) -> Result<(), Unhashed> {
        if let Some(part) = leaves(&mut elements, self.out, self.budget)? {
            if elements.len() > 0 {
                self.later(Pending::Elements(elements))?;
            }
            self.later(Pending::Term(part))?;
        }
        Ok(())
    }

    fn cells(&mut self, mut list: Term<'a>) -> Result<(), Unhashed> {
        while let Some((head, tail)) = terms::cell(list) {
            self.budget.spend(1)?;
            if !leaf(head, self.out, self.budget)? {
                self.later(Pending::ListTail(tail))?;
                return self.later(Pending::Term(head));
            }
            list = tail;
        }
        self.out.tag(Tag::Tail, 0);
        self.later(Pending::Term(list))
    }

    fn entries(&mut self, map: Term<'a>) -> Result<(), Unhashed> {
        let size = map.map_size().unwrap_or(0);
        // A key, a value, and their digest.
        self.budget.spend(4 * size as u64)?;
        self.out.begin_map(size)?;
        self.later(Pending::EndOfMap)?;
        for (key, value) in MapIterator::new(map).into_iter().flatten() {
            self.later(Pending::EndOfEntry)?;
            self.later(Pending::Term(value))?;
            self.later(Pending::Term(key))?;
        }
        Ok(())
    }
}

#[inline(always)]
fn begin_tuple<'a>(
    term: Term<'a>,
    out: &mut Encoding,
    budget: &Budget,
) -> Result<Option<Elements<'a>>, Unhashed> {
    let Some(elements) = Elements::of(term) else {
        return Ok(None);
    };
    budget.spend(elements.len() as u64)?;
    out.tag(Tag::Tuple, elements.len() as u64);
    Ok(Some(elements))
}

/// Writes elements up to the first that is no leaf, and returns that one.
#[inline(always)]
fn leaves<'a>(
    elements: &mut Elements<'a>,
    out: &mut Encoding,
    budget: &Budget,
) -> Result<Option<Term<'a>>, Unhashed> {
    for element in elements {
        if !leaf(element, out, budget)? {
            return Ok(Some(element));
        }
    }
    Ok(None)
}

/// Writes a term of the commonest kinds that have no parts. False for any other.
#[inline(always)]
fn leaf(term: Term, out: &mut Encoding, budget: &Budget) -> Result<bool, Unhashed> {
    if let Some(integer) = terms::integer(term) {
        out.integer(integer);
    } else if let Some(binary) = terms::bytes(term) {
        spend_on_bytes(budget, binary)?;
        out.bytes(Tag::Binary, binary);
    } else {
        return ascii_atom(term, out, budget);
    }
    Ok(true)
}

#[inline(always)]
fn ascii_atom(term: Term, out: &mut Encoding, budget: &Budget) -> Result<bool, Unhashed> {
    let mut buffer = [MaybeUninit::uninit(); 256];
    let Some(name) = terms::latin1_name(term, &mut buffer).filter(|name| name.is_ascii()) else {
        return Ok(false);
    };
    spend_on_bytes(budget, name)?;
    out.bytes(Tag::Atom, name);
    Ok(true)
}

//! Walks a term into its encoding, on a stack of its own: depth costs no native stack.

use std::mem::MaybeUninit;

use cuckoo_core::Budget;
use rustler::{Binary, MapIterator, Term, TermType};
use smallvec::SmallVec;

use super::encoding::{Encoding, Tag, try_push};
use super::{Unhashed, external, spend_on_bytes};
use crate::vm::terms::{Elements, latin1_name};

/// What is left to do after the current term.
enum Pending<'a> {
    Term(Term<'a>),
    Elements(Elements<'a>),
    ListTail(Term<'a>),
    Entry(Term<'a>, Term<'a>),
    EndOfEntry { outer_frame: usize },
}

struct Walk<'a, 'b> {
    out: Encoding,
    pending: SmallVec<[Pending<'a>; 8]>,
    budget: &'b Budget,
}

#[inline(never)]
pub(super) fn hash(term: Term, seed: u64, budget: &Budget) -> Result<u64, Unhashed> {
    let mut walk = Walk { out: Encoding::new(seed), pending: SmallVec::new(), budget };
    walk.open(term)?;
    while let Some(next) = walk.pending.pop() {
        walk.resume(next)?;
    }
    Ok(walk.out.finish())
}

impl<'a> Walk<'a, '_> {
    fn resume(&mut self, pending: Pending<'a>) -> Result<(), Unhashed> {
        match pending {
            Pending::Term(term) if self.leaf(term)? => Ok(()),
            Pending::Term(term) => self.open(term),
            Pending::Elements(elements) => self.elements(elements),
            Pending::ListTail(tail) => self.cells(tail),
            Pending::Entry(key, value) => {
                let outer_frame = self.out.begin_entry();
                self.later(Pending::EndOfEntry { outer_frame })?;
                self.later(Pending::Term(value))?;
                self.later(Pending::Term(key))
            }
            Pending::EndOfEntry { outer_frame } => Ok(self.out.end_entry(outer_frame)?),
        }
    }

    #[inline(always)]
    fn later(&mut self, pending: Pending<'a>) -> Result<(), Unhashed> {
        Ok(try_push(&mut self.pending, pending)?)
    }

    /// Writes a term of the commonest kinds that have no parts. False for any other.
    #[inline(always)]
    fn leaf(&mut self, term: Term) -> Result<bool, Unhashed> {
        if let Ok(integer) = term.decode() {
            self.out.integer(integer)?;
        } else if let Ok(binary) = Binary::from_term(term) {
            spend_on_bytes(self.budget, &binary)?;
            self.out.bytes(Tag::Binary, &binary)?;
        } else if let Some(name) =
            latin1_name(term, &mut [MaybeUninit::uninit(); 256]).filter(|name| name.is_ascii())
        {
            spend_on_bytes(self.budget, name)?;
            self.out.bytes(Tag::Atom, name)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Writes a term as far as its first part that has parts itself.
    #[inline(always)]
    fn open(&mut self, term: Term<'a>) -> Result<(), Unhashed> {
        match Elements::of(term) {
            Some(elements) => {
                self.budget.spend(elements.len() as u64)?;
                self.out.tag(Tag::Tuple, elements.len() as u64)?;
                self.elements(elements)
            }
            None => self.open_other(term),
        }
    }

    fn open_other(&mut self, term: Term<'a>) -> Result<(), Unhashed> {
        match term.get_type() {
            TermType::Atom if self.leaf(term)? => Ok(()),
            TermType::List if term.is_empty_list() => Ok(self.out.tag(Tag::Nil, 0)?),
            TermType::List => {
                self.out.tag(Tag::List, 0)?;
                self.cells(term)
            }
            TermType::Map => self.entries(term),
            TermType::Float => {
                // Adding 0.0 turns -0.0 into 0.0 and changes no other float.
                let float = term.decode().map_or(0.0, |float: f64| float + 0.0);
                self.out.tag(Tag::Float, 0)?;
                Ok(self.out.word(float.to_bits())?)
            }
            TermType::Fun => Err(Unhashed::HasFun),
            _ => external::write(term, &mut self.out, self.budget),
        }
    }

    #[inline(always)]
    fn elements(&mut self, mut elements: Elements<'a>) -> Result<(), Unhashed> {
        while let Some(element) = elements.next() {
            if !self.leaf(element)? {
                if elements.len() > 0 {
                    self.later(Pending::Elements(elements))?;
                }
                return self.later(Pending::Term(element));
            }
        }
        Ok(())
    }

    fn cells(&mut self, mut list: Term<'a>) -> Result<(), Unhashed> {
        while let Ok((head, tail)) = list.list_get_cell() {
            self.budget.spend(1)?;
            if !self.leaf(head)? {
                self.later(Pending::ListTail(tail))?;
                return self.later(Pending::Term(head));
            }
            list = tail;
        }
        self.out.tag(Tag::Tail, 0)?;
        self.later(Pending::Term(list))
    }

    fn entries(&mut self, map: Term<'a>) -> Result<(), Unhashed> {
        let size = map.map_size().unwrap_or(0);
        // A key, a value, and their digest.
        self.budget.spend(4 * size as u64)?;
        self.out.begin_map(size)?;
        MapIterator::new(map)
            .into_iter()
            .flatten()
            .try_for_each(|(key, value)| self.later(Pending::Entry(key, value)))
    }
}

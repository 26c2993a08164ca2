//! Walks a term into its encoding, on a stack of its own: depth costs no native stack.
//!
//! It asks the VM about one kind of term at a time, the commonest first. `enif_term_type`
//! would abort the VM on a kind that it does not know.

use std::mem::MaybeUninit;

use cuckoo_core::{Budget, OutOfMemory};
use smallvec::SmallVec;

use super::atoms::Atoms;
use super::encoding::{Encoding, Tag};
use super::scratch::Scratch;
use super::{LIMIT, Opaque, external, spend_on_bytes};
use crate::schedule::is_dirty;
use crate::stop::Stop;
use crate::vm::{Elements, Term};

/// The hash of any term but a binary or a 64-bit integer.
#[inline(never)]
pub(super) fn hash<'a>(
    term: Term<'a>,
    seed: u64,
    budget: &Budget,
    opaque: Option<&mut Opaque<'a>>,
) -> Result<u64, Stop> {
    Atoms::of_this_thread(
        #[inline(always)]
        |atoms| {
            // Apart from the struct, or the compiler would copy them into it.
            let mut pending = SmallVec::new();
            let mut out = Encoding::new(seed);
            let mut walk = Walk {
                atoms,
                out: &mut out,
                pending: &mut pending,
                fuel: Budget::new(budget.left().min(LIMIT)),
                scratch: is_dirty(budget).then(Box::default),
                opaque,
            };
            let result = walk.run(term);
            budget.book(walk.fuel.spent());
            result.map(|()| walk.out.finish())
        },
    )
}

/// What is left to do after the current term.
enum Pending<'a> {
    Elements(Elements<'a>),
    ListTail(Term<'a>),
    Term(Term<'a>),
    EndOfEntry,
    EndOfMap,
}

struct Walk<'a, 'b> {
    out: &'b mut Encoding,
    pending: &'b mut SmallVec<[Pending<'a>; 16]>,
    fuel: Budget,
    atoms: &'b Atoms,
    /// On a dirty scheduler. On a normal one the fuel bounds the copies.
    scratch: Option<Box<Scratch>>,
    opaque: Option<&'b mut Opaque<'a>>,
}

/// A part that is no leaf, if one is to be written before all that is pending.
type Next<'a> = Result<Option<Term<'a>>, Stop>;

impl<'a> Walk<'a, '_> {
    #[inline(always)]
    fn run(&mut self, term: Term<'a>) -> Result<(), Stop> {
        let mut next = (!self.known_atom(term)).then_some(term);
        loop {
            while let Some(term) = next {
                next = self.open(term)?;
            }
            match self.pending.pop() {
                None => return Ok(()),
                Some(Pending::Elements(elements)) => next = self.elements(elements)?,
                Some(Pending::ListTail(tail)) => next = self.cells(tail, tail.cell())?,
                Some(Pending::Term(term)) => next = (!self.leaf(term)?).then_some(term),
                Some(Pending::EndOfEntry) => self.out.end_entry(),
                Some(Pending::EndOfMap) => self.out.end_map(),
            }
        }
    }

    #[inline(always)]
    fn later(&mut self, pending: Pending<'a>) -> Result<(), Stop> {
        if self.pending.len() == self.pending.capacity() {
            self.pending.try_reserve(1).map_err(|_| OutOfMemory)?;
        }
        self.pending.push(pending);
        Ok(())
    }

    /// Writes an integer of 64 bits, a binary or a known atom. False for any other term.
    #[inline(always)]
    fn leaf(&mut self, term: Term) -> Result<bool, Stop> {
        if let Some(integer) = term.integer() {
            self.out.integer(integer);
            return Ok(true);
        }
        Ok(self.known_atom(term) || self.binary(term)?)
    }

    #[inline(always)]
    fn binary(&mut self, term: Term) -> Result<bool, Stop> {
        let Self { out, fuel, scratch, .. } = self;
        let mut write =
            |bytes: &[u8]| spend_on_bytes(fuel, bytes).map(|()| out.bytes(Tag::Binary, bytes));
        let written = match scratch {
            Some(scratch) => scratch.with_bytes(term, write),
            None => term.bytes().map(&mut write),
        };
        Ok(written.transpose()?.is_some())
    }

    #[inline(always)]
    fn known_atom(&mut self, term: Term) -> bool {
        self.atoms.recall(term).map(|words| self.out.repeat(words)).is_some()
    }

    #[inline(always)]
    fn ascii_atom(&mut self, term: Term) -> bool {
        let mut buffer = [MaybeUninit::uninit(); 256];
        let name = term.latin1_name(&mut buffer).filter(|name| name.is_ascii());
        if let Some(words) = name.and_then(|name| self.out.bytes_to_repeat(Tag::Atom, name)) {
            self.atoms.note(term, words);
        }
        name.is_some()
    }

    /// Writes a term as far as its first part that is no leaf.
    #[inline(always)]
    fn open(&mut self, term: Term<'a>) -> Next<'a> {
        if let Some(elements) = term.elements() {
            self.fuel.spend(elements.len() as u64)?;
            self.out.tag(Tag::Tuple, elements.len() as u64);
            return self.elements(elements);
        }
        if let cell @ Some(_) = term.cell() {
            self.out.tag(Tag::List, 0);
            return self.cells(term, cell);
        }
        if self.ascii_atom(term) {
            return Ok(None);
        }
        if let Some(float) = term.float() {
            self.out.tag(Tag::Float, 0);
            // Adding 0.0 turns -0.0 into 0.0 and changes no other float.
            self.out.word((float + 0.0).to_bits());
        } else if term.is_nil() {
            self.out.tag(Tag::Nil, 0);
        } else if let Some(size) = term.map_size() {
            self.entries(term, size)?;
        } else if !external::write(term, self.out, &self.fuel)? {
            self.opaque.as_mut().ok_or(Stop::Opaque)?.write(term, self.out, &self.fuel)?;
        }
        Ok(None)
    }

    #[inline(always)]
    fn elements(&mut self, mut elements: Elements<'a>) -> Next<'a> {
        while let Some(element) = elements.next() {
            if !self.leaf(element)? {
                if elements.len() > 0 {
                    self.later(Pending::Elements(elements))?;
                }
                return Ok(Some(element));
            }
        }
        Ok(None)
    }

    /// `cell` is the first of `list`.
    #[inline(always)]
    fn cells(&mut self, mut list: Term<'a>, mut cell: Option<(Term<'a>, Term<'a>)>) -> Next<'a> {
        while let Some((head, tail)) = cell {
            self.fuel.spend(1)?;
            if !self.leaf(head)? {
                return self.later(Pending::ListTail(tail)).map(|()| Some(head));
            }
            (list, cell) = (tail, tail.cell());
        }
        self.out.tag(Tag::Tail, 0);
        Ok((list.is_nil() || !self.leaf(list)?).then_some(list))
    }

    /// Entries count in any order, so those of two leaves are written at once.
    #[inline(never)]
    fn entries(&mut self, map: Term<'a>, size: usize) -> Result<(), Stop> {
        // A key, a value, and their digest.
        self.fuel.spend(4 * size as u64)?;
        self.out.begin_map(size)?;
        self.later(Pending::EndOfMap)?;
        map.each_entry(
            #[inline(always)]
            |key, value| {
                if self.leaf(key)? && self.leaf(value)? {
                    self.out.end_entry();
                } else {
                    self.out.abandon_entry();
                    self.later(Pending::EndOfEntry)?;
                    self.later(Pending::Term(value))?;
                    self.later(Pending::Term(key))?;
                }
                Ok(())
            },
        )
    }
}

//! Walks a term into its encoding, on a stack of its own: depth costs no native stack.

use cuckoo_core::{Budget, OutOfMemory};
use rustler::{MapIterator, Term};
use smallvec::SmallVec;

use super::encoding::{Encoding, Tag};
use super::writer::Writer;
use super::{LIMIT, Opaque};
use crate::schedule::is_dirty;
use crate::stop::Stop;
use crate::vm::terms::{self, Elements};

/// The hash of any term but a binary or a 64-bit integer. An atom, or a tuple of leaves,
/// needs no stack and gets none.
#[inline(never)]
pub(super) fn hash<'a>(
    term: Term<'a>,
    seed: u64,
    budget: &Budget,
    opaque: Option<&mut Opaque<'a>>,
) -> Result<u64, Stop> {
    let fuel = Budget::new(budget.left().min(LIMIT));
    let scratch = is_dirty(budget).then(Box::default);
    let mut writer = Writer { out: Encoding::new(seed), budget: &fuel, scratch, opaque };
    if let Some(mut elements) = writer.begin_tuple(term)? {
        if let Some(part) = writer.leaves(&mut elements)? {
            Walk::run(&mut writer, [Pending::Elements(elements), Pending::Term(part)])?;
        }
    } else if !writer.ascii_atom(term)? {
        Walk::run(&mut writer, [Pending::Term(term)])?;
    }
    budget.spend(fuel.spent())?;
    Ok(writer.out.finish())
}

/// What is left to do after the current term.
enum Pending<'a> {
    Term(Term<'a>),
    Elements(Elements<'a>),
    ListTail(Term<'a>),
    EndOfEntry,
    EndOfMap,
}

struct Walk<'a, 'b, 'w> {
    writer: &'w mut Writer<'a, 'b>,
    pending: SmallVec<[Pending<'a>; 16]>,
}

impl<'a, 'b, 'w> Walk<'a, 'b, 'w> {
    #[inline(never)]
    fn run<const N: usize>(
        writer: &'w mut Writer<'a, 'b>,
        first: [Pending<'a>; N],
    ) -> Result<(), Stop> {
        let mut walk = Self { writer, pending: first.into_iter().collect() };
        while let Some(next) = walk.pending.pop() {
            match next {
                Pending::Term(term) => walk.term(term)?,
                Pending::Elements(elements) => walk.elements(elements)?,
                Pending::ListTail(tail) => walk.cells(tail)?,
                Pending::EndOfEntry => walk.writer.out.end_entry(),
                Pending::EndOfMap => walk.writer.out.end_map(),
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn later(&mut self, pending: Pending<'a>) -> Result<(), Stop> {
        self.pending.try_reserve(1).map_err(|_| OutOfMemory)?;
        self.pending.push(pending);
        Ok(())
    }

    /// Writes a term as far as its first part that has parts itself.
    fn term(&mut self, term: Term<'a>) -> Result<(), Stop> {
        if let Some(elements) = self.writer.begin_tuple(term)? {
            return self.elements(elements);
        }
        if terms::cell(term).is_some() {
            self.writer.out.tag(Tag::List, 0);
            self.cells(term)
        } else if term.is_map() {
            self.entries(term)
        } else {
            self.writer.scalar(term)
        }
    }

    fn elements(&mut self, mut elements: Elements<'a>) -> Result<(), Stop> {
        if let Some(part) = self.writer.leaves(&mut elements)? {
            if elements.len() > 0 {
                self.later(Pending::Elements(elements))?;
            }
            self.later(Pending::Term(part))?;
        }
        Ok(())
    }

    fn cells(&mut self, mut list: Term<'a>) -> Result<(), Stop> {
        while let Some((head, tail)) = terms::cell(list) {
            self.writer.budget.spend(1)?;
            if !self.writer.leaf(head)? {
                self.later(Pending::ListTail(tail))?;
                return self.later(Pending::Term(head));
            }
            list = tail;
        }
        self.writer.out.tag(Tag::Tail, 0);
        self.later(Pending::Term(list))
    }

    fn entries(&mut self, map: Term<'a>) -> Result<(), Stop> {
        let size = map.map_size().unwrap_or(0);
        // A key, a value, and their digest.
        self.writer.budget.spend(4 * size as u64)?;
        self.writer.out.begin_map(size)?;
        self.later(Pending::EndOfMap)?;
        for (key, value) in MapIterator::new(map).into_iter().flatten() {
            self.later(Pending::EndOfEntry)?;
            self.later(Pending::Term(value))?;
            self.later(Pending::Term(key))?;
        }
        Ok(())
    }
}

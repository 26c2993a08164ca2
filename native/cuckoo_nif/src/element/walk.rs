//! Walks a term into its encoding, on a stack of its own: depth costs no native stack.

use std::mem::MaybeUninit;

use cuckoo_core::Budget;
use rustler::{MapIterator, Term, TermType};
use smallvec::SmallVec;

use super::encoding::{Encoding, Tag};
use super::{Thorough, Unhashed, external, spend_on_bytes};
use crate::vm::terms::{self, Elements};

/// The hash of any term but a binary or a 64-bit integer. An atom, or a tuple of leaves,
/// needs no stack and gets none.
#[inline(never)]
pub(super) fn hash<'a>(
    term: Term<'a>,
    seed: u64,
    budget: &Budget,
    thorough: Option<&mut Thorough<'a>>,
) -> Result<u64, Unhashed> {
    let mut writer = Writer { out: Encoding::new(seed), budget, thorough };
    if let Some(mut elements) = writer.begin_tuple(term)? {
        if let Some(part) = writer.leaves(&mut elements)? {
            Walk::run(&mut writer, [Pending::Elements(elements), Pending::Term(part)])?;
        }
    } else if !writer.ascii_atom(term)? {
        Walk::run(&mut writer, [Pending::Term(term)])?;
    }
    Ok(writer.out.finish())
}

/// Writes what needs no stack.
struct Writer<'a, 'b> {
    out: Encoding,
    budget: &'b Budget,
    thorough: Option<&'b mut Thorough<'a>>,
}

impl<'a> Writer<'a, '_> {
    #[inline(always)]
    fn begin_tuple(&mut self, term: Term<'a>) -> Result<Option<Elements<'a>>, Unhashed> {
        let Some(elements) = Elements::of(term) else {
            return Ok(None);
        };
        self.budget.spend(elements.len() as u64)?;
        self.out.tag(Tag::Tuple, elements.len() as u64);
        Ok(Some(elements))
    }

    /// Writes elements up to the first that is no leaf, and returns that one.
    #[inline(always)]
    fn leaves(&mut self, elements: &mut Elements<'a>) -> Result<Option<Term<'a>>, Unhashed> {
        for element in elements {
            if !self.leaf(element)? {
                return Ok(Some(element));
            }
        }
        Ok(None)
    }

    /// Writes a term of the commonest kinds that have no parts. False for any other.
    #[inline(always)]
    fn leaf(&mut self, term: Term) -> Result<bool, Unhashed> {
        if let Some(integer) = terms::integer(term) {
            self.out.integer(integer);
            return Ok(true);
        }
        Ok(self.binary(term)? || self.ascii_atom(term)?)
    }

    #[inline(always)]
    fn binary(&mut self, term: Term) -> Result<bool, Unhashed> {
        let Self { out, budget, thorough } = self;
        if let Some(thorough) = thorough {
            let written =
                thorough.with_bytes(term, |bytes| write_bytes(out, Tag::Binary, bytes, budget));
            return written.unwrap_or(Ok(false));
        }
        match terms::bytes(term) {
            Some(bytes) => write_bytes(out, Tag::Binary, bytes, budget),
            None => Ok(false),
        }
    }

    #[inline(always)]
    fn ascii_atom(&mut self, term: Term) -> Result<bool, Unhashed> {
        match terms::latin1_name(term, &mut [MaybeUninit::uninit(); 256]) {
            Some(name) if name.is_ascii() => {
                write_bytes(&mut self.out, Tag::Atom, name, self.budget)
            }
            _ => Ok(false),
        }
    }

    /// Writes any term but a tuple, a map or a list with cells.
    fn scalar(&mut self, term: Term<'a>, kind: TermType) -> Result<(), Unhashed> {
        match kind {
            TermType::List => self.out.tag(Tag::Nil, 0),
            TermType::Float => {
                // Adding 0.0 turns -0.0 into 0.0 and changes no other float.
                let float = term.decode().map_or(0.0, |float: f64| float + 0.0);
                self.out.tag(Tag::Float, 0);
                self.out.word(float.to_bits());
            }
            TermType::Fun => {
                let thorough = self.thorough.as_mut().ok_or(Unhashed::Heavy)?;
                thorough.note_fun(self.out.position(), term, self.budget)?;
                self.out.tag(Tag::Fun, 0);
            }
            _ if self.leaf(term)? => {}
            _ => external::write(term, &mut self.out, self.budget)?,
        }
        Ok(())
    }
}

#[inline(always)]
fn write_bytes(
    out: &mut Encoding,
    tag: Tag,
    bytes: &[u8],
    budget: &Budget,
) -> Result<bool, Unhashed> {
    spend_on_bytes(budget, bytes)?;
    out.bytes(tag, bytes);
    Ok(true)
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
    ) -> Result<(), Unhashed> {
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
    fn later(&mut self, pending: Pending<'a>) -> Result<(), Unhashed> {
        self.pending.try_reserve(1).map_err(|_| Unhashed::OutOfMemory)?;
        self.pending.push(pending);
        Ok(())
    }

    /// Writes a term as far as its first part that has parts itself.
    fn term(&mut self, term: Term<'a>) -> Result<(), Unhashed> {
        if let Some(elements) = self.writer.begin_tuple(term)? {
            return self.elements(elements);
        }
        match term.get_type() {
            TermType::List if !term.is_empty_list() => {
                self.writer.out.tag(Tag::List, 0);
                self.cells(term)
            }
            TermType::Map => self.entries(term),
            kind => self.writer.scalar(term, kind),
        }
    }

    fn elements(&mut self, mut elements: Elements<'a>) -> Result<(), Unhashed> {
        if let Some(part) = self.writer.leaves(&mut elements)? {
            if elements.len() > 0 {
                self.later(Pending::Elements(elements))?;
            }
            self.later(Pending::Term(part))?;
        }
        Ok(())
    }

    fn cells(&mut self, mut list: Term<'a>) -> Result<(), Unhashed> {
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

    fn entries(&mut self, map: Term<'a>) -> Result<(), Unhashed> {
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

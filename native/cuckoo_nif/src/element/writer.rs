//! Writes the terms that need no stack into an encoding.

use std::mem::MaybeUninit;

use cuckoo_core::Budget;
use rustler::{Term, TermType};

use super::encoding::{Encoding, Tag};
use super::{Thorough, Unhashed, external, spend_on_bytes};
use crate::vm::terms::{self, Elements};

pub(super) struct Writer<'a, 'b> {
    pub(super) out: Encoding,
    pub(super) budget: &'b Budget,
    pub(super) thorough: Option<&'b mut Thorough<'a>>,
}

impl<'a> Writer<'a, '_> {
    #[inline(always)]
    pub(super) fn begin_tuple(&mut self, term: Term<'a>) -> Result<Option<Elements<'a>>, Unhashed> {
        let Some(elements) = Elements::of(term) else {
            return Ok(None);
        };
        self.budget.spend(elements.len() as u64)?;
        self.out.tag(Tag::Tuple, elements.len() as u64);
        Ok(Some(elements))
    }

    /// Writes elements up to the first that is no leaf, and returns that one.
    #[inline(always)]
    pub(super) fn leaves(
        &mut self,
        elements: &mut Elements<'a>,
    ) -> Result<Option<Term<'a>>, Unhashed> {
        for element in elements {
            if !self.leaf(element)? {
                return Ok(Some(element));
            }
        }
        Ok(None)
    }

    /// Writes a term of the commonest kinds that have no parts. False for any other.
    #[inline(always)]
    pub(super) fn leaf(&mut self, term: Term) -> Result<bool, Unhashed> {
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
    pub(super) fn ascii_atom(&mut self, term: Term) -> Result<bool, Unhashed> {
        match terms::latin1_name(term, &mut [MaybeUninit::uninit(); 256]) {
            Some(name) if name.is_ascii() => {
                write_bytes(&mut self.out, Tag::Atom, name, self.budget)
            }
            _ => Ok(false),
        }
    }

    /// Writes any term but a tuple, a map or a list with cells.
    pub(super) fn scalar(&mut self, term: Term<'a>, kind: TermType) -> Result<(), Unhashed> {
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

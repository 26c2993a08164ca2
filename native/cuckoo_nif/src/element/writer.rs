//! Writes the terms that need no stack into an encoding.

use std::mem::MaybeUninit;

use cuckoo_core::Budget;
use rustler::Term;

use super::encoding::{Encoding, Tag};
use super::scratch::Scratch;
use super::{Opaque, external, spend_on_bytes};
use crate::stop::Stop;
use crate::vm::terms::{self, Elements};

pub(super) struct Writer<'a, 'b> {
    pub(super) out: Encoding,
    pub(super) budget: &'b Budget,
    /// On a dirty scheduler. On a normal one the budget bounds the copies.
    pub(super) scratch: Option<Box<Scratch>>,
    pub(super) opaque: Option<&'b mut Opaque<'a>>,
}

impl<'a> Writer<'a, '_> {
    #[inline(always)]
    pub(super) fn begin_tuple(&mut self, term: Term<'a>) -> Result<Option<Elements<'a>>, Stop> {
        let Some(elements) = Elements::of(term) else {
            return Ok(None);
        };
        self.budget.spend(elements.len() as u64)?;
        self.out.tag(Tag::Tuple, elements.len() as u64);
        Ok(Some(elements))
    }

    /// Writes elements up to the first that is no leaf, and returns that one.
    #[inline(always)]
    pub(super) fn leaves(&mut self, elements: &mut Elements<'a>) -> Result<Option<Term<'a>>, Stop> {
        for element in elements {
            if !self.leaf(element)? {
                return Ok(Some(element));
            }
        }
        Ok(None)
    }

    /// Writes a term of the commonest kinds that have no parts. False for any other.
    #[inline(always)]
    pub(super) fn leaf(&mut self, term: Term) -> Result<bool, Stop> {
        if let Some(integer) = terms::integer(term) {
            self.out.integer(integer);
            return Ok(true);
        }
        Ok(self.binary(term)? || self.ascii_atom(term)?)
    }

    #[inline(always)]
    fn binary(&mut self, term: Term) -> Result<bool, Stop> {
        let Self { out, budget, scratch, .. } = self;
        if let Some(scratch) = scratch {
            let written =
                scratch.with_bytes(term, |bytes| write_bytes(out, Tag::Binary, bytes, budget));
            return written.unwrap_or(Ok(false));
        }
        match terms::bytes(term) {
            Some(bytes) => write_bytes(out, Tag::Binary, bytes, budget),
            None => Ok(false),
        }
    }

    #[inline(always)]
    pub(super) fn ascii_atom(&mut self, term: Term) -> Result<bool, Stop> {
        match terms::latin1_name(term, &mut [MaybeUninit::uninit(); 256]) {
            Some(name) if name.is_ascii() => {
                write_bytes(&mut self.out, Tag::Atom, name, self.budget)
            }
            _ => Ok(false),
        }
    }

    /// Writes any term but a tuple, a map or a list with cells. It asks about one kind at
    /// a time, as `enif_term_type` aborts the VM on a kind that it does not know.
    pub(super) fn scalar(&mut self, term: Term<'a>) -> Result<(), Stop> {
        if term.is_empty_list() {
            self.out.tag(Tag::Nil, 0);
        } else if let Some(float) = terms::float(term) {
            self.out.tag(Tag::Float, 0);
            // Adding 0.0 turns -0.0 into 0.0 and changes no other float.
            self.out.word((float + 0.0).to_bits());
        } else if !self.leaf(term)? && !external::write(term, &mut self.out, self.budget)? {
            self.opaque.as_mut().ok_or(Stop::Opaque)?.write(term, &mut self.out, self.budget)?;
        }
        Ok(())
    }
}

#[inline(always)]
fn write_bytes(out: &mut Encoding, tag: Tag, bytes: &[u8], budget: &Budget) -> Result<bool, Stop> {
    spend_on_bytes(budget, bytes)?;
    out.bytes(tag, bytes);
    Ok(true)
}

//! The parts of an element that the NIF API cannot look into, and Erlang can.

use cuckoo_core::{Budget, OutOfMemory};

use super::encoding::{Encoding, Tag};
use crate::stop::Stop;
use crate::vm::Term;

/// The budget units that such a part costs the Erlang side.
const COST: u64 = 32;

pub(crate) struct Opaque<'a> {
    /// Each with a digest of its position. Erlang adds their hashes to the element's.
    pub(crate) funs: Vec<(u64, Term<'a>)>,
    /// Native records, and any kind of term that a later OTP adds. Erlang hashes these,
    /// and asks again with their `digests`.
    pub(crate) others: Vec<Term<'a>>,
    digests: Term<'a>,
}

impl<'a> Opaque<'a> {
    pub(crate) fn new(digests: Term<'a>) -> Self {
        Self { funs: Vec::new(), others: Vec::new(), digests }
    }

    pub(super) fn write(
        &mut self,
        term: Term<'a>,
        out: &mut Encoding,
        budget: &Budget,
    ) -> Result<(), Stop> {
        budget.spend(COST)?;
        self.funs.try_reserve(1).and(self.others.try_reserve(1)).map_err(|_| OutOfMemory)?;
        if term.rustler().is_fun() {
            self.funs.push((out.position(), term));
            out.tag(Tag::Fun, 0);
        } else if let Some((digest, rest)) = self.digests.cell() {
            self.digests = rest;
            out.tag(Tag::Record, 0);
            out.word(digest.decode()?);
        } else {
            self.others.push(term);
        }
        Ok(())
    }
}

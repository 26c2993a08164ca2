//! The encodings of the atoms that a scheduler has seen lately. The VM spells a name out byte
//! by byte, and keys repeat few atoms: a tag, a module, the fields of a struct.

use std::cell::Cell;

use super::encoding::Short;
use crate::vm::Term;

const PLACES: usize = 256;

thread_local! {
    static SEEN: Atoms = const { Atoms([const { Place { atom: Cell::new(None), words: Cell::new(Short::EMPTY) } }; PLACES]) };
}

struct Place {
    atom: Cell<Option<std::num::NonZeroUsize>>,
    words: Cell<Short>,
}

pub(super) struct Atoms([Place; PLACES]);

impl Atoms {
    #[inline(always)]
    pub(super) fn of_this_thread<T>(work: impl FnOnce(&Self) -> T) -> T {
        SEEN.with(work)
    }

    /// `None` for any term but an atom that has been noted.
    #[inline(always)]
    pub(super) fn recall(&self, term: Term) -> Option<Short> {
        let place = self.place(term);
        place.atom.get().is_some_and(|atom| atom.get() == term.word()).then(|| place.words.get())
    }

    #[inline(always)]
    pub(super) fn note(&self, atom: Term, words: Short) {
        let place = self.place(atom);
        place.atom.set(atom.word().try_into().ok());
        place.words.set(words);
    }

    #[inline(always)]
    fn place(&self, term: Term) -> &Place {
        &self.0[((term.word() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - PLACES.ilog2()))
            as usize]
    }
}

//! A call's environment, and making terms in it without aborting.

use std::marker::PhantomData;
use std::mem::MaybeUninit;

use arrayvec::ArrayVec;
use cuckoo_core::{OutOfMemory, if_memory_allows};
use rustler::sys::{self, ErlNifEnv, ErlNifTerm};
use rustler::{Encoder, OwnedBinary};

use super::Term;
use crate::atoms;

/// An environment that lives for `'a`. Terms of one lifetime belong to one environment.
#[derive(Clone, Copy)]
pub(crate) struct Env<'a> {
    pub(super) raw: *mut ErlNifEnv,
    life: PhantomData<*mut &'a ()>,
}

impl<'a> From<rustler::Env<'a>> for Env<'a> {
    #[inline(always)]
    fn from(env: rustler::Env<'a>) -> Self {
        Self { raw: env.as_c_arg(), life: PhantomData }
    }
}

impl<'a> Env<'a> {
    #[inline(always)]
    pub(crate) fn rustler(self) -> rustler::Env<'a> {
        // SAFETY: `raw` came from a `rustler::Env<'a>`.
        unsafe { rustler::Env::new(&(), self.raw) }
    }

    #[inline(always)]
    pub(crate) fn make(self, value: impl Encoder) -> Term<'a> {
        value.encode(self.rustler()).into()
    }

    /// `{error, Reason}`.
    #[inline(never)]
    pub(crate) fn error(self, reason: impl Encoder) -> Term<'a> {
        self.make((atoms::error(), reason))
    }

    /// At most `N` terms, in front of `tail`.
    #[inline(always)]
    pub(crate) fn prepend<const N: usize>(
        self,
        terms: impl Iterator<Item = Term<'a>>,
        tail: Term<'a>,
    ) -> Term<'a> {
        let mut raw = ArrayVec::<ErlNifTerm, N>::new();
        raw.extend(terms.map(|term| term.raw));
        let terms = &raw;
        // SAFETY: all the terms belong to this environment.
        unsafe {
            Term::new(
                self,
                match tail.is_nil() {
                    true => {
                        sys::enif_make_list_from_array(self.raw, terms.as_ptr(), terms.len() as u32)
                    }
                    false => terms.iter().rfold(tail.raw, |list, &term| {
                        sys::enif_make_list_cell(self.raw, term, list)
                    }),
                },
            )
        }
    }
}

/// A binary of `len` zeros, every page of it touched.
pub(crate) fn zeroed_binary(len: u64) -> Result<OwnedBinary, OutOfMemory> {
    if_memory_allows(len, |len| {
        let mut binary = MaybeUninit::uninit();
        // SAFETY: on success the VM has filled in a binary of `len` bytes that the caller owns.
        unsafe {
            (sys::enif_alloc_binary(len, binary.as_mut_ptr()) != 0).then(|| {
                let binary = binary.assume_init();
                binary.data.write_bytes(0, len);
                OwnedBinary::from_raw(binary)
            })
        }
    })
}

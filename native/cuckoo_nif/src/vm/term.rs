//! Reading terms without allocating. rustler's `Term` is three words, and goes through memory
//! in every call, which costs more than most calls do. This one stays in two registers.

use std::mem::MaybeUninit;
use std::{ptr, slice};

use cuckoo_core::OutOfMemory;
use rustler::sys::{self, ErlNifCharEncoding, ErlNifMapIteratorEntry, ErlNifTerm};
use rustler::{Atom, Decoder, Encoder, NifResult, OwnedBinary, OwnedEnv};

use super::Env;

/// Calls one of the VM's functions that set their last argument when they succeed.
macro_rules! get {
    ($term:expr, $getter:ident) => {{
        let mut value = MaybeUninit::uninit();
        // SAFETY: the term belongs to its environment, and the value is read only if it was set.
        unsafe {
            (sys::$getter($term.env.raw, $term.raw, value.as_mut_ptr()) != 0)
                .then(|| value.assume_init())
        }
    }};
}

#[derive(Clone, Copy)]
pub(crate) struct Term<'a> {
    pub(crate) env: Env<'a>,
    pub(super) raw: ErlNifTerm,
}

impl<'a> From<rustler::Term<'a>> for Term<'a> {
    #[inline(always)]
    fn from(term: rustler::Term<'a>) -> Self {
        Self { env: term.get_env().into(), raw: term.as_c_arg() }
    }
}

impl Encoder for Term<'_> {
    fn encode<'b>(&self, env: rustler::Env<'b>) -> rustler::Term<'b> {
        self.rustler().in_env(env)
    }
}

impl<'a> Term<'a> {
    /// # Safety
    /// `raw` is a term of `env`.
    #[inline(always)]
    pub(super) unsafe fn new(env: Env<'a>, raw: ErlNifTerm) -> Self {
        Self { env, raw }
    }

    #[inline(always)]
    pub(crate) fn rustler(self) -> rustler::Term<'a> {
        // SAFETY: the term belongs to its environment.
        unsafe { rustler::Term::new(self.env.rustler(), self.raw) }
    }

    #[inline(always)]
    pub(crate) fn decode<T: Decoder<'a>>(self) -> NifResult<T> {
        self.rustler().decode()
    }

    /// As [`Self::decode`], with `None` for `undefined`.
    pub(crate) fn decode_optional<T: Decoder<'a>>(self) -> NifResult<Option<T>> {
        (!self.is(crate::atoms::undefined())).then(|| self.decode()).transpose()
    }

    #[inline(always)]
    pub(crate) fn is(self, atom: Atom) -> bool {
        self.raw == atom.as_c_arg()
    }

    #[inline(always)]
    pub(crate) fn is_nil(self) -> bool {
        // SAFETY: the term belongs to its environment.
        unsafe { sys::enif_is_empty_list(self.env.raw, self.raw) != 0 }
    }

    /// An integer that fits in 64 bits with its sign.
    #[inline(always)]
    pub(crate) fn integer(self) -> Option<i64> {
        get!(self, enif_get_int64)
    }

    /// An integer from 0 to 2^64-1.
    #[inline(always)]
    pub(crate) fn unsigned(self) -> Option<u64> {
        get!(self, enif_get_uint64)
    }

    #[inline(always)]
    pub(crate) fn float(self) -> Option<f64> {
        get!(self, enif_get_double)
    }

    /// The bytes of a binary. The VM copies one that starts in mid-byte, and keeps the copy
    /// for as long as the environment.
    #[inline(always)]
    pub(crate) fn bytes(self) -> Option<&'a [u8]> {
        let mut binary = MaybeUninit::<sys::ErlNifBinary>::uninit();
        let fields = binary.as_mut_ptr();
        // SAFETY: on success the VM has set `data` and `size`, to bytes that last for the call.
        unsafe {
            (sys::enif_inspect_binary(self.env.raw, self.raw, fields) != 0)
                .then(|| slice::from_raw_parts((*fields).data, (*fields).size))
        }
    }

    /// The head and tail of a list that is not empty.
    #[inline(always)]
    pub(crate) fn cell(self) -> Option<(Self, Self)> {
        let (mut head, mut tail) = (MaybeUninit::uninit(), MaybeUninit::uninit());
        // SAFETY: on success the VM has set both, to terms of the list's environment.
        unsafe {
            (sys::enif_get_list_cell(self.env.raw, self.raw, head.as_mut_ptr(), tail.as_mut_ptr())
                != 0)
                .then(|| {
                    (
                        Self::new(self.env, head.assume_init()),
                        Self::new(self.env, tail.assume_init()),
                    )
                })
        }
    }

    /// The elements of a tuple, in place.
    #[inline(always)]
    pub(crate) fn elements(self) -> Option<Elements<'a>> {
        let (mut arity, mut first) = (0, ptr::null());
        // SAFETY: on success `first` points to `arity` terms that stay put during the call.
        unsafe {
            (sys::enif_get_tuple(self.env.raw, self.raw, &mut arity, &mut first) != 0).then(|| {
                Elements {
                    env: self.env,
                    terms: slice::from_raw_parts(first, arity as usize).iter(),
                }
            })
        }
    }

    /// Calls `visit` with each key and value of a map, until it fails.
    #[inline(always)]
    pub(crate) fn each_entry<E>(
        self,
        mut visit: impl FnMut(Self, Self) -> Result<(), E>,
    ) -> Result<(), E> {
        let (env, mut iterator, mut result) = (self.env.raw, MaybeUninit::uninit(), Ok(()));
        let (iterator, mut key, mut value) = (iterator.as_mut_ptr(), self.raw, self.raw);
        // SAFETY: the iterator is used only if it was created, stays put, and is destroyed once.
        // The terms that it gives belong to the map's environment.
        unsafe {
            if sys::enif_map_iterator_create(
                env,
                self.raw,
                iterator,
                ErlNifMapIteratorEntry::ERL_NIF_MAP_ITERATOR_HEAD,
            ) != 0
            {
                while result.is_ok()
                    && sys::enif_map_iterator_get_pair(env, iterator, &mut key, &mut value) != 0
                {
                    result = visit(Self::new(self.env, key), Self::new(self.env, value));
                    sys::enif_map_iterator_next(env, iterator);
                }
                sys::enif_map_iterator_destroy(env, iterator);
            }
        }
        result
    }

    #[inline(always)]
    pub(crate) fn map_size(self) -> Option<usize> {
        get!(self, enif_get_map_size)
    }

    #[inline(always)]
    pub(crate) fn is_local_pid(self) -> bool {
        get!(self, enif_get_local_pid).is_some()
    }

    /// The word that stands for the term. An atom has the same one for the life of the VM,
    /// and no other term ever has that.
    #[inline(always)]
    pub(crate) fn word(self) -> usize {
        // SAFETY: the NIF API defines a term as an unsigned word.
        unsafe { std::mem::transmute::<ErlNifTerm, usize>(self.raw) }
    }

    /// Whether the term sorts between two that belong to no process.
    pub(crate) fn is_between(self, bounds: &[Constant; 2]) -> bool {
        // SAFETY: a constant's environment is never freed, and comparing takes terms of any.
        unsafe {
            sys::enif_compare(bounds[0].0, self.raw) < 0
                && sys::enif_compare(self.raw, bounds[1].0) < 0
        }
    }

    /// The name of an atom, if it has only Latin-1 characters. `None` for any other term.
    #[inline(always)]
    pub(crate) fn latin1_name(self, buffer: &mut [MaybeUninit<u8>; 256]) -> Option<&[u8]> {
        let (start, latin1) = (buffer.as_mut_ptr(), ErlNifCharEncoding::ERL_NIF_LATIN1);
        // SAFETY: the VM writes at most 256 bytes, and returns how many, counting a final zero.
        unsafe {
            let written = sys::enif_get_atom(self.env.raw, self.raw, start.cast(), 256, latin1);
            (written > 0).then(|| slice::from_raw_parts(start.cast(), written as usize - 1))
        }
    }

    /// `term_to_binary/1`.
    pub(crate) fn external_form(self) -> Result<OwnedBinary, OutOfMemory> {
        let binary = get!(self, enif_term_to_binary).ok_or(OutOfMemory)?;
        // SAFETY: the VM has made a binary that the caller owns.
        Ok(unsafe { OwnedBinary::from_raw(binary) })
    }
}

/// A term that lives as long as the VM.
pub(crate) struct Constant(ErlNifTerm);

impl Constant {
    pub(crate) fn from_external(bytes: &[u8]) -> Self {
        let env = std::mem::ManuallyDrop::new(OwnedEnv::new());
        Self(env.run(|env| env.binary_to_term(bytes).expect("a whole external term").0.as_c_arg()))
    }
}

#[derive(Clone)]
pub(crate) struct Elements<'a> {
    env: Env<'a>,
    terms: slice::Iter<'a, ErlNifTerm>,
}

impl<'a> Iterator for Elements<'a> {
    type Item = Term<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Term<'a>> {
        // SAFETY: the elements belong to the tuple's environment.
        self.terms.next().map(|&term| unsafe { Term::new(self.env, term) })
    }

    #[inline(always)]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.terms.size_hint()
    }
}

impl ExactSizeIterator for Elements<'_> {}

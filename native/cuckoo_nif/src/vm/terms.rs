//! Reading and making terms without allocating, and binaries without aborting.

use std::mem::MaybeUninit;
use std::{ptr, slice};

use arrayvec::ArrayVec;
use cuckoo_core::{OutOfMemory, if_memory_allows};
use rustler::sys::{self, ErlNifCharEncoding, ErlNifTerm};
use rustler::{Env, OwnedBinary, Term};

// rustler has the next five too, but its results go through memory and cost twice the call.

/// The bytes of a binary. The VM copies one that starts in mid-byte, and keeps the copy for
/// as long as the environment.
#[inline(always)]
pub(crate) fn bytes<'a>(term: Term<'a>) -> Option<&'a [u8]> {
    let mut binary = MaybeUninit::<sys::ErlNifBinary>::uninit();
    let fields = binary.as_mut_ptr();
    // SAFETY: on success the VM has set `data` and `size`, to bytes that last for the call.
    unsafe {
        (sys::enif_inspect_binary(term.get_env().as_c_arg(), term.as_c_arg(), fields) != 0)
            .then(|| slice::from_raw_parts((*fields).data, (*fields).size))
    }
}

/// An integer that fits in 64 bits with its sign.
#[inline(always)]
pub(crate) fn integer(term: Term) -> Option<i64> {
    let mut integer = 0;
    // SAFETY: the term belongs to its environment.
    let found =
        unsafe { sys::enif_get_int64(term.get_env().as_c_arg(), term.as_c_arg(), &mut integer) };
    (found != 0).then_some(integer)
}

/// A float, and no integer.
#[inline(always)]
pub(crate) fn float(term: Term) -> Option<f64> {
    let mut float = 0.0;
    // SAFETY: the term belongs to its environment.
    let found =
        unsafe { sys::enif_get_double(term.get_env().as_c_arg(), term.as_c_arg(), &mut float) };
    (found != 0).then_some(float)
}

/// The head and tail of a list that is not empty.
#[inline(always)]
pub(crate) fn cell(list: Term) -> Option<(Term, Term)> {
    let (env, mut head, mut tail) = (list.get_env(), list.as_c_arg(), list.as_c_arg());
    // SAFETY: on success both are terms of the list's environment.
    unsafe {
        (sys::enif_get_list_cell(env.as_c_arg(), list.as_c_arg(), &mut head, &mut tail) != 0)
            .then(|| (Term::new(env, head), Term::new(env, tail)))
    }
}

/// At most `N` terms, in front of `tail`.
#[inline(always)]
pub(crate) fn prepend<'a, const N: usize>(
    terms: impl Iterator<Item = Term<'a>>,
    tail: Term<'a>,
) -> Term<'a> {
    let terms: ArrayVec<ErlNifTerm, N> = terms.map(|term| term.as_c_arg()).collect();
    let env = tail.get_env().as_c_arg();
    // SAFETY: terms of one lifetime belong to one environment.
    unsafe {
        let list = if tail.is_empty_list() {
            sys::enif_make_list_from_array(env, terms.as_ptr(), terms.len() as u32)
        } else {
            terms
                .iter()
                .rfold(tail.as_c_arg(), |list, &term| sys::enif_make_list_cell(env, term, list))
        };
        Term::new(tail.get_env(), list)
    }
}

/// The elements of a tuple, in place.
#[derive(Clone)]
pub(crate) struct Elements<'a> {
    env: Env<'a>,
    terms: slice::Iter<'a, ErlNifTerm>,
}

impl<'a> Elements<'a> {
    #[inline(always)]
    pub(crate) fn of(tuple: Term<'a>) -> Option<Self> {
        let (env, mut arity, mut first) = (tuple.get_env(), 0, ptr::null());
        // SAFETY: on success `first` points to `arity` terms that stay put during the call.
        unsafe {
            (sys::enif_get_tuple(env.as_c_arg(), tuple.as_c_arg(), &mut arity, &mut first) != 0)
                .then(|| Self { env, terms: slice::from_raw_parts(first, arity as usize).iter() })
        }
    }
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

/// The name of an atom, if it has only Latin-1 characters. `None` for any other term.
#[inline(always)]
pub(crate) fn latin1_name<'b>(
    atom: Term,
    buffer: &'b mut [MaybeUninit<u8>; 256],
) -> Option<&'b [u8]> {
    let (env, start) = (atom.get_env().as_c_arg(), buffer.as_mut_ptr());
    // SAFETY: the VM writes at most 256 bytes, and returns how many, counting a final zero.
    unsafe {
        let written = sys::enif_get_atom(
            env,
            atom.as_c_arg(),
            start.cast(),
            256,
            ErlNifCharEncoding::ERL_NIF_LATIN1,
        );
        (written > 0).then(|| slice::from_raw_parts(start.cast(), written as usize - 1))
    }
}

/// `term_to_binary/1`.
pub(crate) fn external_form(term: Term) -> Result<OwnedBinary, OutOfMemory> {
    let mut binary = MaybeUninit::uninit();
    // SAFETY: on success the VM has filled in a binary that the caller owns.
    unsafe {
        match sys::enif_term_to_binary(
            term.get_env().as_c_arg(),
            term.as_c_arg(),
            binary.as_mut_ptr(),
        ) {
            0 => Err(OutOfMemory),
            _ => Ok(OwnedBinary::from_raw(binary.assume_init())),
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

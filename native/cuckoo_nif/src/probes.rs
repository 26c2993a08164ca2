//! Functions for the benchmarks and tests alone.

use std::io::{self, Write};

use rustler::{Env, Term};

use crate::fault::Handle;
use crate::vm::entry::lean_nif;

/// The least that a NIF call can cost.
fn empty_lean<'a>(_: Env<'a>, [first, _]: [Term<'a>; 2]) -> Term<'a> {
    first
}
lean_nif!(empty_lean / 2);

/// The least that a call through `#[rustler::nif]` can cost.
#[rustler::nif]
fn empty<'a>(first: Term<'a>, _second: Term<'a>) -> Term<'a> {
    first
}

/// Panics while it holds every lock of the filter.
fn panic<'a>(_: Env<'a>, [filter]: [Term<'a>; 1]) -> Term<'a> {
    struct Panicking;

    impl Write for Panicking {
        fn write(&mut self, _: &[u8]) -> io::Result<usize> {
            // Unlike `panic!`, this prints nothing.
            std::panic::resume_unwind(Box::new(()))
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    if let Ok(filter) = filter.decode::<Handle>() {
        let _ = filter.snapshot().write_to(Panicking);
    }
    filter
}
lean_nif!(panic / 1);

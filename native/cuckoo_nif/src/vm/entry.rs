//! A leaner `#[rustler::nif]`, which collects the arguments of every call in a `Vec`.

use std::panic::{AssertUnwindSafe, catch_unwind};

use rustler::sys::{ErlNifEnv, ErlNifTerm, enif_raise_exception};
use rustler::{Env, Term};

/// Exports `fn name(env: Env, arg: Term, ...) -> Term` as a NIF on normal schedulers.
macro_rules! lean_nif {
    ($name:ident / $arity:literal) => {
        #[allow(unsafe_code)]
        const _: () = {
            use rustler::sys::{ErlNifEnv, ErlNifTerm, c_int};

            unsafe extern "C" fn entry(
                env: *mut ErlNifEnv,
                _: c_int,
                argv: *const ErlNifTerm,
            ) -> ErlNifTerm {
                // SAFETY: the VM calls this with the caller's environment and `$arity` terms.
                unsafe { $crate::vm::entry::call::<$arity>(env, argv, $name) }
            }

            rustler::codegen_runtime::inventory::submit!(rustler::Nif {
                name: concat!(stringify!($name), "\0").as_ptr().cast(),
                arity: $arity,
                flags: 0,
                raw_func: entry,
            });
        };
    };
}
pub(crate) use lean_nif;

/// Runs a NIF's body, raising `nif_panicked` if it panics, as rustler does.
///
/// # Safety
/// `env` is the environment of the running NIF, and `argv` points to `N` of its terms.
#[inline(always)]
pub(crate) unsafe fn call<const N: usize>(
    env: *mut ErlNifEnv,
    argv: *const ErlNifTerm,
    body: impl for<'a> FnOnce(Env<'a>, [Term<'a>; N]) -> Term<'a>,
) -> ErlNifTerm {
    // SAFETY: the caller's promise.
    let (env, args) = unsafe {
        let env = Env::new(&(), env);
        (env, argv.cast::<[ErlNifTerm; N]>().read().map(|term| Term::new(env, term)))
    };
    // Unwinding releases the filter's locks, and no write is ever half done across a panic.
    match catch_unwind(AssertUnwindSafe(|| body(env, args).as_c_arg())) {
        Ok(term) => term,
        // SAFETY: the result is returned from the NIF at once.
        Err(_) => unsafe {
            enif_raise_exception(env.as_c_arg(), rustler::types::atom::nif_panicked().as_c_arg())
        },
    }
}

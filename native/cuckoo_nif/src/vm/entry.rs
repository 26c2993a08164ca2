//! The way into every NIF. `#[rustler::nif]` collects the arguments of each call in a `Vec`,
//! and cannot move a call to a dirty scheduler once it turns out to be heavy.

use std::panic::{AssertUnwindSafe, catch_unwind};

use cuckoo_core::Budget;
use rustler::sys::{self, ErlNifEnv, ErlNifTerm, c_int};
use rustler::{Env, SchedulerFlags, Term};

use crate::schedule::in_timeslice;
use crate::stop::{Answer, Stop};

type Entry = unsafe extern "C" fn(*mut ErlNifEnv, c_int, *const ErlNifTerm) -> ErlNifTerm;

/// The body of a NIF of `N` arguments.
pub(crate) trait Body<const N: usize> {
    fn run<'a>(env: Env<'a>, args: [Term<'a>; N], budget: &Budget) -> Answer<'a>;
}

/// Exports functions of the form of [`Body::run`], each on the scheduler that it starts on.
macro_rules! export {
    ($($name:ident / $arity:literal on $scheduler:ident),* $(,)?) => {$(
        const _: () = {
            use cuckoo_core::Budget;
            use rustler::{Env, SchedulerFlags, Term};
            use $crate::vm::entry::{Body, nif};

            struct This;

            impl Body<$arity> for This {
                #[inline(always)]
                fn run<'a>(env: Env<'a>, args: [Term<'a>; $arity], budget: &Budget) -> $crate::stop::Answer<'a> {
                    $name(env, args, budget)
                }
            }

            rustler::codegen_runtime::inventory::submit!(
                nif::<$arity, This>(concat!(stringify!($name), "\0"), SchedulerFlags::$scheduler)
            );
        };
    )*};
}
pub(crate) use export;

/// What the VM is told about a NIF. `name` ends in a zero.
pub(crate) const fn nif<const N: usize, B: Body<N>>(
    name: &'static str,
    scheduler: SchedulerFlags,
) -> rustler::Nif {
    let raw_func: Entry = match scheduler {
        SchedulerFlags::Normal => enter::<N, B, false>,
        _ => enter::<N, B, true>,
    };
    rustler::Nif { name: name.as_ptr().cast(), arity: N as u32, flags: scheduler as u32, raw_func }
}

/// Runs a NIF's body, raising `nif_panicked` if it panics, as rustler does.
///
/// # Safety
/// `raw_env` is the environment of the running NIF, and `argv` points to `N` of its terms.
unsafe extern "C" fn enter<const N: usize, B: Body<N>, const DIRTY: bool>(
    raw_env: *mut ErlNifEnv,
    _: c_int,
    argv: *const ErlNifTerm,
) -> ErlNifTerm {
    // SAFETY: the caller's promise.
    let (env, args) = unsafe {
        let env = Env::new(&(), raw_env);
        (env, argv.cast::<[ErlNifTerm; N]>().read().map(|term| Term::new(env, term)))
    };
    // Unwinding releases the filter's locks, and no write is ever half done across a panic.
    let answer = catch_unwind(AssertUnwindSafe(|| match DIRTY {
        true => B::run(env, args, &Budget::unlimited()),
        false => in_timeslice(
            env,
            #[inline(always)]
            |budget| B::run(env, args, budget),
        ),
    }));
    let reason = match answer {
        Ok(Ok(term)) => return term.as_c_arg(),
        // SAFETY: the arguments are this call's own, and the result is returned at once.
        Ok(Err(Stop::Heavy)) if !DIRTY => unsafe {
            let (name, flags) = (c"dirty".as_ptr(), SchedulerFlags::DirtyCpu as c_int);
            return sys::enif_schedule_nif(
                raw_env,
                name,
                flags,
                enter::<N, B, true>,
                N as c_int,
                argv,
            );
        },
        Ok(Err(stop)) => match stop.encode(env) {
            Ok(term) => return term.as_c_arg(),
            Err(reason) => reason,
        },
        Err(_) => rustler::types::atom::nif_panicked().to_term(env),
    };
    // SAFETY: the result is returned from the NIF at once.
    unsafe { sys::enif_raise_exception(raw_env, reason.as_c_arg()) }
}

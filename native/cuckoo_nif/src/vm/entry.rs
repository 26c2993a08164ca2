//! The way into every NIF. `#[rustler::nif]` collects the arguments of each call in a `Vec`,
//! and cannot move a call to a dirty scheduler once it turns out to be heavy.

use std::panic::{AssertUnwindSafe, catch_unwind};

use cuckoo_core::Budget;
use rustler::SchedulerFlags;
use rustler::sys::{self, ErlNifEnv, ErlNifTerm, c_int};

use super::{Env, Term};
use crate::schedule::{TIMESLICE, charge};
use crate::stop::{Answer, Stop};

type Entry = unsafe extern "C" fn(*mut ErlNifEnv, c_int, *const ErlNifTerm) -> ErlNifTerm;

/// The body of a NIF of `N` arguments.
pub(crate) trait Body<const N: usize> {
    /// Whether a fault is raised. Returning it spares the caller a `try`.
    const RAISES: bool;

    fn run<'a>(env: Env<'a>, args: [Term<'a>; N], budget: &Budget) -> Answer<'a>;
}

/// Exports functions of the form of [`Body::run`], each on the scheduler that it starts on.
macro_rules! export {
    ($($name:ident / $arity:literal on $scheduler:ident $(raises $raises:literal)?),* $(,)?) => {$(
        const _: () = {
            use cuckoo_core::Budget;
            use rustler::SchedulerFlags;
            use $crate::vm::{Env, Term};
            use $crate::vm::entry::{Body, nif};

            struct This;

            impl Body<$arity> for This {
                const RAISES: bool = true $(&& $raises)?;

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
        let env = Env::from(rustler::Env::new(&(), raw_env));
        (env, argv.cast::<[ErlNifTerm; N]>().read().map(|term| Term::new(env, term)))
    };
    let budget = if DIRTY { Budget::unlimited() } else { Budget::new(TIMESLICE) };
    // Unwinding releases the filter's locks, and no write is ever half done across a panic.
    let run = AssertUnwindSafe(
        #[inline(always)]
        || B::run(env, args, &budget).map(|term| term.raw),
    );
    let answer = catch_unwind(run).unwrap_or(Err(Stop::NifPanicked));
    if !DIRTY {
        charge(env, budget.spent());
    }
    // SAFETY: the arguments are this call's own, and each result is returned from the NIF at once.
    unsafe {
        match answer {
            Ok(term) => term,
            Err(Stop::Heavy) if !DIRTY => {
                let (name, flags) = (c"dirty".as_ptr(), SchedulerFlags::DirtyCpu as c_int);
                sys::enif_schedule_nif(raw_env, name, flags, enter::<N, B, true>, N as c_int, argv)
            }
            Err(stop) => match stop.report(env, B::RAISES) {
                Ok(term) => term.raw,
                Err(reason) => sys::enif_raise_exception(raw_env, reason.raw),
            },
        }
    }
}

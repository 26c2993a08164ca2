//! Why a call ends without a result.

use cuckoo_core::{ConfigError, OutOfMemory, Stall};
use rustler::{Encoder, Env, NifUnitEnum, Term};

use crate::atoms;

/// A call that stops has changed nothing.
#[derive(Clone, Copy)]
pub(crate) enum Stop {
    /// It needs more than a timeslice, and starts over on a dirty scheduler.
    Heavy,
    /// It would have to wait, which the Erlang side does instead.
    Busy,
    /// The element has a part that only Erlang can look into.
    Opaque,
    /// It raises an exception.
    Fault(Fault),
}

/// What a NIF gives.
pub(crate) type Answer<'a> = Result<Term<'a>, Stop>;

/// `cuckoo_filter_errors` words these.
#[derive(Clone, Copy, NifUnitEnum)]
pub(crate) enum Fault {
    StaleFilter,
    BadHash,
    BadIndex,
    BadFingerprint,
    Growing,
    ElementTooLarge,
    OutOfMemory,
    TableTooLarge,
    RateOutOfReach,
    BadArgument,
}

impl Stop {
    /// The term to return, or else the reason to raise, once no scheduler is left to try.
    pub(crate) fn encode(self, env: Env) -> Result<Term, Term> {
        match self {
            Self::Busy => Ok((atoms::undone(), atoms::busy()).encode(env)),
            Self::Opaque => Ok((atoms::undone(), atoms::opaque()).encode(env)),
            // On a dirty scheduler only an element's size has a limit.
            Self::Heavy => Self::Fault(Fault::ElementTooLarge).encode(env),
            Self::Fault(fault) => Err((atoms::cuckoo_filter_fault(), fault).encode(env)),
        }
    }
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<Stall> for Stop {
    fn from(stall: Stall) -> Self {
        match stall {
            Stall::Busy => Self::Busy,
            Stall::OverBudget => Self::Heavy,
        }
    }
}

impl From<OutOfMemory> for Stop {
    fn from(_: OutOfMemory) -> Self {
        Fault::OutOfMemory.into()
    }
}

impl From<ConfigError> for Stop {
    fn from(error: ConfigError) -> Self {
        Self::Fault(match error {
            ConfigError::Invalid => Fault::BadArgument,
            ConfigError::TooLarge => Fault::TableTooLarge,
            ConfigError::RateOutOfReach => Fault::RateOutOfReach,
        })
    }
}

impl From<rustler::Error> for Stop {
    fn from(_: rustler::Error) -> Self {
        Fault::BadArgument.into()
    }
}

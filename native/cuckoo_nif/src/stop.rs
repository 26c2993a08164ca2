//! Why a call ends without a result.

use cuckoo_core::{ConfigError, OutOfMemory, Stall};
use rustler::NifUnitEnum;

use crate::atoms;
use crate::vm::{Env, Term};

/// What a NIF gives.
pub(crate) type Answer<'a> = Result<Term<'a>, Stop>;

/// A call that stops has changed nothing. A whole word, so that an [`Answer`] stays in registers.
#[derive(Clone, Copy, NifUnitEnum)]
#[repr(usize)]
pub(crate) enum Stop {
    /// It needs more than a timeslice, and starts over on a dirty scheduler.
    Heavy,
    /// It would have to wait, which the Erlang side does instead.
    Busy,
    /// The element has a part that only Erlang can look into.
    Opaque,
    /// Erlang must decide which filter the call is meant for.
    Diverted,
    NifPanicked,
    // The rest are faults, which `cuckoo_filter_errors` words.
    StaleFilter,
    BadHash,
    BadIndex,
    BadFingerprint,
    BadArgument,
    Growing,
    NoGenerations,
    ElementTooLarge,
    OutOfMemory,
    TableTooLarge,
    RateOutOfReach,
}

impl Stop {
    /// The term to return, or else the reason to raise, once no scheduler is left to try.
    #[cold]
    pub(crate) fn report(self, env: Env, raises_faults: bool) -> Result<Term, Term> {
        match self {
            // On a dirty scheduler only an element's size has a limit.
            Self::Heavy => Self::ElementTooLarge.report(env, raises_faults),
            Self::NifPanicked => Err(env.make(self)),
            Self::Busy | Self::Opaque | Self::Diverted => Ok(env.make((atoms::undone(), self))),
            _ if raises_faults => Err(env.make((atoms::cuckoo_filter_fault(), self))),
            _ => Ok(env.make((atoms::undone(), (atoms::cuckoo_filter_fault(), self)))),
        }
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
        Stop::OutOfMemory
    }
}

impl From<ConfigError> for Stop {
    fn from(error: ConfigError) -> Self {
        match error {
            ConfigError::Invalid => Stop::BadArgument,
            ConfigError::TooLarge => Stop::TableTooLarge,
            ConfigError::RateOutOfReach => Stop::RateOutOfReach,
        }
    }
}

impl From<rustler::Error> for Stop {
    fn from(_: rustler::Error) -> Self {
        Stop::BadArgument
    }
}

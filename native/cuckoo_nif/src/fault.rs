//! Errors that become exceptions. `cuckoo_filter_errors` words them.

use cuckoo_core::{ConfigError, Filter, OutOfMemory};
use rustler::{Decoder, Error, NifResult, NifUnitEnum, Term};

use crate::{atoms, vm};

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
    BadOptions,
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::RaiseTerm(Box::new((atoms::cuckoo_filter_fault(), fault)))
    }
}

impl From<OutOfMemory> for Fault {
    fn from(_: OutOfMemory) -> Self {
        Self::OutOfMemory
    }
}

impl From<ConfigError> for Fault {
    fn from(error: ConfigError) -> Self {
        match error {
            ConfigError::Invalid => Self::BadOptions,
            ConfigError::TooLarge => Self::TableTooLarge,
            ConfigError::RateOutOfReach => Self::RateOutOfReach,
        }
    }
}

/// A NIF's filter argument. Any other term raises [`Fault::StaleFilter`].
pub(crate) struct Handle<'a>(&'a Filter);

impl<'a> Decoder<'a> for Handle<'a> {
    #[inline]
    fn decode(term: Term<'a>) -> NifResult<Self> {
        Ok(Self(vm::resource::borrow_any(term).ok_or(Fault::StaleFilter)?))
    }
}

impl std::ops::Deref for Handle<'_> {
    type Target = Filter;

    fn deref(&self) -> &Filter {
        self.0
    }
}

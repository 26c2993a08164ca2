//! Adding one filter's elements to another.

use super::storage::dispatch;
use super::{Filter, Op};
use crate::budget::Budget;
use crate::store::Outcome;
use crate::table::Table;
use crate::table::ages::Ages;
use crate::table::layout::Layout;
use crate::table::placement::FirstPlacement;

/// Why a merge has not finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum MergeError {
    #[error("the filters differ in shape, seed or hashing")]
    Incompatible,
    #[error("growing filters cannot be merged")]
    Growing,
    #[error("filters with generations cannot be merged")]
    Expiring,
    #[error("the elements of both do not fit in one")]
    NotEnoughSpace,
    #[error("the target is busy: go on later, from slot {0}")]
    BusyAt(u64),
}

impl Filter {
    /// Whether [`Filter::absorb`] would take `other`.
    pub fn check_merge(&self, other: &Self) -> Result<(), MergeError> {
        if self.config.grows() || other.config.grows() {
            return Err(MergeError::Growing);
        }
        if self.config.generations.or(other.config.generations).is_some() {
            return Err(MergeError::Expiring);
        }
        if self.is_compatible(other) { Ok(()) } else { Err(MergeError::Incompatible) }
    }

    /// Adds the elements of `source`, from its slot numbered `first`. Each is an ordinary
    /// add, so this holds no lock but that add's, and none of `source`.
    ///
    /// An element that moves meanwhile may be missed. Pass a [`Turn::duplicate`](super::Turn::duplicate) of a
    /// filter that is in use.
    pub fn absorb(&self, source: &Self, first: u64) -> Result<(), MergeError> {
        self.check_merge(source)?;
        dispatch!(self, table => self.add_all(table, source.store(), first), _ => Err(MergeError::Growing))
    }

    fn add_all<L: Layout, P: FirstPlacement, A: Ages>(
        &self,
        table: &Table<L, P, A>,
        source: &Table<L, P, A>,
        first: u64,
    ) -> Result<(), MergeError> {
        source.occupants(first).try_for_each(|(number, home)| {
            match self.run(table, Op::Add, &home, &Budget::unlimited()) {
                Ok(Outcome::Full) => Err(MergeError::NotEnoughSpace),
                Ok(_) => Ok(()),
                Err(_) => Err(MergeError::BusyAt(number)),
            }
        })
    }
}

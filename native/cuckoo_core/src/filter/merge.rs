//! Adding one filter's elements to another.

use std::collections::VecDeque;

use super::batch::AHEAD;
use super::storage::dispatch;
use super::{Filter, Op};
use crate::budget::Budget;
use crate::store::{Adding, Outcome};
use crate::table::Table;
use crate::table::ages::Ages;
use crate::table::layout::Layout;
use crate::table::placement::{FirstPlacement, Home};

/// Why a merge has not finished.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum MergeError {
    #[error("the filters differ in shape, seed or hashing")]
    Incompatible,
    #[error("growing filters cannot be merged")]
    Growing,
    #[error("the elements of both do not fit in one")]
    NotEnoughSpace,
    #[error("the target is busy: go on later, from slot {0}")]
    BusyAt(u64),
}

/// How the ages of one filter's elements count in another that rotates on time.
#[derive(Clone, Copy, Debug)]
pub struct Ageing {
    /// What to add to an age.
    pub shift: i64,
    /// The target's [`Phase::rotations`](super::Phase::rotations) at which that holds.
    pub rotations: u64,
}

/// No rotation can run while elements with ages are added, so they come this many at a time.
const IN_ONE_TURN: usize = 1 << 20;

impl Filter {
    /// Whether [`Filter::absorb`] would take `other`.
    pub fn check_merge(&self, other: &Self) -> Result<(), MergeError> {
        if self.config.grows() || other.config.grows() {
            return Err(MergeError::Growing);
        }
        if self.is_compatible(other) { Ok(()) } else { Err(MergeError::Incompatible) }
    }

    /// Adds the elements of `source`, from its slot numbered `first`. Each is an ordinary
    /// add, so this holds no lock but that add's, and none of `source`.
    ///
    /// An element that moves meanwhile may be missed. Pass a [`Turn::duplicate`](super::Turn::duplicate) of a
    /// filter that is in use.
    ///
    /// Without `ageing`, elements keep their ages, and the newest generation begins anew.
    pub fn absorb(
        &self,
        source: &Self,
        first: u64,
        ageing: Option<Ageing>,
    ) -> Result<(), MergeError> {
        self.check_merge(source)?;
        dispatch!(self,
            table => self.add_all(table, aged_like(table, source.store(), first), first, ageing),
            _ => Err(MergeError::Growing))
    }

    /// Adds elements, each with the number to go on from and its age in its source.
    pub(crate) fn add_all<L: Layout, P: FirstPlacement, A: Ages>(
        &self,
        table: &Table<L, P, A>,
        elements: impl Iterator<Item = (u64, Home, u64)>,
        first: u64,
        ageing: Option<Ageing>,
    ) -> Result<(), MergeError> {
        let turn = A::ARE_KEPT
            .then(|| self.try_turn())
            .transpose()
            .map_err(|_| MergeError::BusyAt(first))?;
        let shift = match ageing {
            Some(Ageing { shift, rotations }) => {
                shift.saturating_add_unsigned(self.phase().rotations.saturating_sub(rotations))
            }
            None => {
                self.clock().restart();
                0
            }
        };
        let (budget, generations) = (Budget::unlimited(), self.config.generations.unwrap_or(1));
        let elements = elements.inspect(|(_, home, _)| table.prefetch(home, true));
        for (count, (number, home, age)) in ahead(elements).enumerate() {
            if turn.is_some() && count == IN_ONE_TURN {
                return Err(MergeError::BusyAt(number));
            }
            let age = age.saturating_add_signed(shift);
            if age < generations.into() {
                match self.add(table, &home, Adding { age, ..self.adding(Op::Add, &budget) }) {
                    Ok(Outcome::Full) => return Err(MergeError::NotEnoughSpace),
                    Ok(_) => {}
                    Err(_) => return Err(MergeError::BusyAt(number)),
                }
            }
        }
        Ok(())
    }
}

/// The same items, each taken some time before it is given.
fn ahead<T>(mut items: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    let mut queue: VecDeque<T> = items.by_ref().take(AHEAD).collect();
    std::iter::from_fn(move || {
        let next = queue.pop_front();
        queue.extend(items.next());
        next
    })
}

/// The elements of `source`, which is of the same type as the first table.
fn aged_like<'a, L: Layout, P: FirstPlacement, A: Ages>(
    _: &Table<L, P, A>,
    source: &'a Table<L, P, A>,
    first: u64,
) -> impl Iterator<Item = (u64, Home, u64)> + use<'a, L, P, A> {
    source.occupants(first).map(|(number, home)| (number, home, source.ages.age(number)))
}

//! Adding one filter's elements to another.

use std::collections::VecDeque;

use super::batch::AHEAD;
use super::storage::dispatch;
use super::{Filter, Op};
use crate::budget::Budget;
use crate::clock::Clock;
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
    /// In a filter that keeps time, an element gets the age that makes it last as long as it would
    /// have in `source`. In any other it keeps its age, and the newest generation begins anew. A
    /// source that has no owner does not age, so none of its elements is left out.
    pub fn absorb(&self, source: &Self, first: u64) -> Result<(), MergeError> {
        self.check_merge(source)?;
        dispatch!(self, table => {
            self.add_all(table, aged_like(table, source.store(), first), first, source.clock())
        }, _ => Err(MergeError::Growing))
    }

    /// Adds elements, each with the number to go on from and its age by the clock of its source.
    fn add_all<L: Layout, P: FirstPlacement, A: Ages>(
        &self,
        table: &Table<L, P, A>,
        elements: impl Iterator<Item = (u64, Home, u64)>,
        first: u64,
        theirs: Option<Clock>,
    ) -> Result<(), MergeError> {
        let turn = A::ARE_KEPT
            .then(|| self.try_turn())
            .transpose()
            .map_err(|_| MergeError::BusyAt(first))?;
        let (ages, budget) = (self.ages_from(theirs), Budget::unlimited());
        let elements = elements.inspect(|(_, home, _)| table.prefetch(home, true));
        for (count, (number, home, age)) in ahead(elements).enumerate() {
            if turn.is_some() && count == IN_ONE_TURN {
                return Err(MergeError::BusyAt(number));
            }
            if let Some(age) = ages(age) {
                match self.add(table, &home, Adding { age, ..self.adding(Op::Add, &budget) }) {
                    Ok(Outcome::Full) => return Err(MergeError::NotEnoughSpace),
                    Ok(_) => {}
                    Err(_) => return Err(MergeError::BusyAt(number)),
                }
            }
        }
        Ok(())
    }

    /// From an age by the clock of a source to the age that it gets here. `None` has expired.
    pub(super) fn ages_from(&self, theirs: Option<Clock>) -> impl Fn(u64) -> Option<u64> + use<> {
        let ages = theirs.and_then(|theirs| self.with_clock(|own, now| own.take_in(&theirs, now)));
        move |age| ages.as_ref().map_or(Some(0), |ages| *ages.get(age as usize)?)
    }
}

/// The same items, each taken some time before it is given.
pub(super) fn ahead<T>(mut items: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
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

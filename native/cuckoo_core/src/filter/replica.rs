//! What a filter needs to be one of several copies of a set: a label that says which writes it has,
//! adds with an age, and taking over or uniting with another copy.

use std::sync::{MutexGuard, PoisonError};

use super::merge::{MergeError, ahead};
use super::storage::{dispatch, dispatch_by_tables};
use super::{Filter, Op, Turn};
use crate::budget::{Budget, Stall};
use crate::memory::OutOfMemory;
use crate::plan::Config;
use crate::store::{Adding, Outcome, Store};
use crate::time::from_millis;

impl Filter {
    /// The caller's description of the contents. A snapshot or a copy gets the label of its moment.
    pub fn label(&self) -> Vec<u8> {
        self.label_in_place().clone()
    }

    /// Describes the contents as they are now. It also tells a window that its newest generation
    /// has nothing younger, which spares those elements a longer life if the next rotation is late.
    pub fn set_label(&self, label: &[u8]) {
        label.clone_into(&mut self.label_in_place());
        self.with_clock(|clock, now| clock.seal(now));
    }

    pub(super) fn label_in_place(&self) -> MutexGuard<'_, Vec<u8>> {
        self.label.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds hashes as if that had been done so many milliseconds `ago`, and collects those that are
    /// `refused`. What would have expired by now is left out. A rotation at the same moment can
    /// only make an element stay longer.
    ///
    /// Returns how many hashes it has dealt with, which is at least one unless it stalls at once.
    pub fn add_aged(
        &self,
        hashes: impl ExactSizeIterator<Item = u64>,
        ago: u64,
        refused: &mut Vec<u64>,
        budget: &Budget,
    ) -> Result<usize, Stall> {
        let count = hashes.len();
        let age = self.with_clock(|clock, now| clock.age_of(from_millis(ago), now));
        let Some(age) = age.unwrap_or(Some(0)) else {
            return Ok(count);
        };
        let how = Adding { age, ..self.adding(Op::Add, budget) };
        dispatch_by_tables!(self, store => {
            let keys = hashes.map(|hash| (hash, self.prepare(store, Op::Add, hash)));
            for (done, (hash, key)) in ahead(keys).enumerate() {
                match budget.spend(2 * store.probe_cost()).and_then(|()| self.add(store, &key, how)) {
                    Ok(Outcome::Full) => refused.push(hash),
                    Ok(_) => {}
                    Err(stall) if done == 0 => return Err(stall),
                    Err(_) => return Ok(done),
                }
            }
        });
        Ok(count)
    }

    /// An empty filter with this one's configuration and timing.
    pub fn blank(&self) -> Result<Self, OutOfMemory> {
        let blank = Self::with_offsets(self.current_config(), self.storage.offsets())?;
        blank.set_timing(self.timing());
        Ok(blank)
    }

    /// Whether the tables of a filter with this configuration would work as this one's, although
    /// only one of the two may grow.
    pub fn can_hold(&self, other: &Config, tables: usize) -> bool {
        let own = self.current_config();
        own.same_shape(&Config { grow_to: own.grow_to, capacity: own.capacity, ..*other })
            && (own.seed, own.custom_hash, own.legacy) == (other.seed, other.custom_hash, None)
            && tables <= own.most_tables()
    }

    /// Adds the elements of a compatible filter, which may grow. Both are unique, and no one else
    /// uses either.
    pub fn unite(&self, source: &Self) -> Result<(), MergeError> {
        if !self.is_compatible(source) {
            return Err(MergeError::Incompatible);
        }
        // The source stands for a member's filter, so its elements age as they do there.
        source.set_timing(source.clock().and_then(|clock| clock.timing));
        dispatch!(self, _table => {
            let mut first = 0;
            loop {
                match self.absorb(source, first) {
                    Err(MergeError::BusyAt(slot)) => first = slot,
                    result => return result,
                }
            }
        }, chain => {
            self.extend_to(source.tables()).map_err(|_| MergeError::NotEnoughSpace)?;
            let (ages, budget) = (self.ages_from(source.clock()), Budget::unlimited());
            let theirs = like(chain, source);
            let fits = chain.unite(theirs, ages, self.adding(Op::Add, &budget));
            self.drop_copies();
            if fits == Ok(true) { Ok(()) } else { Err(MergeError::NotEnoughSpace) }
        })
    }
}

/// The store of `filter`, which is of the same type as the first argument.
fn like<'a, S: Store>(_: &S, filter: &'a Filter) -> &'a S {
    filter.store()
}

impl Turn<'_> {
    /// As [`Self::import`], from a compatible filter that no one else uses.
    pub fn take_over(self, source: &Filter) -> Result<(), OutOfMemory> {
        assert!(self.filter.is_compatible(source) && !std::ptr::eq(self.filter, source));
        self.replace_with(source)
    }
}

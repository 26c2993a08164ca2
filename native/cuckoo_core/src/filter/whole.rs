//! Work on a whole filter: clearing, replacing and merging. Writers are kept out meanwhile.

use std::sync::PoisonError;
use std::sync::atomic::Ordering::Relaxed;

use super::storage::{Storage, dispatch};
use super::{Filter, Op};
use crate::budget::Budget;
use crate::locking::Gate;
use crate::memory::{OutOfMemory, Words, overwrite};
use crate::store::{Outcome, Store};
use crate::table::Table;
use crate::table::layout::Layout;
use crate::table::placement::{FirstPlacement, Placement};

/// Why two filters were not merged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum MergeError {
    #[error("the filters differ in shape, seed or hashing")]
    Incompatible,
    #[error("growing filters cannot be merged")]
    Growing,
    #[error("the elements of both do not fit in one")]
    NotEnoughSpace,
    #[error(transparent)]
    OutOfMemory(#[from] OutOfMemory),
}

impl Filter {
    /// Whether every hash has the same fingerprint and buckets in both filters, and
    /// both record the same hashing.
    pub fn is_compatible(&self, other: &Self) -> bool {
        let hashing =
            |filter: &Self| (filter.config.seed, filter.config.custom_hash, filter.config.legacy);
        self.config.same_shape(&other.config)
            && hashing(self) == hashing(other)
            && self.storage.offsets() == other.storage.offsets()
    }

    /// Removes every element. A lookup meanwhile may or may not find one. A filter that
    /// has grown keeps its tables.
    pub fn clear(&self) {
        let hold = self.stripes.enter().hold();
        for words in self.words() {
            overwrite(words, std::iter::repeat(0));
        }
        self.recount_chain();
        hold.set_size(0);
    }

    /// A new filter with the elements of both.
    pub fn merge(&self, other: &Self) -> Result<Self, MergeError> {
        if self.config.grows() || other.config.grows() {
            return Err(MergeError::Growing);
        }
        if !self.is_compatible(other) {
            return Err(MergeError::Incompatible);
        }
        // One hold at a time, so that merges in opposite orders cannot deadlock.
        let merged = self.duplicate()?;
        let other = other.duplicate()?;
        let fitted = dispatch!(merged, table => merged.absorb(table, other.store()), _ => false);
        if fitted { Ok(merged) } else { Err(MergeError::NotEnoughSpace) }
    }

    fn duplicate(&self) -> Result<Self, OutOfMemory> {
        let copy = Self::with_offsets(self.config, self.storage.offsets())?;
        let _hold = self.stripes.enter().hold();
        copy.copy_words_from(self);
        copy.stripes.enter().hold().set_size(self.size());
        Ok(copy)
    }

    fn absorb<L: Layout, P: FirstPlacement>(
        &self,
        table: &Table<L, P>,
        other: &Table<L, P>,
    ) -> bool {
        let budget = Budget::unlimited();
        (0..other.buckets).all(|bucket| {
            let slots = (0..other.layout.slots()).map(|index| other.get(other.slot(bucket, index)));
            slots.filter(|&fingerprint| fingerprint != 0).all(|fingerprint| {
                let home = Placement::home(&table.placement, bucket, fingerprint);
                self.run(table, Op::Add, &home, &budget) == Ok(Outcome::Done)
            })
        })
    }

    /// Takes over the contents of a compatible filter. While the words change, lookups
    /// that miss ask `source`, so none misses an element that both hold.
    pub(crate) fn replace_with(&self, source: Self) -> Result<(), OutOfMemory> {
        let gate = self.stripes.enter();
        self.extend_to(source.tables(), &gate)?;
        let hold = gate.hold();
        hold.set_size(source.size());

        let incoming = || self.incoming.write().unwrap_or_else(PoisonError::into_inner);
        *incoming() = Some(Box::new(source));
        if let Some(source) = &*self.incoming.read().unwrap_or_else(PoisonError::into_inner) {
            hold.importing(|| self.copy_words_from(source));
        }
        self.recount_chain();
        let source = incoming().take();
        // Writers need not wait for the memory to be freed.
        drop(hold);
        drop(source);
        Ok(())
    }

    /// Tables that `source` lacks are emptied.
    fn copy_words_from(&self, source: &Self) {
        let mut sources = source.words().into_iter();
        for words in self.words() {
            match sources.next() {
                Some(source) => overwrite(words, source.iter().map(|word| word.load(Relaxed))),
                None => overwrite(words, std::iter::repeat(0)),
            }
        }
    }

    pub(crate) fn extend_to(&self, tables: usize, gate: &Gate) -> Result<(), OutOfMemory> {
        dispatch!(self, _table => Ok(()), chain => chain.extend_to(tables, gate))
    }

    fn recount_chain(&self) {
        if let Storage::Growing(chain) = &self.storage {
            chain.recount();
        }
    }

    /// Counts the elements of a new filter whose words came from outside. `None` if a
    /// bit is set past the last slot of a table.
    pub(crate) fn settle(&self) -> Option<u64> {
        let is_padded_with_zeros = |(level, words): (usize, &Words)| {
            let used = (self.config.table(level).bits() - 1) % 64 + 1;
            words[words.len() - 1].load(Relaxed).unbounded_shr(used as u32) == 0
        };
        let size = dispatch!(self, store => store.recount());
        self.stripes.enter().hold().set_size(size);
        self.words().into_iter().enumerate().all(is_padded_with_zeros).then_some(size)
    }
}

//! Work on a whole filter: clearing, copying and replacing. Writers are kept out meanwhile.

use std::sync::PoisonError;
use std::sync::atomic::Ordering::Relaxed;

use super::Filter;
use super::storage::{Storage, dispatch};
use crate::locking::{Gate, Hold};
use crate::memory::{OutOfMemory, Words, overwrite};
use crate::store::Store;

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
        let mut gate = self.stripes.enter();
        let hold = gate.hold();
        for words in self.words() {
            overwrite(words, std::iter::repeat(0));
        }
        self.recount_chain();
        self.take_counts(0, 0, &hold);
    }

    /// A new filter that is as this one is at one moment.
    pub fn duplicate(&self) -> Result<Self, OutOfMemory> {
        let copy = Self::with_offsets(self.config, self.storage.offsets())?;
        let mut gate = self.stripes.enter();
        let _hold = gate.hold();
        copy.extend_to(self.tables(), &copy.stripes.enter())?;
        copy.copy_words_from(self);
        copy.recount_chain();
        copy.take_counts(self.size(), self.newest(), &copy.stripes.enter().hold());
        Ok(copy)
    }

    /// Takes over the contents of a compatible filter. While the words change, lookups
    /// that miss ask `source`, so none misses an element that both hold.
    pub(crate) fn replace_with(&self, source: Self) -> Result<(), OutOfMemory> {
        if self.config.unique && !source.config.unique {
            dispatch!(source, store => store.drop_copies(&source.stripes))
                .expect("no one else has the source");
            source.settle(source.newest());
        }
        let mut gate = self.stripes.enter();
        self.extend_to(source.tables(), &gate)?;
        let hold = gate.hold();
        self.take_counts(source.size(), source.newest(), &hold);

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

    /// Sets what goes with new contents.
    fn take_counts(&self, size: u64, newest: u64, hold: &Hold) {
        hold.set_size(size);
        self.set_newest(newest, hold);
        self.refused.store(0, Relaxed);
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
    pub(crate) fn settle(&self, newest: u64) -> Option<u64> {
        let is_padded_with_zeros = |(words, bits): (&Words, u64)| {
            let used = (bits - 1) % 64 + 1;
            words[words.len() - 1].load(Relaxed).unbounded_shr(used as u32) == 0
        };
        let size = dispatch!(self, store => store.recount());
        self.take_counts(size, newest, &self.stripes.enter().hold());
        self.words()
            .into_iter()
            .zip(self.config.array_bits(self.tables()))
            .all(is_padded_with_zeros)
            .then_some(size)
    }
}

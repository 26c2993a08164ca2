//! Work on a whole filter: clearing, copying and replacing.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Filter;
use super::storage::dispatch;
use crate::budget::Stall;
use crate::clock::Clock;
use crate::locking::{Gate, Hold, Recording};
use crate::memory::{OutOfMemory, Words, overwrite};
use crate::plan::Config;
use crate::store::Store;

/// The sole right to work on the whole of a filter. Calls on elements go on meanwhile.
pub struct Turn<'a> {
    pub(crate) filter: &'a Filter,
    pub(crate) gate: Gate<'a>,
}

impl Turn<'_> {
    /// Removes every element, while writers wait. A lookup may or may not find one meanwhile.
    /// A filter that has grown keeps its tables.
    pub fn clear(mut self) {
        let hold = self.gate.hold();
        for words in self.filter.words() {
            overwrite(words, std::iter::repeat(0));
        }
        self.filter.recount_chain();
        self.filter.take_counts(0, 0, &hold);
        self.filter.with_clock(|clock, now| clock.restart(true, now));
    }

    /// Lets a growing filter take up to `limit` elements, if that is more than it may now.
    pub fn raise_limit(mut self, limit: u64) {
        if self.filter.current_config().grow_to.is_some_and(|before| before < limit) {
            let hold = self.gate.hold();
            dispatch!(self.filter, _table => (), chain => chain.set_limit(limit, &hold));
            self.filter.stripes.outdate();
        }
    }

    /// A new filter that is as this one is at one moment. Writers go on.
    pub fn duplicate(self) -> Result<Filter, OutOfMemory> {
        let config = self.filter.current_config();
        self.duplicate_as(config)
    }

    /// As [`Self::duplicate`], with a configuration whose filter [can hold](Filter::can_hold) this
    /// one's tables. It may be made unique, or be given generations. Every element is then new.
    pub fn duplicate_as(self, config: Config) -> Result<Filter, OutOfMemory> {
        let Self { filter, gate } = self;
        let copy = Filter::with_offsets(config, filter.storage.offsets())?;
        let describe = |arrays, _: &Hold| {
            *copy.label_in_place() = filter.label();
            (arrays, filter.size(), filter.newest(), filter.with_clock(Clock::for_a_copy))
        };
        let (recording, (arrays, size, newest, clock)) =
            Recording::begin(gate, || filter.words(), describe);
        let per_table = filter.config.arrays_per_table();
        copy.extend_to(arrays / per_table)?;
        let arrays = copy.words();
        let tables: Vec<_> = arrays.chunks(config.arrays_per_table()).collect();
        recording.read(|array, first, words| {
            let target = tables[array / per_table][array % per_table];
            overwrite(&target[first..], words.iter().copied());
            Ok::<_, OutOfMemory>(())
        })?;
        copy.recount_chain();
        copy.take_counts(size, newest, &copy.stripes.enter().hold());
        if config.unique && !filter.config.unique {
            copy.drop_copies();
        }
        copy.set_clock(clock);
        Ok(copy)
    }

    /// Copies the contents into a blank filter of the same configuration, which no one else uses yet.
    /// Writers wait, so it needs no memory besides.
    pub fn copy_into(mut self, blank: &Filter) -> Result<(), OutOfMemory> {
        assert!(self.filter.is_compatible(blank) && !std::ptr::eq(self.filter, blank));
        let (filter, _hold) = (self.filter, self.gate.hold());
        blank.extend_to(filter.tables())?;
        blank.copy_words_from(filter);
        blank.recount_chain();
        blank.take_counts(filter.size(), filter.newest(), &blank.stripes.enter().hold());
        blank.set_clock(filter.with_clock(Clock::for_a_copy));
        blank.set_timing(filter.timing());
        Ok(())
    }

    /// Takes over the contents of a compatible filter, while writers wait. While the words
    /// change, lookups that miss ask `source`, so none misses an element that both hold.
    pub(crate) fn replace_with(mut self, source: &Filter) -> Result<(), OutOfMemory> {
        let filter = self.filter;
        if let Some(timing) = filter.timing() {
            source.set_timing(Some(timing));
            source.turn().expire();
        }
        if filter.config.unique && !source.config.unique {
            source.drop_copies();
        }
        filter.extend_to(source.tables())?;
        let hold = self.gate.hold();
        filter.take_counts(source.size(), source.newest(), &hold);
        if let Some(theirs) = source.clock() {
            filter.with_clock(|own, _| own.follow(&theirs));
        }
        filter.incoming.lend(source, || hold.importing(|| filter.copy_words_from(source)));
        filter.recount_chain();
        Ok(())
    }
}

impl Filter {
    /// The turn, unless someone else has it or has only just had it.
    pub fn try_turn(&self) -> Result<Turn<'_>, Stall> {
        Ok(Turn { filter: self, gate: self.stripes.try_enter()? })
    }

    /// How long it is until [`Self::try_turn`] can succeed, or `None` while someone has the turn.
    pub fn next_turn_in(&self) -> Option<Duration> {
        self.stripes.opens_in()
    }

    /// Blocks until the turn is free.
    pub fn turn(&self) -> Turn<'_> {
        Turn { filter: self, gate: self.stripes.enter() }
    }

    /// Whether every hash has the same fingerprint and buckets in both filters, and
    /// both record the same hashing.
    pub fn is_compatible(&self, other: &Self) -> bool {
        let hashing =
            |filter: &Self| (filter.config.seed, filter.config.custom_hash, filter.config.legacy);
        self.current_config().same_shape(&other.current_config())
            && hashing(self) == hashing(other)
            && self.storage.offsets() == other.storage.offsets()
    }

    /// Leaves one copy of each element, in a filter that no one else has.
    pub(super) fn drop_copies(&self) {
        dispatch!(self, store => store.drop_copies(&self.stripes)).expect("no lock is taken");
        let clock = self.clock();
        self.settle(self.newest());
        self.set_clock(clock);
    }

    /// Sets what goes with new contents.
    fn take_counts(&self, size: u64, newest: u64, hold: &Hold) {
        hold.set_size(size);
        self.set_newest(newest, hold);
        self.had_refused.fetch_or(self.refused() > 0, Relaxed);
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

    pub(crate) fn extend_to(&self, tables: usize) -> Result<(), OutOfMemory> {
        dispatch!(self, _table => Ok(()), chain => chain.extend_to(tables))
    }

    fn recount_chain(&self) {
        if self.config.grows() {
            dispatch!(self, store => store.recount());
        }
    }

    /// Counts the elements of a new filter whose words came from outside. `None` if a
    /// bit is set past the last slot of a table, or a slot makes no sense.
    pub(crate) fn settle(&self, newest: u64) -> Option<u64> {
        let is_padded_with_zeros = |(words, bits): (&Words, u64)| {
            let used = (bits - 1) % 64 + 1;
            words[words.len() - 1].load(Relaxed).unbounded_shr(used as u32) == 0
        };
        if !dispatch!(self, table => table.is_sound(), _ => true) {
            return None;
        }
        let size = dispatch!(self, store => store.recount());
        self.take_counts(size, newest, &self.stripes.enter().hold());
        self.words()
            .into_iter()
            .zip(self.config.array_bits(self.tables()))
            .all(is_padded_with_zeros)
            .then_some(size)
    }
}

//! What a filter tells about itself.

use std::sync::atomic::Ordering::Relaxed;

use super::Filter;
use super::storage::{dispatch, dispatch_by_tables};
use crate::memory::Words;
use crate::plan::{Config, sizing};
use crate::store::Store;

impl Filter {
    /// What the filter was made with.
    #[inline(always)]
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// As [`Self::config`], with the limit to growth as it is now.
    pub fn current_config(&self) -> Config {
        let grow_to = dispatch!(self, _table => None, chain => Some(chain.limit()));
        Config { grow_to, ..self.config }
    }

    /// The number of elements, copies included.
    pub fn size(&self) -> u64 {
        self.stripes.size()
    }

    /// The adds that were refused since the filter was made, imported into or cleared.
    pub fn refused(&self) -> u64 {
        self.refused.load(Relaxed)
    }

    /// Whether it has ever refused an add.
    pub fn has_refused(&self) -> bool {
        self.refused() > 0 || self.had_refused.load(Relaxed)
    }

    /// A number that differs from the last one if the filter may have changed in between, and
    /// from those of all other filters.
    pub fn revision(&self) -> u64 {
        self.stripes.revision()
    }

    /// How many tables the filter has: one, until it grows.
    #[inline(always)]
    pub fn tables(&self) -> usize {
        dispatch!(self, _table => 1, chain => chain.len())
    }

    /// The slots of all tables.
    pub fn slots(&self) -> u64 {
        (0..self.tables()).map(|level| self.config.table(level).slots()).sum()
    }

    /// The budget units that reading an element's buckets takes.
    pub fn probe_cost(&self) -> u64 {
        dispatch_by_tables!(self, store => store.probe_cost())
    }

    /// Every byte that the filter holds.
    pub fn memory(&self) -> usize {
        let overhead = dispatch!(self, _table => size_of_val(self.storage.offsets()), chain => chain.overhead());
        let tables: usize = self.words().into_iter().map(Words::memory).sum();
        let clock = self.clock.as_deref().map_or(0, size_of_val);
        size_of::<Self>() + self.stripes.memory() + clock + overhead + tables
    }

    /// The chance that a hash which was never added is found now.
    pub fn false_positive_rate(&self) -> f64 {
        let sizes = dispatch!(self, _table => vec![self.size()], chain => chain.levels().map(|level| level.size()).collect());
        let tables =
            sizes.into_iter().enumerate().map(|(level, size)| (self.config.table(level), size));
        match self.config.unique {
            true => sizing::error_rate_of_distinct(tables),
            false => sizing::error_rate(tables),
        }
    }

    /// The words of each table, oldest first.
    pub(crate) fn words(&self) -> Vec<&Words> {
        dispatch!(self, store => store.words())
    }
}

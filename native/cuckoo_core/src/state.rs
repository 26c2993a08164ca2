//! What a filter tells about itself.

use crate::layout::Layout;
use crate::memory::Words;
use crate::storage::{Storage, dispatch};
use crate::table::Table;
use crate::{Config, Filter, sizing};

impl Filter {
    /// What the filter was made with.
    #[inline(always)]
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The number of elements, copies included.
    pub fn size(&self) -> u64 {
        self.stripes.size()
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

    /// The budget units that reading an element's buckets takes. No call books them itself.
    #[inline(always)]
    pub fn probe_cost(&self) -> u64 {
        match &self.storage {
            Storage::Any(Table { layout, .. }) | Storage::Legacy(Table { layout, .. }) => {
                2 + u64::from(layout.bucket_bits() / 128)
            }
            Storage::Growing(chain) => {
                chain.len() as u64 * u64::from(2 + self.config.bucket_slots / 4)
            }
            _ => 2,
        }
    }

    /// Every byte that the filter holds.
    pub fn memory(&self) -> usize {
        let overhead = match &self.storage {
            Storage::Growing(chain) => chain.overhead(),
            _ => size_of_val(self.legacy_offsets()),
        };
        let tables: usize = self.words().into_iter().map(Words::memory).sum();
        size_of::<Self>() + self.stripes.memory() + overhead + tables
    }

    /// The chance that a hash which was never added is found now.
    pub fn false_positive_rate(&self) -> f64 {
        let sizes = dispatch!(self, _table => vec![self.size()], chain => chain.levels().map(|level| level.size()).collect());
        sizing::error_rate(
            sizes.into_iter().enumerate().map(|(level, size)| (self.config.table(level), size)),
        )
    }

    /// The words of each table, oldest first.
    pub(crate) fn words(&self) -> Vec<&Words> {
        dispatch!(self, table => vec![&table.words], chain => chain.levels().map(|level| &level.table.words).collect())
    }
}

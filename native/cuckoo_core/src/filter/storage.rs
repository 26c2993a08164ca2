//! Which kind of [`Store`](crate::store::Store) a filter has, and how code is specialised for each.

use crate::memory::OutOfMemory;
use crate::plan::Config;
use crate::store::expiring::Generations;
use crate::store::growing::Chain;
use crate::store::legacy::Xored;
use crate::store::window::Window;
use crate::table::Table;
use crate::table::layout::{AnyLayout, Fixed, Overlapping};
use crate::table::placement::Mirrored;

/// The storage, with the common shapes compiled apart.
#[repr(u8)]
pub(crate) enum Storage {
    Bits8(Table<Fixed<8, 4>, Mirrored>),
    Bits12(Table<Fixed<12, 4>, Mirrored>),
    Bits16(Table<Fixed<16, 4>, Mirrored>),
    Bits32(Table<Fixed<32, 4>, Mirrored>),
    Any(Table<AnyLayout, Mirrored>),
    Legacy(Table<AnyLayout, Xored>),
    Expiring16(Table<Fixed<16, 4>, Mirrored, Generations>),
    Expiring(Table<AnyLayout, Mirrored, Generations>),
    Compact15(Table<Overlapping<Fixed<15, 2>>, Mirrored>),
    Compact(Table<Overlapping, Mirrored>),
    ExpiringCompact(Table<Overlapping, Mirrored, Generations>),
    Growing(Chain),
    Window16(Window<Fixed<16, 4>>),
    Window(Window<AnyLayout>),
}

impl Storage {
    pub(crate) fn new(config: &Config, offsets: &[u32]) -> Result<Self, OutOfMemory> {
        let Config { buckets, fingerprint_bits, bucket_slots, .. } = *config;
        assert_eq!(offsets.len(), config.legacy_offsets());
        let (layout, placement) =
            (AnyLayout::new(fingerprint_bits, bucket_slots), Mirrored::new(buckets));
        if let Some(count) = config.generations {
            let ages = Generations::new(config, count)?;
            return Ok(match (fingerprint_bits, bucket_slots) {
                _ if config.overlaps() => Self::ExpiringCompact(Table::new(
                    buckets,
                    Overlapping::new(fingerprint_bits),
                    placement,
                    ages,
                )?),
                (16, 4) if config.grows() => Self::Window16(Window::new(config, Fixed, ages)?),
                _ if config.grows() => Self::Window(Window::new(config, layout, ages)?),
                (16, 4) => Self::Expiring16(Table::new(buckets, Fixed, placement, ages)?),
                _ => Self::Expiring(Table::new(buckets, layout, placement, ages)?),
            });
        }
        Ok(match (fingerprint_bits, bucket_slots) {
            _ if config.grows() => Self::Growing(Chain::new(config, ())?),
            (14, _) if config.overlaps() => {
                Self::Compact15(Table::new(buckets, Overlapping(Fixed), placement, ())?)
            }
            _ if config.overlaps() => Self::Compact(Table::new(
                buckets,
                Overlapping::new(fingerprint_bits),
                placement,
                (),
            )?),
            _ if config.legacy.is_some() => {
                Self::Legacy(Table::new(buckets, layout, Xored::new(config, offsets), ())?)
            }
            (8, 4) => Self::Bits8(Table::new(buckets, Fixed, placement, ())?),
            (12, 4) => Self::Bits12(Table::new(buckets, Fixed, placement, ())?),
            (16, 4) => Self::Bits16(Table::new(buckets, Fixed, placement, ())?),
            (32, 4) => Self::Bits32(Table::new(buckets, Fixed, placement, ())?),
            _ => Self::Any(Table::new(buckets, layout, placement, ())?),
        })
    }

    pub(crate) fn generations(&self) -> Option<&Generations> {
        match self {
            Self::Expiring16(Table { ages, .. }) | Self::Expiring(Table { ages, .. }) => Some(ages),
            Self::ExpiringCompact(table) => Some(&table.ages),
            _ => Some(&self.window_chain()?.first().table.ages),
        }
    }

    /// The tables of a window that may grow.
    #[inline(always)]
    pub(crate) fn window_chain(&self) -> Option<&Chain<Generations>> {
        match self {
            Self::Window16(window) => Some(window),
            Self::Window(window) => Some(window),
            _ => None,
        }
    }

    /// What [`Self::new`] was given.
    pub(crate) fn offsets(&self) -> &[u32] {
        match self {
            Self::Legacy(table) => &table.placement.offsets,
            _ => &[],
        }
    }
}

/// Evaluates the first arm for whichever single table the filter has, or the second
/// for its chain. With one arm, evaluates that for either.
macro_rules! dispatch {
    ($filter:expr, $store:ident => $body:expr) => {
        dispatch!($filter, $store => $body, $store => $body)
    };
    ($filter:expr, $table:ident => $fixed:expr, $chain:pat => $growing:expr) => {
        match &$filter.storage {
            $crate::filter::storage::Storage::Bits8($table) => $fixed,
            $crate::filter::storage::Storage::Bits12($table) => $fixed,
            $crate::filter::storage::Storage::Bits16($table) => $fixed,
            $crate::filter::storage::Storage::Bits32($table) => $fixed,
            $crate::filter::storage::Storage::Any($table) => $fixed,
            $crate::filter::storage::Storage::Legacy($table) => $fixed,
            $crate::filter::storage::Storage::Expiring16($table) => $fixed,
            $crate::filter::storage::Storage::Expiring($table) => $fixed,
            $crate::filter::storage::Storage::Compact15($table) => $fixed,
            $crate::filter::storage::Storage::Compact($table) => $fixed,
            $crate::filter::storage::Storage::ExpiringCompact($table) => $fixed,
            $crate::filter::storage::Storage::Growing($chain) => $growing,
            $crate::filter::storage::Storage::Window16($chain) => $growing,
            $crate::filter::storage::Storage::Window($chain) => $growing,
        }
    };
}
pub(crate) use dispatch;

//! Which kind of [`Store`](crate::store::Store) a filter has, and how code is specialised for each.

use crate::memory::OutOfMemory;
use crate::plan::Config;
use crate::store::chain::Chain;
use crate::store::expiring::Generations;
use crate::store::growing::Growing;
use crate::store::legacy::Xored;
use crate::table::Table;
use crate::table::layout::{AnyLayout, Fixed, Overlapping, Wide};
use crate::table::placement::Mirrored;

/// The storage, with the common shapes compiled apart. A window is a growing filter with ages.
#[repr(u8)]
pub(crate) enum Storage {
    Bits8(Table<Fixed<8, 4>, Mirrored>),
    Bits12(Table<Fixed<12, 4>, Mirrored>),
    Bits16(Table<Fixed<16, 4>, Mirrored>),
    Bits32(Table<Fixed<32, 4>, Mirrored>),
    Wide(Table<Wide, Mirrored>),
    Any(Table<AnyLayout, Mirrored>),
    Legacy(Table<AnyLayout, Xored>),
    Expiring16(Table<Fixed<16, 4>, Mirrored, Generations>),
    ExpiringWide(Table<Wide, Mirrored, Generations>),
    Expiring(Table<AnyLayout, Mirrored, Generations>),
    Compact15(Table<Overlapping<Fixed<15, 2>>, Mirrored>),
    Compact(Table<Overlapping, Mirrored>),
    ExpiringCompact(Table<Overlapping, Mirrored, Generations>),
    Growing16(Growing<Fixed<16, 4>>),
    GrowingWide(Growing<Wide>),
    Growing(Growing<AnyLayout>),
    Window16(Growing<Fixed<16, 4>, Generations>),
    WindowWide(Growing<Wide, Generations>),
    Window(Growing<AnyLayout, Generations>),
}

impl Storage {
    pub(crate) fn new(config: &Config, offsets: &[u32]) -> Result<Self, OutOfMemory> {
        assert_eq!(offsets.len(), config.legacy_offsets());
        let Config { buckets, fingerprint_bits: bits, bucket_slots: slots, .. } = *config;
        let (any, wide) = (AnyLayout::new(bits, slots), Wide::new(bits, slots));
        let ages = config.generations.map(|count| Generations::new(config, count)).transpose()?;
        let mirrored = Mirrored::new(buckets);
        macro_rules! table {
            ($layout:expr, $ages:expr) => {
                Table::new(buckets, $layout, mirrored, $ages)?
            };
        }
        Ok(match (config.grows(), ages, (bits, slots), wide) {
            (true, None, (16, 4), _) => Self::Growing16(Growing::new(config, Fixed, ())?),
            (true, None, _, Some(wide)) => Self::GrowingWide(Growing::new(config, wide, ())?),
            (true, None, ..) => Self::Growing(Growing::new(config, any, ())?),
            (true, Some(ages), (16, 4), _) => Self::Window16(Growing::new(config, Fixed, ages)?),
            (true, Some(ages), _, Some(wide)) => {
                Self::WindowWide(Growing::new(config, wide, ages)?)
            }
            (true, Some(ages), ..) => Self::Window(Growing::new(config, any, ages)?),
            (_, Some(ages), ..) if config.overlaps() => {
                Self::ExpiringCompact(table!(Overlapping::new(bits), ages))
            }
            (_, Some(ages), (16, 4), _) => Self::Expiring16(table!(Fixed, ages)),
            (_, Some(ages), _, Some(wide)) => Self::ExpiringWide(table!(wide, ages)),
            (_, Some(ages), ..) => Self::Expiring(table!(any, ages)),
            (.., (14, _), _) if config.overlaps() => {
                Self::Compact15(table!(Overlapping(Fixed), ()))
            }
            _ if config.overlaps() => Self::Compact(table!(Overlapping::new(bits), ())),
            _ if config.legacy.is_some() => {
                Self::Legacy(Table::new(buckets, any, Xored::new(config, offsets), ())?)
            }
            (.., (8, 4), _) => Self::Bits8(table!(Fixed, ())),
            (.., (12, 4), _) => Self::Bits12(table!(Fixed, ())),
            (.., (16, 4), _) => Self::Bits16(table!(Fixed, ())),
            (.., (32, 4), _) => Self::Bits32(table!(Fixed, ())),
            (.., Some(wide)) => Self::Wide(table!(wide, ())),
            _ => Self::Any(table!(any, ())),
        })
    }

    pub(crate) fn generations(&self) -> Option<&Generations> {
        match self {
            Self::Expiring16(Table { ages, .. })
            | Self::ExpiringWide(Table { ages, .. })
            | Self::Expiring(Table { ages, .. })
            | Self::ExpiringCompact(Table { ages, .. }) => Some(ages),
            _ => Some(&self.window()?.first().table.ages),
        }
    }

    /// The tables of a window that may grow.
    pub(crate) fn window(&self) -> Option<&Chain<Generations>> {
        match self {
            Self::Window16(window) => Some(window),
            Self::WindowWide(window) => Some(window),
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
            $crate::filter::storage::Storage::Wide($table) => $fixed,
            $crate::filter::storage::Storage::Any($table) => $fixed,
            $crate::filter::storage::Storage::Legacy($table) => $fixed,
            $crate::filter::storage::Storage::Expiring16($table) => $fixed,
            $crate::filter::storage::Storage::ExpiringWide($table) => $fixed,
            $crate::filter::storage::Storage::Expiring($table) => $fixed,
            $crate::filter::storage::Storage::Compact15($table) => $fixed,
            $crate::filter::storage::Storage::Compact($table) => $fixed,
            $crate::filter::storage::Storage::ExpiringCompact($table) => $fixed,
            $crate::filter::storage::Storage::Growing16($chain) => $growing,
            $crate::filter::storage::Storage::GrowingWide($chain) => $growing,
            $crate::filter::storage::Storage::Growing($chain) => $growing,
            $crate::filter::storage::Storage::Window16($chain) => $growing,
            $crate::filter::storage::Storage::WindowWide($chain) => $growing,
            $crate::filter::storage::Storage::Window($chain) => $growing,
        }
    };
}
pub(crate) use dispatch;

/// As [`dispatch`] with one arm, but a filter that has grown gives its chain, whose keys suit all tables.
macro_rules! dispatch_by_tables {
    ($filter:expr, $store:ident => $body:expr) => {
        dispatch!($filter, $store => $body, growing => match growing.has_grown() {
            false => { let $store = growing; $body }
            true => { let $store = &**growing; $body }
        })
    };
}
pub(crate) use dispatch_by_tables;

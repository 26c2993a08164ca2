//! What a caller asks for ([`Options`]), and the filter that comes of it ([`Config`]).

mod compact;
mod legacy;
pub(crate) mod sizing;

pub use legacy::{Legacy, LegacyVersion};
use sizing::Shape;

/// More slots than any machine has memory for, and few enough that no size overflows.
const MAX_SLOTS: u64 = 1 << 48;
/// A later table takes `2 * level + 1` further bits of one mixed word.
const MAX_TABLES: usize = 32;

/// How to choose the width of the fingerprints.
#[derive(Clone, Copy, Debug)]
pub enum Width {
    /// This many bits: 4, 8 to 32, or 64.
    Bits(u32),
    /// The narrowest, from 8 bits, that has at most this false-positive rate when full.
    ForRate(f64),
}

/// What a caller asks for. The fields are those of [`Config`].
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Options {
    pub capacity: u64,
    pub width: Width,
    pub bucket_slots: u32,
    pub max_evictions: u64,
    pub seed: u64,
    pub custom_hash: bool,
    pub unique: bool,
    pub compact: bool,
    pub generations: Option<u32>,
    pub grow_to: Option<u64>,
    pub legacy: Option<Legacy>,
}

impl Options {
    /// The defaults, for `capacity` elements.
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            width: Width::Bits(16),
            bucket_slots: 4,
            max_evictions: 500,
            seed: 0,
            custom_hash: false,
            unique: false,
            compact: false,
            generations: None,
            grow_to: None,
            legacy: None,
        }
    }
}

/// Why there is no filter for some [`Options`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum ConfigError {
    #[error("an option is out of range, or two do not go together")]
    Invalid,
    #[error("the table would be too large")]
    TooLarge,
    #[error("no fingerprint width has so low a false-positive rate")]
    RateOutOfReach,
}

/// All that is fixed about a filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    /// The elements that the first table was sized for.
    pub capacity: u64,
    /// The buckets of the first table.
    pub buckets: u64,
    /// The width of the first table's fingerprints.
    pub fingerprint_bits: u32,
    /// The slots in a bucket.
    pub bucket_slots: u32,
    /// How many full buckets one add may open in search of room.
    pub max_evictions: u64,
    /// The seed of the caller's hash. The filter only records it.
    pub seed: u64,
    /// Whether the caller's hash is not the built-in one. The filter only records it.
    pub custom_hash: bool,
    /// Whether an add of an element that is there stores nothing.
    pub unique: bool,
    /// Whether it is the smallest for its rate. Its buckets then overlap, if they have two slots.
    pub compact: bool,
    /// For a filter whose elements expire, the rotations that it takes: 2, 4, 8 or 16.
    pub generations: Option<u32>,
    /// For a growing filter, the most elements that it takes.
    pub grow_to: Option<u64>,
    /// For a filter that places elements as the Hex package does.
    pub legacy: Option<Legacy>,
}

impl Config {
    /// Sizes a filter. Allocates nothing.
    pub fn plan(options: &Options) -> Result<Self, ConfigError> {
        if options.compact { Self::plan_compact(options) } else { Self::plan_plain(options) }
    }

    /// Overlapping buckets, unless plain ones are smaller, as they are at the highest rates.
    fn plan_compact(options: &Options) -> Result<Self, ConfigError> {
        if options.bucket_slots != 4 {
            return Err(ConfigError::Invalid);
        }
        let widest = Self::with_width(options, 64)?;
        let plain = Self::plan_plain(options);
        let rate = match options.width {
            Width::Bits(_) => plain?.rate_when_full(),
            Width::ForRate(rate) => rate,
        };
        let overlapping = compact::smallest(widest.capacity, rate)
            .filter(|_| options.max_evictions >= compact::LEAST_EVICTIONS)
            .filter(|shape| plain.ok().is_none_or(|plain| shape.bits() < plain.table(0).bits()));
        let Some(Shape { buckets, fingerprint_bits, bucket_slots, .. }) = overlapping else {
            return plain;
        };
        let config = Self { buckets, fingerprint_bits, bucket_slots, ..widest };
        config.check().map(|()| config)
    }

    fn plan_plain(options: &Options) -> Result<Self, ConfigError> {
        let rate = match options.width {
            Width::Bits(bits) => return Self::with_width(options, bits),
            Width::ForRate(rate) => rate,
        };
        let growth = if options.grow_to.is_some() { sizing::GROWTH_ERROR } else { 1.0 };
        for bits in (8..=32).chain([64]) {
            let config = Self::with_width(options, bits)?;
            if config.error_rate_of(1) * growth <= rate {
                return Ok(config);
            }
        }
        Err(ConfigError::RateOutOfReach)
    }

    fn with_width(options: &Options, fingerprint_bits: u32) -> Result<Self, ConfigError> {
        let Options {
            capacity,
            bucket_slots,
            max_evictions,
            seed,
            custom_hash,
            unique,
            compact,
            generations,
            grow_to,
            legacy,
            ..
        } = *options;
        let mut config = Self {
            capacity,
            buckets: 0,
            fingerprint_bits,
            bucket_slots,
            max_evictions,
            seed,
            custom_hash,
            unique,
            compact,
            generations,
            grow_to,
            legacy,
        };
        config.check_options()?;

        let whole_buckets = capacity.div_ceil(bucket_slots.into());
        config.buckets = match (legacy, max_evictions) {
            (Some(_), _) => whole_buckets.next_power_of_two(),
            (None, 0) => whole_buckets,
            (None, _) => sizing::buckets(capacity, fingerprint_bits, bucket_slots, max_evictions),
        };
        if legacy.is_some() || max_evictions == 0 {
            config.capacity = config.table(0).slots();
        }
        config.check()?;
        Ok(config)
    }

    fn check_options(&self) -> Result<(), ConfigError> {
        let is_valid = self.capacity > 0
            && match self.overlaps() {
                true => compact::WIDTHS.contains(&self.fingerprint_bits),
                false => matches!(self.fingerprint_bits, 4 | 8..=32 | 64),
            }
            && !(self.compact && (self.grows() || self.legacy.is_some()))
            && (1..=255).contains(&self.bucket_slots)
            && self.grow_to.is_none_or(|limit| limit >= self.capacity && self.max_evictions > 0)
            && self
                .generations
                .is_none_or(|count| matches!(count, 2 | 4 | 8 | 16) && self.legacy.is_none())
            && (self.legacy.is_none() || (self.seed == 0 && !self.grows()));
        match is_valid {
            false => Err(ConfigError::Invalid),
            true if self.capacity > MAX_SLOTS => Err(ConfigError::TooLarge),
            true => Ok(()),
        }
    }

    /// Checks all that the rest of the crate assumes.
    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        self.check_options()?;
        let slots = self.table(0).slots();
        let is_legacy = self.legacy.is_some();
        if slots > MAX_SLOTS || (is_legacy && self.buckets > legacy::MAX_BUCKETS) {
            return Err(ConfigError::TooLarge);
        }
        if self.capacity > slots
            || (is_legacy && !legacy::supports(self.table(0)))
            || ((self.grows() || self.overlaps()) && self.buckets % 2 == 1)
            || self.buckets == 0
        {
            return Err(ConfigError::Invalid);
        }
        Ok(())
    }

    /// Whether the filter adds tables as it fills.
    pub fn grows(&self) -> bool {
        self.grow_to.is_some()
    }

    pub(crate) fn overlaps(&self) -> bool {
        self.compact && self.bucket_slots == 2
    }

    /// The rate that plans a compact filter like this one.
    pub fn rate_when_full(&self) -> f64 {
        compact::rate_when_full(self.table(0), self.capacity)
    }

    /// The growing filter that has this fixed one for its first table.
    pub fn growing(&self, limit: u64) -> Result<Self, ConfigError> {
        let config = Self { grow_to: Some(limit), ..*self };
        if self.grows() { Err(ConfigError::Invalid) } else { config.check().map(|()| config) }
    }

    /// The window that has the tables of this filter, which has no generations.
    pub fn expiring(&self, generations: u32) -> Result<Self, ConfigError> {
        let config = Self { generations: Some(generations), ..*self };
        self.generations.map_or(config.check().map(|()| config), |_| Err(ConfigError::Invalid))
    }

    /// The bytes of the first table, and of its tags.
    pub fn table_bytes(&self) -> u64 {
        self.array_bits(1).sum::<u64>() / 8
    }

    /// The bits of a slot's generation: a power of two, so that none straddles two words.
    pub(crate) fn tag_bits(&self) -> u32 {
        self.generations.map_or(0, |count| count.ilog2().next_power_of_two())
    }

    /// A table has an array of slots, and with generations one of tags.
    pub(crate) fn arrays_per_table(&self) -> usize {
        1 + usize::from(self.generations.is_some())
    }

    /// The bits of each array of so many tables.
    pub(crate) fn array_bits(&self, tables: usize) -> impl Iterator<Item = u64> {
        (0..tables).map(|level| self.table(level)).flat_map(|table| {
            let tags = table.slots() * u64::from(self.tag_bits());
            [table.bits(), tags].into_iter().take(self.arrays_per_table())
        })
    }

    /// How many offsets a filter has: one for each fingerprint if it is a legacy one.
    pub fn legacy_offsets(&self) -> usize {
        self.legacy.map_or(0, |_| (1 << self.fingerprint_bits) - 1)
    }

    /// Whether one filter's tables would fit the other.
    pub fn same_shape(&self, other: &Self) -> bool {
        self.table(0) == other.table(0)
            && (self.grow_to, self.generations, self.compact)
                == (other.grow_to, other.generations, other.compact)
            && (!self.grows() || self.capacity == other.capacity)
    }

    pub(crate) fn table(&self, level: usize) -> Shape {
        Shape {
            buckets: self.buckets << level,
            fingerprint_bits: (self.fingerprint_bits + sizing::extra_bits(level as u32)).min(64),
            bucket_slots: self.bucket_slots,
            overlaps: self.overlaps(),
        }
    }

    /// The elements that a growing filter puts into one table.
    ///
    /// At the first table's load, the error rates sum to under 1.5 times its own. A small
    /// first table is mostly slack, so from the level where full tables can add no more
    /// than another eighth between them, they are filled.
    pub(crate) fn capacity_at(&self, level: usize) -> u64 {
        let at_first_load = self.capacity << level;
        match at_first_load / 8 >= self.table(0).slots() {
            true => sizing::room(self.table(level).slots(), self.table(0), self.max_evictions)
                .max(at_first_load),
            false => at_first_load,
        }
    }

    /// How many tables the filter may have.
    pub(crate) fn most_tables(&self) -> usize {
        let can_have = |&level: &usize| self.grows() && self.table(level).slots() <= MAX_SLOTS;
        1 + (1..MAX_TABLES).take_while(can_have).count()
    }

    /// Whether a version 1 snapshot can hold the filter with so many tables. There, growth ends when
    /// fingerprints outgrow a word, or whole hashes collide as often as they do.
    pub(crate) fn suits_version_1(&self, tables: usize) -> bool {
        !self.unique
            && self.generations.is_none()
            && (2..=tables).all(|tables| {
                self.fingerprint_bits < 64
                    && self.error_rate_of(tables) < self.error_rate_of(1) * sizing::GROWTH_ERROR
            })
    }

    /// The false-positive rate with `tables` tables, each at the first one's load.
    fn error_rate_of(&self, tables: usize) -> f64 {
        sizing::error_rate((0..tables).map(|level| (self.table(level), self.capacity << level)))
    }

    /// How many stripes suit the filter, at the most that it may grow to. They are numbered
    /// by bits that an element's fingerprints share in all tables.
    pub(crate) fn stripes(&self) -> u64 {
        let buckets = self.buckets.max(self.grow_to.unwrap_or(0) / u64::from(self.bucket_slots));
        let buckets = if self.overlaps() { self.capacity / 4 } else { buckets };
        (buckets / 32).min(1 << self.fingerprint_bits.min(32))
    }
}

//! The start of a snapshot. Version 2 has the fields of version 1, and more. Version 3 has
//! those of version 2, and allows more values.

use xxhash_rust::xxh3::xxh3_64;

use super::Error;
use crate::clock::Date;
use crate::plan::{Config, Legacy, LegacyVersion};

/// The length of the header in each version, from 1.
pub(super) const LENS: [usize; 3] = [72, 96, 96];
const MAGIC: [u8; 8] = *b"\x89CUCKOO\n";

/// Table layouts. All are packed slots; they differ in placement.
const MIRRORED: u8 = 1;
const LEGACY_1_0: u8 = 2;
const LEGACY_0_3: u8 = 3;
const OVERLAPPING: u8 = 4;

/// Hashing flags.
const CUSTOM_HASH: u8 = 1;
const UTF8_ATOMS: u8 = 2;

/// Flags of version 2.
const UNIQUE: u8 = 1;
/// And of version 3.
const COMPACT: u8 = 2;

#[derive(Clone, Copy)]
pub(super) struct Header {
    pub(super) config: Config,
    pub(super) tables: usize,
    pub(super) size: u64,
    /// The tag of the newest generation.
    pub(super) newest: u64,
    pub(super) date: Option<Date>,
}

impl Header {
    /// The earliest that can hold the filter, so that earlier releases read all they can.
    fn version(&self) -> u16 {
        match () {
            () if self.config.compact => 3,
            () if self.config.grows() && self.config.generations.is_some() => 3,
            () if self.config.suits_version_1(self.tables) => 1,
            () => 2,
        }
    }

    /// The length of the whole snapshot.
    pub(super) fn snapshot_len(&self) -> u64 {
        let words: u64 = self.config.array_bits(self.tables).map(|bits| bits.div_ceil(64)).sum();
        LENS[usize::from(self.version()) - 1] as u64
            + self.config.legacy_offsets() as u64 * 4
            + words * 8
            + 8
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let config = &self.config;
        let layout = match config.legacy.map(|legacy| legacy.version) {
            None if config.overlaps() => OVERLAPPING,
            None => MIRRORED,
            Some(LegacyVersion::V1_0) => LEGACY_1_0,
            Some(LegacyVersion::V0_3) => LEGACY_0_3,
        };
        let utf8_atoms = config.legacy.is_some_and(|legacy| legacy.utf8_atoms);
        let hashing =
            u8::from(config.custom_hash) * CUSTOM_HASH + u8::from(utf8_atoms) * UTF8_ATOMS;
        let grow_to = config.grow_to.unwrap_or(0);

        let mut bytes = MAGIC.to_vec();
        bytes.extend(self.version().to_le_bytes());
        bytes.extend([
            layout,
            hashing,
            config.fingerprint_bits as u8,
            config.bucket_slots as u8,
            self.tables as u8,
            u8::from(config.unique) * UNIQUE + u8::from(config.compact) * COMPACT,
        ]);
        for word in
            [config.buckets, config.capacity, config.seed, config.max_evictions, grow_to, self.size]
        {
            bytes.extend(word.to_le_bytes());
        }
        if self.version() >= 2 {
            bytes.extend([
                config.generations.unwrap_or(0) as u8,
                self.newest as u8,
                0,
                0,
                0,
                0,
                0,
                0,
            ]);
            let date = self.date.map_or([0; 2], |date| [date.time, date.age]);
            bytes.extend(date.map(u64::to_le_bytes).as_flattened());
        }
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }

    /// The length of the header, given a snapshot's first bytes, which may be too few.
    pub(super) fn len_of(bytes: &[u8]) -> Result<usize, Error> {
        if bytes.is_empty() || !MAGIC.starts_with(&bytes[..bytes.len().min(MAGIC.len())]) {
            return Err(Error::NotASnapshot);
        }
        // The version comes first: a later one may lay out all that follows differently.
        let version = u16::from_le_bytes(
            *bytes.get(8..).and_then(<[u8]>::first_chunk).ok_or(Error::WrongLength)?,
        );
        let index = usize::from(version).checked_sub(1).ok_or(Error::Corrupt)?;
        LENS.get(index).copied().ok_or(Error::UnsupportedVersion(version))
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let bytes = bytes.get(..Self::len_of(bytes)?).ok_or(Error::WrongLength)?;
        let header = Self::from_fields(bytes);
        // A wrong checksum, unknown layouts and flags, and reserved bytes would not survive encoding.
        if header.is_sound() && header.encode() == bytes { Ok(header) } else { Err(Error::Corrupt) }
    }

    pub(super) fn is_sound(&self) -> bool {
        self.config.check().is_ok()
            && (1..=self.config.most_tables()).contains(&self.tables)
            && self.newest < self.config.generations.unwrap_or(1).into()
            && (self.date.is_none() || self.config.generations.is_some())
    }

    fn from_fields(bytes: &[u8]) -> Self {
        let (words, _) = bytes.as_chunks::<8>();
        let [_, _, layout, hashing, fingerprint_bits, bucket_slots, tables, flags] = words[1];
        let [buckets, capacity, seed, max_evictions, grow_to, size] =
            std::array::from_fn(|index| u64::from_le_bytes(words[2 + index]));
        let [[generations, newest, ..], time, age] =
            *words[8..].first_chunk().unwrap_or(&[[0; 8]; 3]);
        let [time, age] = [time, age].map(u64::from_le_bytes);
        let version = match layout {
            LEGACY_1_0 => Some(LegacyVersion::V1_0),
            LEGACY_0_3 => Some(LegacyVersion::V0_3),
            _ => None,
        };
        let config = Config {
            capacity,
            buckets,
            fingerprint_bits: fingerprint_bits.into(),
            bucket_slots: bucket_slots.into(),
            max_evictions,
            seed,
            custom_hash: hashing & CUSTOM_HASH != 0,
            unique: flags & UNIQUE != 0,
            compact: flags & COMPACT != 0,
            generations: (generations != 0).then_some(generations.into()),
            grow_to: (grow_to != 0).then_some(grow_to),
            legacy: version
                .map(|version| Legacy { version, utf8_atoms: hashing & UTF8_ATOMS != 0 }),
        };
        Self {
            config,
            tables: tables.into(),
            size,
            newest: newest.into(),
            date: (time != 0).then_some(Date { time, age }),
        }
    }
}

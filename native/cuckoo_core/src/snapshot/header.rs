//! The first 72 bytes of a snapshot.

use xxhash_rust::xxh3::xxh3_64;

use super::Error;
use crate::plan::{Config, Legacy, LegacyVersion};

pub(super) const LEN: usize = 72;
const CHECKED_LEN: usize = LEN - 8;
const MAGIC: [u8; 8] = *b"\x89CUCKOO\n";
const VERSION: u16 = 1;

/// Table layouts. All are packed slots; they differ in placement.
const MIRRORED: u8 = 1;
const LEGACY_1_0: u8 = 2;
const LEGACY_0_3: u8 = 3;

/// Hashing flags.
const CUSTOM_HASH: u8 = 1;
const UTF8_ATOMS: u8 = 2;

pub(super) struct Header {
    pub(super) config: Config,
    pub(super) tables: usize,
    pub(super) size: u64,
}

impl Header {
    /// The length of the whole snapshot.
    pub(super) fn snapshot_len(&self) -> u64 {
        let words: u64 = (0..self.tables).map(|level| self.config.table(level).words()).sum();
        LEN as u64 + self.config.legacy_offsets() as u64 * 4 + words * 8 + 8
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let config = &self.config;
        let layout = match config.legacy.map(|legacy| legacy.version) {
            None => MIRRORED,
            Some(LegacyVersion::V1_0) => LEGACY_1_0,
            Some(LegacyVersion::V0_3) => LEGACY_0_3,
        };
        let utf8_atoms = config.legacy.is_some_and(|legacy| legacy.utf8_atoms);
        let hashing =
            u8::from(config.custom_hash) * CUSTOM_HASH + u8::from(utf8_atoms) * UTF8_ATOMS;
        let grow_to = config.grow_to.unwrap_or(0);

        let mut bytes = MAGIC.to_vec();
        bytes.extend(VERSION.to_le_bytes());
        bytes.extend([
            layout,
            hashing,
            config.fingerprint_bits as u8,
            config.bucket_slots as u8,
            self.tables as u8,
            0,
        ]);
        for word in
            [config.buckets, config.capacity, config.seed, config.max_evictions, grow_to, self.size]
        {
            bytes.extend(word.to_le_bytes());
        }
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }

    /// Reads the header from a snapshot's first bytes, which may be too few.
    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Error> {
        if bytes.is_empty() || !MAGIC.starts_with(&bytes[..bytes.len().min(MAGIC.len())]) {
            return Err(Error::NotASnapshot);
        }
        // The version comes first: a later one may lay out all that follows differently.
        let version = u16::from_le_bytes(
            *bytes.get(8..).and_then(<[u8]>::first_chunk).ok_or(Error::WrongLength)?,
        );
        match version {
            VERSION => {}
            0 => return Err(Error::Corrupt),
            later => return Err(Error::UnsupportedVersion(later)),
        }
        let bytes: &[u8; LEN] = bytes.first_chunk().ok_or(Error::WrongLength)?;
        let header = Self::from_fields(bytes);
        let is_sound = xxh3_64(&bytes[..CHECKED_LEN]).to_le_bytes() == bytes[CHECKED_LEN..]
            && header.config.check().is_ok()
            && (1..=header.config.most_tables()).contains(&header.tables)
            // Unknown layouts, unknown flags and the reserved byte would not survive this.
            && header.encode() == bytes;
        if is_sound { Ok(header) } else { Err(Error::Corrupt) }
    }

    fn from_fields(bytes: &[u8; LEN]) -> Self {
        let (words, _) = bytes.as_chunks::<8>();
        let [_, _, layout, hashing, fingerprint_bits, bucket_slots, tables, _] = words[1];
        let [buckets, capacity, seed, max_evictions, grow_to, size] =
            std::array::from_fn(|index| u64::from_le_bytes(words[2 + index]));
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
            grow_to: (grow_to != 0).then_some(grow_to),
            legacy: version
                .map(|version| Legacy { version, utf8_atoms: hashing & UTF8_ATOMS != 0 }),
        };
        Self { config, tables: tables.into(), size }
    }
}

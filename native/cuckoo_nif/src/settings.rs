//! A filter's options and configuration, as the map that the Erlang side uses for both.

use cuckoo_core::{Config, Legacy, LegacyVersion, Options, Width};
use rustler::{Atom, Encoder, Env, NifMap, Term};

use crate::atoms;
use crate::stop::Stop;

/// See `cuckoo_filter_nif:settings()`. Sent with what the caller asked for, and returned
/// with what the filter has.
#[derive(NifMap)]
pub(crate) struct Settings<'a> {
    capacity: u64,
    /// Bits, or when sent, a false-positive rate.
    fingerprint_size: Term<'a>,
    bucket_size: u32,
    max_evictions: u64,
    /// When sent, may be `random`.
    seed: Term<'a>,
    custom_hash: bool,
    unique: bool,
    compact: bool,
    /// 0 for none.
    generations: u32,
    /// 0 for a fixed filter.
    grow_to: u64,
    legacy: Atom,
    utf8_atoms: bool,
    /// Ignored when sent.
    buckets: u64,
    /// Likewise.
    rate_when_full: f64,
}

impl<'a> Settings<'a> {
    pub(crate) fn plan(&self) -> Result<Config, Stop> {
        let width = self.fingerprint_size.decode().map(Width::Bits);
        let seed =
            if atoms::random() == self.seed { rand::random() } else { self.seed.decode()? };
        let version = legacy_versions().into_iter().find(|&(atom, _)| atom == self.legacy);
        let options = Options {
            capacity: self.capacity,
            width: width.or_else(|_| self.fingerprint_size.decode().map(Width::ForRate))?,
            bucket_slots: self.bucket_size,
            max_evictions: self.max_evictions,
            seed,
            custom_hash: self.custom_hash,
            unique: self.unique,
            compact: self.compact,
            generations: (self.generations > 0).then_some(self.generations),
            grow_to: (self.grow_to > 0).then_some(self.grow_to),
            legacy: version.map(|(_, version)| Legacy { version, utf8_atoms: self.utf8_atoms }),
        };
        Ok(Config::plan(&options)?)
    }

    pub(crate) fn of(env: Env<'a>, config: &Config) -> Self {
        let version = config.legacy.map(|legacy| legacy.version);
        let legacy = legacy_versions().into_iter().find(|&(_, known)| Some(known) == version);
        Self {
            capacity: config.capacity,
            fingerprint_size: config.fingerprint_bits.encode(env),
            bucket_size: config.bucket_slots,
            max_evictions: config.max_evictions,
            seed: config.seed.encode(env),
            custom_hash: config.custom_hash,
            unique: config.unique,
            compact: config.compact,
            generations: config.generations.unwrap_or(0),
            grow_to: config.grow_to.unwrap_or(0),
            legacy: legacy.map_or(atoms::undefined(), |(atom, _)| atom),
            utf8_atoms: config.legacy.is_some_and(|legacy| legacy.utf8_atoms),
            buckets: config.buckets,
            rate_when_full: config.rate_when_full(),
        }
    }
}

fn legacy_versions() -> [(Atom, LegacyVersion); 2] {
    [(atoms::v1_0(), LegacyVersion::V1_0), (atoms::v0_3(), LegacyVersion::V0_3)]
}

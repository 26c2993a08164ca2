//! Making a filter, describing it, and work on the whole of one.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use cuckoo_core::{Budget, Config, Filter, Legacy, LegacyVersion, MergeError, Options, Width};
use rustler::{Atom, Binary, Encoder, Env, Error, NifMap, NifResult, Term};

use crate::fault::{Fault, Handle};
use crate::schedule::{charge, in_timeslice};
use crate::{atoms, vm};

/// See `cuckoo_filter_nif:settings()`. Sent with what the caller asked for, and returned
/// with what the filter has.
#[derive(NifMap)]
struct Settings<'a> {
    capacity: u64,
    /// Bits, or when sent, a false-positive rate.
    fingerprint_size: Term<'a>,
    bucket_size: u32,
    max_evictions: u64,
    /// When sent, may be `random`.
    seed: Term<'a>,
    custom_hash: bool,
    /// 0 for a fixed filter.
    grow_to: u64,
    legacy: Atom,
    utf8_atoms: bool,
    /// Ignored when sent.
    buckets: u64,
}

impl<'a> Settings<'a> {
    fn plan(&self) -> NifResult<Config> {
        let width = self.fingerprint_size.decode().map(Width::Bits);
        let seed = if atoms::random() == self.seed {
            RandomState::new().hash_one(0)
        } else {
            self.seed.decode()?
        };
        let version = legacy_versions().into_iter().find(|&(atom, _)| atom == self.legacy);
        let options = Options {
            capacity: self.capacity,
            width: width.or_else(|_| self.fingerprint_size.decode().map(Width::ForRate))?,
            bucket_slots: self.bucket_size,
            max_evictions: self.max_evictions,
            seed,
            custom_hash: self.custom_hash,
            grow_to: (self.grow_to > 0).then_some(self.grow_to),
            legacy: version.map(|(_, version)| Legacy { version, utf8_atoms: self.utf8_atoms }),
        };
        Ok(Config::plan(&options).map_err(Fault::from)?)
    }

    fn of(env: Env<'a>, config: &Config) -> Self {
        let version = config.legacy.map(|legacy| legacy.version);
        let legacy = legacy_versions().into_iter().find(|&(_, known)| Some(known) == version);
        Self {
            capacity: config.capacity,
            fingerprint_size: config.fingerprint_bits.encode(env),
            bucket_size: config.bucket_slots,
            max_evictions: config.max_evictions,
            seed: config.seed.encode(env),
            custom_hash: config.custom_hash,
            grow_to: config.grow_to.unwrap_or(0),
            legacy: legacy.map_or(atoms::undefined(), |(atom, _)| atom),
            utf8_atoms: config.legacy.is_some_and(|legacy| legacy.utf8_atoms),
            buckets: config.buckets,
        }
    }
}

fn legacy_versions() -> [(Atom, LegacyVersion); 2] {
    [(atoms::v1_0(), LegacyVersion::V1_0), (atoms::v0_3(), LegacyVersion::V0_3)]
}

/// The settings that a filter made with these would have.
#[rustler::nif]
fn plan<'a>(env: Env<'a>, settings: Settings<'a>) -> NifResult<Settings<'a>> {
    charge(env, 256);
    Ok(Settings::of(env, &settings.plan()?))
}

#[rustler::nif]
fn settings<'a>(env: Env<'a>, filter: Handle<'a>) -> Settings<'a> {
    Settings::of(env, filter.config())
}

/// A filter, or `heavy`. `offsets` has a legacy filter's, 32 bits each.
#[rustler::nif]
fn new<'a>(env: Env<'a>, settings: Settings<'a>, offsets: Binary<'a>) -> NifResult<Term<'a>> {
    in_timeslice(env, |budget| create(env, &settings, &offsets, budget))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn new_dirty<'a>(env: Env<'a>, settings: Settings<'a>, offsets: Binary<'a>) -> NifResult<Term<'a>> {
    create(env, &settings, &offsets, &Budget::unlimited())
}

fn create<'a>(
    env: Env<'a>,
    settings: &Settings,
    offsets: &[u8],
    budget: &Budget,
) -> NifResult<Term<'a>> {
    let config = settings.plan()?;
    if offsets.len() != config.legacy_offsets() * 4 {
        return Err(Error::BadArg);
    }
    if budget.spend_on_memory(config.table_bytes() + offsets.len() as u64).is_err() {
        return Ok(atoms::heavy().to_term(env));
    }
    let offsets: Vec<u32> = offsets.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
    Ok(vm::resource::wrap(env, Filter::with_offsets(config, &offsets).map_err(Fault::from)?))
}

/// Whether the process that has just made `filter` should collect its garbage. The VM
/// does not see a filter's memory, and would let dead ones pile up.
#[rustler::nif]
fn collection_due(filter: Handle) -> bool {
    const EVERY: u64 = 16 << 20;
    static LAST: AtomicU64 = AtomicU64::new(0);

    let now = cuckoo_core::bytes_ever_allocated();
    let is_due = |last| (now.saturating_sub(last) >= EVERY).then_some(now);
    LAST.fetch_update(Relaxed, Relaxed, is_due).is_ok() || filter.memory() as u64 >= EVERY
}

#[rustler::nif]
fn size(env: Env, filter: Handle) -> u64 {
    charge(env, 16);
    filter.size()
}

#[rustler::nif]
fn capacity(filter: Handle) -> u64 {
    filter.config().capacity
}

#[derive(NifMap)]
struct Usage {
    size: u64,
    slots: u64,
    tables: usize,
    memory: usize,
    false_positive_rate: f64,
}

#[rustler::nif]
fn usage(env: Env, filter: Handle) -> Usage {
    charge(env, 64);
    Usage {
        size: filter.size(),
        slots: filter.slots(),
        tables: filter.tables(),
        memory: filter.memory() + vm::resource::OVERHEAD,
        false_positive_rate: filter.false_positive_rate(),
    }
}

#[rustler::nif]
fn compatible(env: Env, a: Handle, b: Handle) -> bool {
    charge(env, a.config().legacy_offsets() as u64 / 16);
    a.is_compatible(&b)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn clear(filter: Handle) -> Atom {
    filter.clear();
    atoms::ok()
}

#[rustler::nif(schedule = "DirtyCpu")]
fn merge<'a>(env: Env<'a>, a: Handle<'a>, b: Handle<'a>) -> NifResult<Term<'a>> {
    match a.merge(&b) {
        Ok(merged) => Ok((atoms::ok(), vm::resource::wrap(env, merged)).encode(env)),
        Err(MergeError::Incompatible) => Ok(env.error_tuple(atoms::incompatible())),
        Err(MergeError::NotEnoughSpace) => Ok(env.error_tuple(atoms::not_enough_space())),
        Err(MergeError::Growing) => Err(Fault::Growing.into()),
        Err(MergeError::OutOfMemory(_)) => Err(Fault::OutOfMemory.into()),
    }
}

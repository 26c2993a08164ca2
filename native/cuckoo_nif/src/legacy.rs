//! The hash function that the Hex package gets from another NIF.

use rustler::{Binary, Env};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::schedule::charge;

/// The low 64 bits of XXH3 in either width, which legacy filters hash with.
#[rustler::nif]
fn xxh3(env: Env, bytes: Binary, wide: bool) -> u64 {
    charge(env, bytes.len() as u64 / 64);
    plain_xxh3(&bytes, wide)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn xxh3_dirty(bytes: Binary, wide: bool) -> u64 {
    plain_xxh3(&bytes, wide)
}

fn plain_xxh3(bytes: &[u8], wide: bool) -> u64 {
    if wide { xxh3_128(bytes) as u64 } else { xxh3_64(bytes) }
}

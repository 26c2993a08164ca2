//! The hash of an element. `docs/hashing.md` specifies it, and snapshots depend on it.

mod atoms;
mod encoding;
mod external;
mod opaque;
mod scratch;
mod walk;

use cuckoo_core::{Budget, Stall};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(crate) use opaque::Opaque;

use crate::stop::Stop;
use crate::vm::Term;

const BYTES_PER_UNIT: usize = 64;
/// The most work for one element: a unit for each term and for each 64 bytes, counting a
/// shared part each time it occurs. `cuckoo_filter_hash` allows its opaque parts as much.
const LIMIT: u64 = 100_000_000;

/// XORed into the seed, so that no binary hashes as the encoding of some other term does.
const INTEGER_DOMAIN: u64 = 0x9e37_79b9_7f4a_7c15;
const TERM_DOMAIN: u64 = 0xc2b2_ae3d_27d4_eb4f;

/// Without `opaque`, an element with a fun or a native record gives [`Stop::Opaque`].
#[inline(always)]
pub(crate) fn hash<'a>(
    term: Term<'a>,
    seed: u64,
    budget: &Budget,
    opaque: Option<&mut Opaque<'a>>,
) -> Result<u64, Stop> {
    if let Some(binary) = term.bytes() {
        // Apart from the rest, so that XXH3's short paths are inlined and no others.
        return match binary.len() {
            ..=32 => Ok(xxh3_64_with_seed(binary, seed)),
            _ => hash_long_binary(binary, seed, budget),
        };
    }
    match term.integer() {
        Some(integer) => Ok(xxh3_64_with_seed(&integer.to_le_bytes(), seed ^ INTEGER_DOMAIN)),
        None => walk::hash(term, seed ^ TERM_DOMAIN, budget, opaque),
    }
}

#[inline(never)]
fn hash_long_binary(bytes: &[u8], seed: u64, budget: &Budget) -> Result<u64, Stop> {
    spend_on_bytes(&Budget::new(LIMIT), bytes).and_then(|()| spend_on_bytes(budget, bytes))?;
    Ok(xxh3_64_with_seed(bytes, seed))
}

#[inline(always)]
pub(crate) fn spend_on_bytes(budget: &Budget, bytes: &[u8]) -> Result<(), Stall> {
    budget.spend((bytes.len() / BYTES_PER_UNIT) as u64)
}

//! The hash of an element. `docs/hashing.md` specifies it, and snapshots depend on it.

mod encoding;
mod external;
mod thorough;
mod walk;
mod writer;

use cuckoo_core::{Budget, OutOfMemory, Stall};
use rustler::Term;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(crate) use thorough::Thorough;

use crate::vm::terms;

const BYTES_PER_UNIT: usize = 64;

/// XORed into the seed, so that no binary hashes as the encoding of some other term does.
const INTEGER_DOMAIN: u64 = 0x9e37_79b9_7f4a_7c15;
const TERM_DOMAIN: u64 = 0xc2b2_ae3d_27d4_eb4f;

/// Why an element was not hashed.
#[derive(Clone, Copy)]
pub(crate) enum Unhashed {
    /// It is too large for the budget, or has a fun and the hashing is not thorough.
    Heavy,
    OutOfMemory,
}

impl From<Stall> for Unhashed {
    fn from(_: Stall) -> Self {
        Self::Heavy
    }
}

impl From<OutOfMemory> for Unhashed {
    fn from(_: OutOfMemory) -> Self {
        Self::OutOfMemory
    }
}

#[inline(always)]
pub(crate) fn hash<'a>(
    term: Term<'a>,
    seed: u64,
    budget: &Budget,
    thorough: Option<&mut Thorough<'a>>,
) -> Result<u64, Unhashed> {
    if let Some(binary) = terms::bytes(term) {
        // Apart from the rest, so that XXH3's short paths are inlined and no others.
        return match binary.len() {
            ..=32 => Ok(xxh3_64_with_seed(binary, seed)),
            _ => hash_long_binary(binary, seed, budget),
        };
    }
    match terms::integer(term) {
        Some(integer) => Ok(xxh3_64_with_seed(&integer.to_le_bytes(), seed ^ INTEGER_DOMAIN)),
        None => walk::hash(term, seed ^ TERM_DOMAIN, budget, thorough),
    }
}

#[inline(never)]
fn hash_long_binary(bytes: &[u8], seed: u64, budget: &Budget) -> Result<u64, Unhashed> {
    spend_on_bytes(budget, bytes)?;
    Ok(xxh3_64_with_seed(bytes, seed))
}

#[inline(always)]
fn spend_on_bytes(budget: &Budget, bytes: &[u8]) -> Result<(), Stall> {
    budget.spend((bytes.len() / BYTES_PER_UNIT) as u64)
}

//! Hashes on their own.

use cuckoo_core::Budget;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::element::{self, Opaque};
use crate::schedule::require_dirty;
use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::borrow;
use crate::vm::{Env, Term};

export!(hash / 4 on Normal, xxh3 / 3 on Normal);

/// See `cuckoo_filter_nif:hashed()`.
fn hash<'a>(
    env: Env<'a>,
    [filter, element, digests, is_large]: [Term<'a>; 4],
    budget: &Budget,
) -> Answer<'a> {
    require_dirty(is_large.decode()?, budget)?;
    let mut opaque = Opaque::new(digests);
    let hash = element::hash(element, borrow(filter)?.config().seed, budget, Some(&mut opaque))?;
    Ok(env.make((hash, opaque.funs, opaque.others, budget.spent())))
}

/// The low 64 bits of XXH3 in either width, which legacy filters hash with.
fn xxh3<'a>(
    env: Env<'a>,
    [bytes, is_wide, is_large]: [Term<'a>; 3],
    budget: &Budget,
) -> Answer<'a> {
    require_dirty(is_large.decode()?, budget)?;
    let bytes = bytes.bytes().ok_or(Stop::BadArgument)?;
    element::spend_on_bytes(budget, bytes)?;
    Ok(env.make(if is_wide.decode()? { xxh3_128(bytes) as u64 } else { xxh3_64(bytes) }))
}

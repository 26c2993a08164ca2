//! What the general route adds to hashing, and the lean calls do without.

use cuckoo_core::Budget;
use rustler::{OwnedEnv, Term};

use super::Unhashed;
use crate::vm::terms;

/// The budget units that a fun costs the Erlang side.
const FUN_COST: u64 = 32;
/// How much may gather in the scratch environment before it is cleared.
const SCRATCH_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(crate) struct Thorough<'a> {
    /// The funs in the element, each with a digest of its position. The NIF API cannot
    /// look into a fun, so the Erlang side hashes these and adds them to the result.
    pub(crate) funs: Vec<(u64, Term<'a>)>,
    scratch: Option<OwnedEnv>,
    in_scratch: usize,
}

impl<'a> Thorough<'a> {
    pub(super) fn note_fun(
        &mut self,
        position: u64,
        fun: Term<'a>,
        budget: &Budget,
    ) -> Result<(), Unhashed> {
        budget.spend(FUN_COST)?;
        self.funs.try_reserve(1).map_err(|_| Unhashed::OutOfMemory)?;
        self.funs.push((position, fun));
        Ok(())
    }

    /// Reads a binary in an environment that can be cleared. In the caller's, the copies
    /// of one shared binary that starts in mid-byte could add up to gigabytes.
    #[inline(never)]
    pub(super) fn with_bytes<T>(&mut self, term: Term, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
        if !term.is_binary() {
            return None;
        }
        let scratch = self.scratch.get_or_insert_with(OwnedEnv::new);
        let (len, result) = scratch
            .run(|env| terms::bytes(term.in_env(env)).map(|bytes| (bytes.len(), read(bytes))))?;
        self.in_scratch += len + 128;
        if self.in_scratch > SCRATCH_BYTES {
            scratch.clear();
            self.in_scratch = 0;
        }
        Some(result)
    }
}

//! What a table keeps beside its fingerprints, if they expire.

use crate::locking::Lock;
use crate::memory::{OutOfMemory, Words};

/// The age of each slot's fingerprint, by the slot's number. An age is read and written under
/// its fingerprint's lock. The defaults are those of `()`: all is new for ever.
pub(crate) trait Ages: Sized + 'static {
    const ARE_KEPT: bool = false;

    /// For a further table of the same filter.
    fn for_table_of(&self, slots: u64) -> Result<Self, OutOfMemory>;

    /// A second way to the same ages.
    fn share(&mut self) -> Self;

    /// The rotations that the fingerprint has lived through.
    fn age(&self, _slot: u64) -> u64 {
        0
    }

    fn set_age(&self, _slot: u64, _age: u64, _: &Lock) {}

    /// Whether a rotation is removing the fingerprints of this age now.
    fn is_doomed(&self, _age: u64) -> bool {
        false
    }

    /// A doomed fingerprint has been removed.
    fn note_expiry(&self) {}

    fn prefetch(&self, _slot: u64) {}

    fn words(&self) -> Option<&Words> {
        None
    }
}

impl Ages for () {
    fn for_table_of(&self, _slots: u64) -> Result<Self, OutOfMemory> {
        Ok(())
    }

    fn share(&mut self) -> Self {}
}

//! What a table keeps beside its fingerprints, if they expire.

use crate::locking::Lock;
use crate::memory::Words;

/// The age of each slot's fingerprint, by the slot's number. An age is read and written under
/// its fingerprint's lock. The defaults are those of `()`: all is new for ever.
pub(crate) trait Ages: 'static {
    const ARE_KEPT: bool = false;

    /// The rotations that the fingerprint has lived through.
    fn age(&self, _slot: u64) -> u64 {
        0
    }

    fn set_age(&self, _slot: u64, _age: u64, _: &Lock) {}

    /// Whether a rotation is removing the fingerprints of this age now.
    fn is_doomed(&self, _age: u64) -> bool {
        false
    }

    fn prefetch(&self, _slot: u64) {}

    fn words(&self) -> Option<&Words> {
        None
    }
}

impl Ages for () {}

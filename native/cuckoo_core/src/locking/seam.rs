//! Locks for the slots that straddle two words, which no one instruction can change.
//!
//! One is held for two atomic updates, and no lock of a stripe or another seam is taken
//! meanwhile. All filters share them, so that they cost none any memory.

use std::sync::PoisonError;

use crate::memory::sync::{Mutex, MutexGuard};

#[repr(align(64))]
struct Seam(Mutex<()>);

#[cfg(not(all(test, loom)))]
static SEAMS: [Seam; 128] = [const { Seam(Mutex::new(())) }; 128];
#[cfg(all(test, loom))]
loom::lazy_static! {
    static ref SEAMS: [Seam; 1] = [Seam(Mutex::new(()))];
}

/// Locks the seam after the word with this index.
pub(crate) fn lock_seam(index: usize) -> MutexGuard<'static, ()> {
    SEAMS[index % SEAMS.len()].0.lock().unwrap_or_else(PoisonError::into_inner)
}

//! The standard library's synchronisation, or loom's when the models run.

#[cfg(all(test, loom))]
use loom as source;
#[cfg(not(all(test, loom)))]
use std as source;

pub(crate) use source::sync::atomic::{AtomicU64, AtomicUsize};
pub(crate) use source::sync::{Mutex, MutexGuard, RwLock};
pub(crate) use source::{hint::spin_loop, thread::yield_now};

/// Whether this build runs inside the model checker, which has no clock and
/// explores every turn of a spin loop.
pub(crate) const MODELLED: bool = cfg!(all(test, loom));

//! Atomic words: their allocation, and the instructions that work on them.

mod cgroup;
pub(crate) mod cpu;
mod loan;
mod quads;
mod spare;
pub(crate) mod sync;
mod words;

pub(crate) use loan::Loan;
pub(crate) use quads::Quads;
pub use spare::{OutOfMemory, if_memory_allows};
pub use words::bytes_ever_allocated;
pub(crate) use words::{Words, overwrite};

//! A concurrent cuckoo filter over 64-bit hashes.
//!
//! ```
//! use cuckoo_core::{Budget, Config, Filter, Op, Options, Outcome};
//!
//! let filter = Filter::new(Config::plan(&Options::new(1000))?)?;
//! let hash = 0x9e37_79b9_7f4a_7c15;
//! assert_eq!(filter.apply(Op::Add, hash, &Budget::unlimited()), Ok(Outcome::Done));
//! assert!(filter.contains(hash));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # What concurrent callers may rely on
//!
//! - A lookup takes no lock, never waits, and finds every element that is in the
//!   filter for the whole of the call.
//! - A write is atomic. It never blocks: where it would have to wait, or to do more
//!   work than its [`Budget`] allows, it adds and removes nothing and returns a
//!   [`Stall`], and the caller decides where and when to try again.
//! - Snapshots, [`Filter::clear`] and [`Filter::merge`] do block, and keep writers
//!   out while they run.

#![warn(missing_docs)]

mod batch;
mod budget;
mod bulk;
mod chain;
mod config;
mod cpu;
mod filter;
mod layout;
mod legacy;
mod memory;
#[cfg(all(test, loom))]
mod models;
mod placement;
mod search;
mod sizing;
pub mod snapshot;
mod spare_memory;
mod state;
mod storage;
mod store;
mod stripes;
mod sync;
mod table;

pub use budget::{Budget, Stall};
pub use bulk::MergeError;
pub use config::{Config, ConfigError, Options, Width};
pub use filter::{Evicted, Filter, Op, Outcome};
pub use legacy::{Legacy, LegacyVersion};
pub use memory::{OutOfMemory, bytes_ever_allocated};
pub use spare_memory::if_memory_allows;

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
//! - Work on the whole filter takes a [`Turn`]. Only [`Turn::clear`] and [`Turn::import`]
//!   keep writers out while they run.
//!
//! # Layers
//!
//! Each imports only those below it.
//!
//! | module | job |
//! | --- | --- |
//! | [`files`] | loading and saving, and an owner's lock and files |
//! | [`snapshot`] | a filter and its journal as bytes |
//! | `filter` | the public [`Filter`], which picks a store and runs calls on it |
//! | `store` | the kinds of store: fixed, growing, expiring, both, legacy |
//! | `table` | one array of buckets: placement, packing, and the search for room |
//! | `locking` | the writers' locks, and the versions that spare readers them |
//! | `memory` | atomic words, their allocation, and all of the crate's `unsafe` |
//! | `plan`, `budget`, `clock` | arithmetic alone: sizes, the work of a call, and deadlines |
//! | `time` | the machine's clocks |

#![warn(missing_docs)]

mod budget;
mod clock;
pub mod files;
mod filter;
mod locking;
mod memory;
#[cfg(all(test, loom))]
mod models;
mod plan;
pub mod snapshot;
mod store;
mod table;
mod time;

pub use budget::{Budget, Stall};
pub use clock::{Date, Timing};
pub use filter::{Filter, MergeError, Op, Turn};
pub use memory::{OutOfMemory, bytes_ever_allocated, if_memory_allows};
pub use plan::{Config, ConfigError, Legacy, LegacyVersion, Options, Width};
pub use store::{Evicted, Outcome};
pub use time::{MILLI, Nanos, Now};

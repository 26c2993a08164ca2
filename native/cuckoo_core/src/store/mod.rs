//! The kinds of store, and what a filter asks of each.

pub(crate) mod chain;
pub(crate) mod expiring;
mod fixed;
pub(crate) mod growing;
pub(crate) mod legacy;

use crate::budget::{Budget, Stall};
use crate::locking::{Lock, Stripes};
use crate::memory::Words;

/// The result of a call on one hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Outcome {
    Absent,
    Present,
    Done,
    AlreadyExists,
    NotFound,
    Full,
}

impl From<bool> for Outcome {
    #[inline(always)]
    fn from(found: bool) -> Self {
        if found { Self::Present } else { Self::Absent }
    }
}

/// What a forced add overwrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Evicted {
    pub bucket: u64,
    pub fingerprint: u64,
}

/// One table or several, and the rules for what goes where.
pub(crate) trait Store: 'static {
    /// All that the store derives from a hash.
    type Key: Copy + Default;

    fn key(&self, hash: u64) -> Self::Key;
    /// The key's fingerprint in the first table, which names its stripe.
    fn guard(&self, key: &Self::Key) -> u64;
    fn prefetch(&self, key: &Self::Key, intent: Intent);
    /// Call before a lookup that has had no [`Self::prefetch`]. It starts those loads that the CPU
    /// would not reach by itself until the first have ended.
    fn look_ahead(&self, _key: &Self::Key) {}
    fn holds(&self, key: &Self::Key) -> bool;
    fn copies(&self, key: &Self::Key) -> u32;
    fn add(&self, key: &Self::Key, how: Adding) -> Result<Outcome, Stall>;
    /// Removes one copy, if there is one.
    fn remove(&self, key: &Self::Key, lock: &Lock) -> bool;
    /// Leaves one copy of each element, in a filter that no one else uses yet.
    fn drop_copies(&self, stripes: &Stripes) -> Result<(), Stall>;
    /// Counts the elements afresh, after the words were overwritten.
    fn recount(&self) -> u64;
    /// The words of each table, oldest first, each followed by those of its ages.
    fn words(&self) -> Vec<&Words>;
    /// The budget units that reading an element's buckets takes.
    fn probe_cost(&self) -> u64;
}

/// Who decides whether a table may take another element. It is asked under that element's lock. The
/// defaults are those of `()`, which allows all.
pub(crate) trait Allowance {
    /// After true, either [`Self::spend`] or [`Self::cancel`] follows.
    fn reserve(&self) -> bool {
        true
    }
    fn spend(&self) {}
    fn cancel(&self) {}
}

impl Allowance for () {}

/// What a call is about to do with a key.
#[derive(Clone, Copy)]
pub(crate) struct Intent {
    pub(crate) looks: bool,
    pub(crate) writes: bool,
    pub(crate) adds: bool,
}

/// The terms of one add.
#[derive(Clone, Copy)]
pub(crate) struct Adding<'a> {
    pub(crate) stripes: &'a Stripes,
    /// The outcome if the element is there already. With `None` it gets another copy.
    pub(crate) if_present: Option<Outcome>,
    /// The rotations that the element has lived through elsewhere.
    pub(crate) age: u64,
    /// From this size, a search that fails spares later adds theirs. `None` always searches.
    pub(crate) capacity: Option<u64>,
    pub(crate) max_evictions: u64,
    pub(crate) budget: &'a Budget,
}

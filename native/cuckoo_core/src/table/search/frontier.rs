//! The places that a search has reached, in the order in which it opens them.

use std::collections::HashSet;
use std::hash::{BuildHasherDefault, Hasher};

use smallvec::SmallVec;

use crate::table::placement::remix;

/// Nearly every search ends within this many steps, and allocates nothing.
pub(super) const SHORT_SEARCH: usize = 64;
/// The parent of the steps that a search starts from.
pub(super) const ROOT: usize = usize::MAX;

/// Loops are looked for only after `UNCHECKED` steps: a shortest path has none, so they just
/// waste time.
pub(super) struct Frontier<Step, const UNCHECKED: usize> {
    pub(super) steps: SmallVec<[Step; SHORT_SEARCH]>,
    seen: HashSet<u64, BuildHasherDefault<PlaceHasher>>,
}

impl<Step, const UNCHECKED: usize> Frontier<Step, UNCHECKED> {
    pub(super) fn new() -> Self {
        Self { steps: SmallVec::new(), seen: HashSet::default() }
    }

    /// Queues a step to the bucket or slot with this number, unless it closes a loop or memory
    /// has run out.
    #[inline(always)]
    pub(super) fn push(&mut self, place: u64, step: Step) {
        if self.steps.len() < UNCHECKED || self.admit(place) {
            self.steps.push(step);
        }
    }

    #[inline(never)]
    fn admit(&mut self, place: u64) -> bool {
        self.steps.try_reserve(1).is_ok()
            && self.seen.try_reserve(1).is_ok()
            && self.seen.insert(place)
    }
}

/// The numbers come from a hash already, and need no SipHash.
#[derive(Default)]
struct PlaceHasher(u64);

impl Hasher for PlaceHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u64(&mut self, word: u64) {
        self.0 = remix(self.0 ^ word);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

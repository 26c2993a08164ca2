//! Fingerprints that expire, a generation at a time.
//!
//! Each slot has a tag in a second array: its generation, modulo their number. Lookups never
//! read it. To forget a generation, a sweep dooms its tag and empties the slots that have it. A
//! rotation then makes an emptied tag the newest. Each step holds all stripes for an instant, so
//! a writer sees one state for as long as it has its lock.

use std::sync::Arc;
use std::sync::atomic::{self, Ordering::Relaxed};

use crate::locking::{Gate, Hold, Lock};
use crate::memory::sync::AtomicU64;
use crate::memory::{OutOfMemory, Words, cpu};
use crate::plan::Config;
use crate::table::ages::Ages;
use crate::table::layout::{AnyLayout, Layout};
use crate::table::placement::{Home, Placement};
use crate::table::{Slot, Table};

/// In the state, above the newest tag: nothing has been added to the newest generation since
/// [`Generations::seal`].
const SEALED: u64 = 1 << 7;
/// Above that, the age of the generation that is being forgotten, or 0.
const DOOMED_SHIFT: u32 = 8;
/// The sweep finds the doomed in this many words of tags before it removes any, so that
/// the cache misses in their other buckets overlap.
const WORDS_AHEAD: usize = 16;

pub(crate) struct Generations {
    /// An empty slot keeps the tag that it had.
    tags: Words,
    tag_bits: u32,
    /// The age of the oldest: one less than a power of two, and so the mask of a tag too.
    oldest: u64,
    /// The newest tag, `SEALED` and the doomed age. Relaxed throughout: the stripes' locks order it.
    /// All tables of a filter share it.
    state: Arc<AtomicU64>,
    /// How many of this table's fingerprints have expired since anyone asked.
    expired: Arc<atomic::AtomicU64>,
}

impl Generations {
    pub(crate) fn new(config: &Config, count: u32) -> Result<Self, OutOfMemory> {
        let (tags, state) = (Words::zeroed(0)?, Arc::new(AtomicU64::new(0)));
        let (tag_bits, oldest) = (config.tag_bits(), u64::from(count) - 1);
        Self { tags, tag_bits, oldest, state, expired: Arc::default() }
            .for_table_of(config.table(0).slots())
    }

    pub(crate) fn take_expired(&self) -> u64 {
        self.expired.swap(0, Relaxed)
    }

    /// Empties the generation of this age, which is not the newest. `sweep` removes the given tag
    /// from every table. One that is added meanwhile gets only new fingerprints.
    pub(crate) fn forget<'a>(
        &self,
        age: u64,
        gate: &'a mut Gate,
        sweep: impl FnOnce(u64, &Gate),
    ) -> Hold<'a> {
        let hold = gate.hold();
        self.state.fetch_or(age << DOOMED_SHIFT, Relaxed);
        drop(hold);
        sweep(self.newest().wrapping_sub(age) & self.oldest, gate);
        let hold = gate.hold();
        self.state.fetch_and(!(age << DOOMED_SHIFT), Relaxed);
        hold
    }

    /// Makes [`Self::is_sealed`] true until the next add to the newest generation.
    pub(crate) fn seal(&self) {
        self.state.fetch_or(SEALED, Relaxed);
    }

    pub(crate) fn is_sealed(&self) -> bool {
        self.state.load(Relaxed) & SEALED != 0
    }

    #[inline(always)]
    pub(crate) fn newest(&self) -> u64 {
        self.state.load(Relaxed) & self.oldest
    }

    pub(crate) fn set_newest(&self, tag: u64, hold: &Hold) {
        hold.note_change();
        self.state.store(tag & self.oldest, Relaxed);
    }

    /// The word of a slot's tag, and its place there.
    #[inline(always)]
    fn locate(&self, slot: u64) -> (usize, u64) {
        let bit = slot * u64::from(self.tag_bits);
        ((bit / 64) as usize, bit % 64)
    }

    #[inline(always)]
    fn tag(&self, slot: u64) -> u64 {
        let (index, shift) = self.locate(slot);
        (self.tags[index].load(Relaxed) >> shift) & self.oldest
    }

    /// The slots whose tag is `tag`, among those of one word.
    fn tagged(&self, index: usize, tag: u64) -> impl Iterator<Item = u64> {
        let layout = AnyLayout::new(self.tag_bits, 64);
        let word = self.tags[index].load(Relaxed) & (layout.ones() * self.oldest);
        let unless_none = |matches: u64| (matches != 0).then_some(matches);
        std::iter::successors(
            unless_none(layout.matches(word, layout.tops(), tag)),
            move |matches| unless_none(matches & (matches - 1)),
        )
        .map(move |matches| {
            (index as u64 * 64 + u64::from(matches.trailing_zeros())) >> layout.bits().ilog2()
        })
    }
}

impl Ages for Generations {
    const ARE_KEPT: bool = true;

    fn for_table_of(&self, slots: u64) -> Result<Self, OutOfMemory> {
        let tags = Words::zeroed((slots * u64::from(self.tag_bits)).div_ceil(64))?;
        Ok(Self { tags, state: self.state.clone(), expired: Arc::default(), ..*self })
    }

    fn share(&mut self) -> Self {
        let (state, expired) = (self.state.clone(), self.expired.clone());
        Self { tags: self.tags.share(), state, expired, ..*self }
    }

    #[inline(always)]
    fn age(&self, slot: u64) -> u64 {
        self.newest().wrapping_sub(self.tag(slot)) & self.oldest
    }

    #[inline(always)]
    fn set_age(&self, slot: u64, age: u64, lock: &Lock) {
        let (index, shift) = self.locate(slot);
        let state = self.state.load(Relaxed);
        if state & SEALED != 0 && age == 0 {
            self.state.fetch_and(!SEALED, Relaxed);
        }
        let change = (state.wrapping_sub(age) & self.oldest) ^ self.tag(slot);
        if change != 0 {
            lock.flip(&self.tags[index], change << shift, 0, 0);
        }
    }

    #[inline(always)]
    fn is_doomed(&self, age: u64) -> bool {
        age != 0 && age == self.state.load(Relaxed) >> DOOMED_SHIFT
    }

    fn note_expiry(&self) {
        self.expired.fetch_add(1, Relaxed);
    }

    #[inline(always)]
    fn prefetch(&self, slot: u64) {
        cpu::prefetch(&self.tags, self.locate(slot).0, true);
    }

    fn words(&self) -> Option<&Words> {
        Some(&self.tags)
    }
}

impl<L: Layout, P: Placement> Table<L, P, Generations> {
    pub(crate) fn forget<'a>(&self, age: u64, gate: &'a mut Gate) -> Hold<'a> {
        self.ages.forget(age, gate, |doomed, gate| self.sweep(doomed, gate, |_| ()))
    }

    /// Removes the fingerprints that have the tag, and calls `before` ahead of each.
    pub(crate) fn sweep(&self, doomed: u64, gate: &Gate, mut before: impl FnMut(&Lock)) {
        let (slots, words) = (self.slots(), self.ages.tags.len());
        let mut found: Vec<(u64, Slot, Home)> = Vec::new();
        for first in (0..words).step_by(WORDS_AHEAD) {
            let tagged = (first..words.min(first + WORDS_AHEAD))
                .flat_map(|index| self.ages.tagged(index, doomed));
            for number in tagged.take_while(|&number| number < slots) {
                if let Some((slot, home)) = self.home_of(number, self.bits_of(number)) {
                    self.prefetch_bucket(home.buckets[1], false);
                    found.push((number, slot, home));
                }
            }
            for (number, slot, home) in found.drain(..) {
                let lock = gate.lock(home.fingerprint);
                // Since it was seen, it may have been deleted, renewed or replaced.
                if self.get(slot) == home.fingerprint
                    && self.confirms(slot, home.fingerprint, &lock)
                    && self.ages.tag(number) == doomed
                {
                    before(&lock);
                    self.take(slot, &home, &lock);
                    lock.count_out();
                }
            }
        }
    }
}

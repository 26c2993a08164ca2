//! One table of buckets, and what anyone may read in it.

use std::hint::select_unpredictable;
use std::sync::atomic::Ordering::Acquire;

pub(crate) mod ages;
pub(crate) mod layout;
pub(crate) mod placement;
mod search;
mod write;

use crate::memory::sync::AtomicU64;
use crate::memory::{OutOfMemory, Quads, Words, cpu};
use ages::Ages;
use layout::{Layout, low_bits};
use placement::{Home, Placement};

const EMPTY: u64 = 0;
/// The smallest second-level caches in use have room for this many words.
const CACHED_WORDS: usize = 32 << 10;
/// Further than any slot is from the start of its bucket.
const NOWHERE: u32 = u32::MAX;

/// A slot, as a part of one bucket.
#[derive(Clone, Copy)]
pub(crate) struct Slot {
    /// Its first bit in the table.
    start: u64,
    /// What that bucket's fingerprints have beside them here: see [`layout::Overlapping`].
    mark: u64,
}

impl Slot {
    /// The bits that stand for a fingerprint here, and the other way round.
    #[inline(always)]
    fn encode(self, value: u64) -> u64 {
        if value == EMPTY { EMPTY } else { value ^ self.mark }
    }
}

pub(crate) struct Table<L, P, A = ()> {
    pub(crate) words: Words,
    pub(crate) layout: L,
    pub(crate) placement: P,
    pub(crate) buckets: u64,
    pub(crate) ages: A,
}

impl<L: Layout, P, A: Ages> Table<L, P, A> {
    pub(crate) fn new(buckets: u64, layout: L, placement: P, ages: A) -> Result<Self, OutOfMemory> {
        let words =
            Words::zeroed((slots_of(buckets, layout) * u64::from(layout.bits())).div_ceil(64))?;
        Ok(Self { words, layout, placement, buckets, ages })
    }

    pub(crate) fn slots(&self) -> u64 {
        slots_of(self.buckets, self.layout)
    }

    /// The words of the slots, and then those of their ages.
    pub(crate) fn arrays(&self) -> impl Iterator<Item = &Words> {
        [&self.words].into_iter().chain(self.ages.words())
    }

    /// If so, working out further buckets only to prefetch them does not pay.
    #[inline(always)]
    pub(crate) fn stays_in_the_cache(&self) -> bool {
        self.words.len() <= CACHED_WORDS
    }

    #[inline(always)]
    pub(crate) fn prefetch(&self, home: &Home, to_write: bool) {
        for bucket in home.buckets {
            self.prefetch_bucket(bucket, to_write);
        }
    }

    #[inline(always)]
    pub(crate) fn prefetch_bucket(&self, bucket: u64, to_write: bool) {
        cpu::prefetch(&self.words, (self.start(bucket) / 64) as usize, to_write);
        if !self.layout.is_aligned() {
            // It may end in the next cache line.
            let last = self.start(bucket) + u64::from(self.layout.bucket_bits() - 1);
            cpu::prefetch(&self.words, (last / 64) as usize, to_write);
        }
    }

    /// Whether either bucket has the fingerprint. Reads both before it branches, so
    /// that the two cache misses overlap.
    #[inline(always)]
    pub(crate) fn holds(&self, home: &Home) -> bool {
        if L::IS_WIDE {
            self.holds_by(self.layout.quads(), *home)
        } else {
            self.holds_portably(home)
        }
    }

    /// As [`Self::holds`], for a caller that keeps the [`Quads`] of this layout.
    #[inline(always)]
    pub(crate) fn holds_by(&self, quads: Option<Quads>, home: Home) -> bool {
        match quads.and_then(|quads| quads.matching(&self.words, home.buckets, home.fingerprint)) {
            Some(found) => found != 0,
            None => unless_by_quads(
                true,
                #[inline(always)]
                move || self.holds_portably(&home),
            ),
        }
    }

    #[inline(always)]
    fn holds_portably(&self, home: &Home) -> bool {
        let (layout, [first, second]) = (self.layout, home.buckets);
        let len = layout.bucket_bits();
        if L::OVERLAPS && len <= 64 {
            let (words, marks) = (&*self.words, layout.marks(0));
            let first = window(words, layout, first * u64::from(layout.bits()), len) ^ marks;
            let second = window(words, layout, second * u64::from(layout.bits()), len) ^ marks;
            let at = |window| layout.first_match(window, layout.tops(), home.fingerprint);
            return at(first) | at(second) != 0;
        }
        if L::IS_WIDE {
            let words = &*self.words;
            let at = |window| layout.first_match(window, layout.tops(), home.fingerprint);
            let [[a, b], [c, d]] = [pairs(words, layout, first), pairs(words, layout, second)];
            return at(a) | at(b) | at(c) | at(d) != 0;
        }
        if layout.slots() != 4 || len > 128 {
            return self.has(first, home.fingerprint) | self.has(second, home.fingerprint);
        }
        // Read once: after each atomic load the compiler would read all of `self` again.
        let words = &*self.words;
        if !layout.is_aligned() || len > 64 {
            let (full, tops) = (layout.window_bits(), layout.tops());
            let [first, second] = home.buckets.map(|bucket| bucket * u64::from(len));
            let at = |start| {
                layout.first_match(window(words, layout, start, full), tops, home.fingerprint)
            };
            let rest = u64::from(len - full);
            let in_rest = if rest == 0 { 0 } else { at(first + rest) | at(second + rest) };
            return at(first) | at(second) | in_rest != 0;
        }
        // The same, for buckets within one word, in half the instructions.
        let buckets = [within_a_word(words, len, first), within_a_word(words, len, second)];
        cpu::either_has(buckets, layout.bits(), home.fingerprint).unwrap_or_else(|| {
            let [first, second] =
                buckets.map(|bucket| layout.first_match(bucket, layout.tops(), home.fingerprint));
            first | second != 0
        })
    }

    #[inline(always)]
    pub(crate) fn has_room(&self, bucket: u64) -> bool {
        self.has(bucket, EMPTY)
    }

    /// How many slots of the two buckets have the fingerprint.
    #[inline(always)]
    pub(crate) fn copies(&self, home: &Home) -> u32 {
        let [first, second] = home.buckets;
        let in_second = if second == first { 0 } else { self.count(second, home.fingerprint) };
        self.count(first, home.fingerprint) + in_second
    }

    /// True if more than one slot has the fingerprint, and rarely otherwise.
    #[inline(always)]
    pub(crate) fn may_have_copies(&self, home: &Home) -> bool {
        if let Some(found) = self.matching(home.buckets, home.fingerprint) {
            return found & found.wrapping_sub(1) != 0;
        }
        let tally = |(any, several): (bool, bool), window, _, tops| {
            let found = self.layout.first_match(window, tops, home.fingerprint);
            let again = (any & (found != 0)) | (found & found.wrapping_sub(1) != 0);
            (any | (found != 0), several | again)
        };
        let [first, second] = home.buckets;
        self.scan(second, true, self.scan(first, true, (false, false), tally), tally).1
    }

    /// Whether both buckets are full of this fingerprint, so that no move can help.
    #[inline(always)]
    pub(crate) fn is_saturated(&self, home: &Home) -> bool {
        let is_full_of = |bucket| self.count(bucket, home.fingerprint) == self.layout.slots();
        self.has(home.buckets[0], home.fingerprint) && home.buckets.into_iter().all(is_full_of)
    }

    /// How many slots of the table are in use.
    pub(crate) fn occupied(&self) -> u64 {
        let in_bucket = |bucket| u64::from(self.layout.slots() - self.count(bucket, EMPTY));
        // Where buckets overlap their number is even, and every second one leaves out the last slot.
        let in_last = L::OVERLAPS && self.bits_of(self.buckets) != EMPTY;
        let apart = (0..self.buckets).step_by(1 + usize::from(L::OVERLAPS));
        apart.map(in_bucket).sum::<u64>() + u64::from(in_last)
    }

    /// Whether each slot is empty, or has a fingerprint of a bucket that exists.
    pub(crate) fn is_sound(&self) -> bool {
        let mark = self.layout.mark();
        !L::OVERLAPS
            || (self.bits_of(0) < mark
                && !(1..mark).contains(&self.bits_of(self.buckets))
                && (0..self.slots()).all(|number| self.bits_of(number) != mark))
    }

    /// Every slot from the one numbered `first` that is in use, with its number and its home.
    pub(crate) fn occupants(&self, first: u64) -> impl Iterator<Item = (u64, Home)>
    where
        P: Placement,
    {
        (first..self.slots())
            .filter_map(|number| Some((number, self.home_of(number, self.bits_of(number))?.1)))
    }

    /// If the slot with this number has these bits: that slot, and the home of its fingerprint.
    #[inline(always)]
    pub(crate) fn home_of(&self, number: u64, bits: u64) -> Option<(Slot, Home)>
    where
        P: Placement,
    {
        let (start, mark) = (number * u64::from(self.layout.bits()), bits & self.layout.mark());
        (bits != mark).then(|| {
            let bucket = self.owner(number / u64::from(self.layout.stride()), mark != 0);
            (Slot { start, mark }, self.placement.home(bucket, bits ^ mark))
        })
    }

    /// The fingerprint in a slot of a bucket, or 0, and the bucket that it belongs to.
    #[inline(always)]
    pub(crate) fn resident(&self, bucket: u64, index: u32) -> (u64, u64) {
        let bits = self.get(Slot { mark: 0, ..self.slot(bucket, index) });
        let mark = bits & self.layout.mark();
        (
            bits ^ mark,
            if L::OVERLAPS { self.owner(bucket + u64::from(index), mark != 0) } else { bucket },
        )
    }

    /// The bucket of a fingerprint in the slot that starts `bucket`. In range even if that was torn.
    #[inline(always)]
    fn owner(&self, bucket: u64, is_marked: bool) -> u64 {
        if L::OVERLAPS {
            bucket.saturating_sub(is_marked.into()).min(self.buckets - 1)
        } else {
            bucket
        }
    }

    /// An empty slot. Buckets fill from their start, so the earlier one is mostly in the
    /// emptier bucket, and choosing that spares later adds a search.
    #[inline(always)]
    pub(crate) fn vacancy(&self, buckets: [u64; 2]) -> Option<Slot> {
        self.earliest(buckets, EMPTY)
    }

    #[inline(always)]
    pub(crate) fn slot(&self, bucket: u64, index: u32) -> Slot {
        self.slot_from(bucket, index * self.layout.bits())
    }

    #[inline(always)]
    fn slot_from(&self, bucket: u64, offset: u32) -> Slot {
        let mark = select_unpredictable(offset == 0, 0, self.layout.mark());
        Slot { start: self.start(bucket) + u64::from(offset), mark }
    }

    /// What the slot with this number holds, counting through all buckets.
    #[inline(always)]
    pub(crate) fn bits_of(&self, number: u64) -> u64 {
        self.get(Slot { start: number * u64::from(self.layout.bits()), mark: 0 })
    }

    #[inline(always)]
    fn number(&self, slot: Slot) -> u64 {
        if A::ARE_KEPT { slot.start / u64::from(self.layout.bits()) } else { 0 }
    }

    /// The slot's fingerprint, or 0. That of another bucket comes with a mark, and one that
    /// straddles words may be torn.
    #[inline(always)]
    pub(crate) fn get(&self, slot: Slot) -> u64 {
        slot.encode(self.window(slot.start, self.layout.bits()) & low_bits(self.layout.bits()))
    }

    #[inline(always)]
    fn start(&self, bucket: u64) -> u64 {
        bucket * u64::from(self.layout.stride() * self.layout.bits())
    }

    #[inline(always)]
    fn matching(&self, buckets: [u64; 2], value: u64) -> Option<u32> {
        self.layout.quads()?.matching(&self.words, buckets, value)
    }

    #[inline(always)]
    fn has(&self, bucket: u64, value: u64) -> bool {
        if let Some(found) = self.matching([bucket; 2], value) {
            return found != 0;
        }
        unless_by_quads(
            L::IS_WIDE,
            #[inline(always)]
            move || {
                self.scan(bucket, value != EMPTY, 0, |any, window, _, tops| {
                    any | self.layout.first_match(window, tops, value)
                }) != 0
            },
        )
    }

    #[inline(always)]
    fn count(&self, bucket: u64, value: u64) -> u32 {
        self.scan(bucket, value != EMPTY, 0, |count, window, _, tops| {
            count + self.layout.matches(window, tops, value).count_ones()
        })
    }

    /// How far into the bucket the first slot with `value` starts, or `NOWHERE`.
    #[inline(always)]
    fn offset_of(&self, bucket: u64, value: u64) -> u32 {
        self.scan(bucket, value != EMPTY, NOWHERE, |first, window, offset, tops| {
            let found = self.layout.first_match(window, tops, value);
            let here = offset + found.trailing_zeros() - (self.layout.bits() - 1);
            first.min(select_unpredictable(found == 0, NOWHERE, here))
        })
    }

    #[inline(always)]
    fn earliest(&self, [first, second]: [u64; 2], value: u64) -> Option<Slot> {
        if let Some(found) = self.matching([first, second], value) {
            let place = found.trailing_zeros();
            let bucket = select_unpredictable(place % 2 == 0, first, second);
            return (found != 0).then(|| self.slot(bucket, place / 2));
        }
        let (bucket, offset) = unless_by_quads(
            L::IS_WIDE,
            #[inline(always)]
            move || {
                let (a, b) = (self.offset_of(first, value), self.offset_of(second, value));
                (select_unpredictable(a <= b, first, second), a.min(b))
            },
        );
        self.slot_at(bucket, offset)
    }

    #[inline(always)]
    fn slot_at(&self, bucket: u64, offset: u32) -> Option<Slot> {
        (offset != NOWHERE).then(|| self.slot_from(bucket, offset))
    }

    /// Folds over the bucket's windows, with the offset of each and the top bits of its slots.
    /// With `unmark`, the bucket's own fingerprints come without their marks.
    #[inline(always)]
    fn scan<T>(
        &self,
        bucket: u64,
        unmark: bool,
        mut result: T,
        fold: impl Fn(T, u64, u32, u64) -> T,
    ) -> T {
        let (start, layout) = (self.start(bucket), self.layout);
        let (full, tops) = (layout.window_bits(), layout.tops());
        let fold = |result, window: u64, offset, tops| {
            fold(result, window ^ if unmark { layout.marks(offset) } else { 0 }, offset, tops)
        };
        if L::IS_WIDE {
            let [first, second] = pairs(&self.words, layout, bucket);
            return fold(fold(result, first, 0, tops), second, full, tops);
        }
        result = fold(result, self.window(start, full), 0, tops);
        if layout.bucket_bits() == full {
            return result;
        }
        if L::OVERLAPS || layout.bucket_bits() == 2 * full {
            return fold(result, self.window(start + u64::from(full), full), full, tops);
        }
        let mut offset = full;
        while offset < layout.bucket_bits() {
            let len = full.min(layout.bucket_bits() - offset);
            result = fold(
                result,
                self.window(start + u64::from(offset), len),
                offset,
                tops & low_bits(len),
            );
            offset += len;
        }
        result
    }

    #[inline(always)]
    fn window(&self, start: u64, len: u32) -> u64 {
        window(&self.words, self.layout, start, len)
    }
}

/// Runs the portable way. Where [`Quads`] usually serve instead, it stays out of their caller's way.
#[inline(always)]
fn unless_by_quads<T>(suit_the_layout: bool, portably: impl FnOnce() -> T) -> T {
    #[cold]
    #[inline(never)]
    fn apart<T>(portably: impl FnOnce() -> T) -> T {
        portably()
    }
    if suit_the_layout && Quads::ARE_POSSIBLE { apart(portably) } else { portably() }
}

fn slots_of(buckets: u64, layout: impl Layout) -> u64 {
    buckets * u64::from(layout.stride()) + u64::from(layout.slots() - layout.stride())
}

/// The `len` bits from bit `start`, in the low end of a word whose other bits are arbitrary.
#[inline(always)]
fn window(words: &[AtomicU64], layout: impl Layout, start: u64, len: u32) -> u64 {
    // Acquire: see `Watch::is_quiet`.
    let load = |bit: u64| words[(bit / 64) as usize].load(Acquire);
    let low = load(start);
    if layout.is_aligned() {
        return low >> (start % 64);
    }
    funnel(low, load(start + u64::from(len - 1)), start)
}

/// A bucket of `len` bits, which is a power of two, as [`window`] would give it.
#[inline(always)]
fn within_a_word(words: &[AtomicU64], len: u32, bucket: u64) -> u64 {
    let in_word = u64::from(64 / len);
    // Acquire: see `Watch::is_quiet`.
    words[(bucket / in_word) as usize].load(Acquire) >> (bucket % in_word * u64::from(len))
}

/// Both windows of a [`layout::Wide`] bucket.
#[inline(always)]
fn pairs(words: &[AtomicU64], layout: impl Layout, bucket: u64) -> [u64; 2] {
    let len = u64::from(layout.bucket_bits());
    let start = bucket * len;
    let (first, last) = ((start / 64) as usize, ((start + len - 1) / 64) as usize);
    // Acquire: see `Watch::is_quiet`. The last two words may be the same one.
    let [last, second, first] = [last, first + 1, first].map(|index| words[index].load(Acquire));
    let (low, high) = (funnel(first, second, start), funnel(second, last, start));
    let half = layout.window_bits();
    [low, low >> 1 >> (half - 1) | high << (64 - half)]
}

/// The 64 bits from bit `shift % 64` of two words.
#[inline(always)]
fn funnel(low: u64, high: u64, shift: u64) -> u64 {
    (((u128::from(high) << 64) | u128::from(low)) >> (shift % 64)) as u64
}

#[cfg(all(test, not(loom)))]
mod tests;

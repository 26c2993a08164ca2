//! One table of buckets, and what anyone may read in it.

use std::hint::select_unpredictable;
use std::sync::atomic::Ordering::Acquire;

pub(crate) mod ages;
pub(crate) mod layout;
pub(crate) mod placement;
mod search;
mod write;

use crate::memory::sync::AtomicU64;
use crate::memory::{OutOfMemory, Words, cpu};
use ages::Ages;
use layout::{Layout, low_bits};
use placement::{Home, Placement};

const EMPTY: u64 = 0;
/// Further than any slot is from the start of its bucket.
const NOWHERE: u32 = u32::MAX;

/// A slot, named by its first bit in the table.
#[derive(Clone, Copy)]
pub(crate) struct Slot(u64);

pub(crate) struct Table<L, P, A = ()> {
    pub(crate) words: Words,
    pub(crate) layout: L,
    pub(crate) placement: P,
    pub(crate) buckets: u64,
    pub(crate) ages: A,
}

impl<L: Layout, P, A: Ages> Table<L, P, A> {
    pub(crate) fn new(buckets: u64, layout: L, placement: P, ages: A) -> Result<Self, OutOfMemory> {
        let words = Words::zeroed((buckets * u64::from(layout.bucket_bits())).div_ceil(64))?;
        Ok(Self { words, layout, placement, buckets, ages })
    }

    /// The words of the slots, and then those of their ages.
    pub(crate) fn arrays(&self) -> impl Iterator<Item = &Words> {
        [&self.words].into_iter().chain(self.ages.words())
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
            cpu::prefetch(&self.words, ((self.start(bucket + 1) - 1) / 64) as usize, to_write);
        }
    }

    /// Whether either bucket has the fingerprint. Reads both before it branches, so
    /// that the two cache misses overlap.
    #[inline(always)]
    pub(crate) fn holds(&self, home: &Home) -> bool {
        let (layout, [first, second]) = (self.layout, home.buckets);
        let len = layout.bucket_bits();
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
        let in_word = u64::from(64 / len);
        // Acquire: see `Watch::is_quiet`.
        let load = |bucket: u64| {
            words[(bucket / in_word) as usize].load(Acquire) >> (bucket % in_word * u64::from(len))
        };
        let buckets = [load(first), load(second)];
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
        let tally = |(any, several): (bool, bool), window, _, tops| {
            let found = self.layout.first_match(window, tops, home.fingerprint);
            let again = (any & (found != 0)) | (found & found.wrapping_sub(1) != 0);
            (any | (found != 0), several | again)
        };
        let [first, second] = home.buckets;
        self.scan(second, self.scan(first, (false, false), tally), tally).1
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
        (0..self.buckets).map(in_bucket).sum()
    }

    /// Every slot from the one numbered `first` that is in use, with its number and its home.
    pub(crate) fn occupants(&self, first: u64) -> impl Iterator<Item = (u64, Home)>
    where
        P: Placement,
    {
        let slots = u64::from(self.layout.slots());
        let all = (first / slots..self.buckets)
            .flat_map(move |bucket| (0..slots).map(move |index| (bucket, index)));
        all.skip((first % slots) as usize).filter_map(move |(bucket, index)| {
            let fingerprint = self.get(self.slot(bucket, index as u32));
            (fingerprint != EMPTY)
                .then(|| (bucket * slots + index, self.placement.home(bucket, fingerprint)))
        })
    }

    /// The home of what the slot with this number holds.
    #[inline(always)]
    pub(crate) fn home_of(&self, number: u64, fingerprint: u64) -> Home
    where
        P: Placement,
    {
        self.placement.home(number / u64::from(self.layout.slots()), fingerprint)
    }

    /// An empty slot. Buckets fill from their start, so the earlier one is mostly in the
    /// emptier bucket, and choosing that spares later adds a search.
    #[inline(always)]
    pub(crate) fn vacancy(&self, buckets: [u64; 2]) -> Option<Slot> {
        self.earliest(buckets, EMPTY)
    }

    #[inline(always)]
    pub(crate) fn slot(&self, bucket: u64, index: u32) -> Slot {
        Slot(self.start(bucket) + u64::from(index * self.layout.bits()))
    }

    /// The slot with this number, counting through all buckets.
    #[inline(always)]
    pub(crate) fn slot_numbered(&self, number: u64) -> Slot {
        Slot(number * u64::from(self.layout.bits()))
    }

    #[inline(always)]
    fn number(&self, slot: Slot) -> u64 {
        if A::ARE_KEPT { slot.0 / u64::from(self.layout.bits()) } else { 0 }
    }

    /// The slot's fingerprint, or 0. One that straddles words may be torn.
    #[inline(always)]
    pub(crate) fn get(&self, slot: Slot) -> u64 {
        self.window(slot.0, self.layout.bits()) & low_bits(self.layout.bits())
    }

    #[inline(always)]
    fn start(&self, bucket: u64) -> u64 {
        bucket * u64::from(self.layout.bucket_bits())
    }

    #[inline(always)]
    fn has(&self, bucket: u64, value: u64) -> bool {
        self.scan(bucket, 0, |any, window, _, tops| {
            any | self.layout.first_match(window, tops, value)
        }) != 0
    }

    #[inline(always)]
    fn count(&self, bucket: u64, value: u64) -> u32 {
        self.scan(bucket, 0, |count, window, _, tops| {
            count + self.layout.matches(window, tops, value).count_ones()
        })
    }

    /// How far into the bucket the first slot with `value` starts, or `NOWHERE`.
    #[inline(always)]
    fn offset_of(&self, bucket: u64, value: u64) -> u32 {
        self.scan(bucket, NOWHERE, |first, window, offset, tops| {
            let found = self.layout.first_match(window, tops, value);
            let here = offset + found.trailing_zeros() - (self.layout.bits() - 1);
            first.min(select_unpredictable(found == 0, NOWHERE, here))
        })
    }

    #[inline(always)]
    fn earliest(&self, [first, second]: [u64; 2], value: u64) -> Option<Slot> {
        let (a, b) = (self.offset_of(first, value), self.offset_of(second, value));
        self.slot_at(select_unpredictable(a <= b, first, second), a.min(b))
    }

    #[inline(always)]
    fn slot_at(&self, bucket: u64, offset: u32) -> Option<Slot> {
        (offset != NOWHERE).then(|| Slot(self.start(bucket) + u64::from(offset)))
    }

    /// Folds over the bucket's windows, with the offset of each and the top bits of its slots.
    #[inline(always)]
    fn scan<T>(&self, bucket: u64, mut result: T, fold: impl Fn(T, u64, u32, u64) -> T) -> T {
        let (start, layout) = (self.start(bucket), self.layout);
        let (full, tops) = (layout.window_bits(), layout.tops());
        // Buckets of four have one window or two, up to 32 bits a slot. They need no loop.
        result = fold(result, self.window(start, full), 0, tops);
        if layout.bucket_bits() == full {
            return result;
        }
        if layout.bucket_bits() == 2 * full {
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

/// The `len` bits from bit `start`, in the low end of a word whose other bits are arbitrary.
#[inline(always)]
fn window(words: &[AtomicU64], layout: impl Layout, start: u64, len: u32) -> u64 {
    // Acquire: see `Watch::is_quiet`.
    let load = |bit: u64| words[(bit / 64) as usize].load(Acquire);
    let low = load(start);
    if layout.is_aligned() {
        return low >> (start % 64);
    }
    let high = load(start + u64::from(len - 1));
    (((u128::from(high) << 64) | u128::from(low)) >> (start % 64)) as u64
}

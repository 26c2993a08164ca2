//! The writers' locks, and the versions that let readers do without them.
//!
//! A fingerprint belongs to the stripe that its low bits name, wherever it lies. Only the
//! holder of that stripe's lock may store, move or remove it. So a write takes one lock, and
//! writers of different stripes meet only over empty slots, which they claim atomically.
//!
//! A reader reads an element's two buckets one after the other, so it can miss a
//! fingerprint that changes places in between. Therefore a writer that empties a slot while
//! a copy stays in the same two buckets first steps the stripe's version, and a reader that
//! has missed looks again if the version has stepped.

mod gate;
mod jam;
mod quota;
mod recording;
mod redo;
mod seam;
mod undo;

use std::cell::Cell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use crate::budget::Stall;
use crate::memory::cpu::prefetch;
use crate::memory::sync::{AtomicU64, MODELLED, spin_loop};
use crate::memory::{OutOfMemory, Words};
use gate::Whole;
pub(crate) use gate::{Gate, Hold};
use jam::Jam;
pub(crate) use quota::{Quota, Shard};
pub(crate) use recording::Recording;
pub(crate) use redo::{Cut, Mark};
pub(crate) use seam::lock_seam;

const MAX_STRIPES: u64 = 512;
/// A writer holds its lock for nanoseconds. One that takes a few microseconds has been
/// preempted, or is a hold, and is not worth spinning for.
const SPINS: u32 = if MODELLED { 0 } else { 128 };

/// The low bits of a lock word. The rest is the stripe's share of the element count.
const LOCKED: u64 = 1;
/// A snapshot is being read, so each write notes how to undo it.
const RECORDING: u64 = 2;
/// There has been a write since [`Stripes::revision`] last looked.
const CHANGED: u64 = 4;
/// The filter has a journal, so each write notes how to redo it.
const NOTING: u64 = 8;
const ONE_ELEMENT: u64 = 16;
/// The low bit of a version: an import is overwriting the table.
const IMPORTING: u64 = 1;
const ONE_STEP: u64 = 2;

pub(crate) struct Stripes {
    locks: Words,
    /// Apart from the locks, so that most writes leave the readers' cache lines alone.
    versions: Words,
    whole: Box<Whole>,
    jam: Jam,
}

impl Stripes {
    /// About `wanted` stripes: a power of two, within limits.
    pub(crate) fn new(wanted: u64) -> Result<Self, OutOfMemory> {
        let count = 1 << wanted.clamp(1, MAX_STRIPES).ilog2();
        Ok(Self {
            locks: Words::zeroed(count)?,
            versions: Words::zeroed(count)?,
            whole: Box::new(Whole::new()),
            jam: Jam::new(),
        })
    }

    pub(crate) fn memory(&self) -> usize {
        self.locks.memory() + self.versions.memory() + size_of::<Whole>()
    }

    /// The number of elements. An element is counted in and out on its own stripe, so
    /// the sum includes every element that stays while it is taken.
    pub(crate) fn size(&self) -> u64 {
        sum_of_shares(self.locks.iter().map(|lock| lock.load(Relaxed)))
    }

    /// Call before reading an element's buckets.
    #[inline(always)]
    pub(crate) fn watch(&self, fingerprint: u64) -> Watch<'_> {
        let version = &self.versions[stripe_of(fingerprint, &self.versions)];
        // Acquire: whoever sees a step also sees the copy that was written before it.
        let seen = version.load(Acquire);
        Watch { version, seen }
    }

    /// Starts loading a fingerprint's lock.
    #[inline(always)]
    pub(crate) fn prefetch(&self, fingerprint: u64) {
        prefetch(&self.locks, stripe_of(fingerprint, &self.locks), true);
    }

    /// Locks a fingerprint's stripe.
    #[inline(always)]
    pub(crate) fn lock(&self, fingerprint: u64) -> Result<Lock<'_>, Stall> {
        let word = &self.locks[stripe_of(fingerprint, &self.locks)];
        let unlocked = try_acquire(word).or_else(|| spin_for(word)).ok_or(Stall::Busy)?;
        let lock = Lock { stripes: self, word, unlocked: Cell::new(unlocked), fingerprint };
        if unlocked & RECORDING != 0 && self.whole.undo.is_full() {
            return Err(Stall::Busy);
        }
        Ok(lock)
    }
}

/// The most bytes for either kind of notes, in a filter of so many.
fn bound_for_notes(memory: usize) -> usize {
    (memory / 4).max(4 << 20)
}

/// The number of elements that these lock words count.
fn sum_of_shares(words: impl Iterator<Item = u64>) -> u64 {
    let shares = words.map(|word| word & !(ONE_ELEMENT - 1));
    (shares.fold(0, u64::wrapping_add) as i64).max(0) as u64 / ONE_ELEMENT
}

#[inline(always)]
fn stripe_of(fingerprint: u64, stripes: &[AtomicU64]) -> usize {
    fingerprint as usize & (stripes.len() - 1)
}

/// Adds to a version. The caller holds the stripe's lock.
#[inline(always)]
fn advance(version: &AtomicU64, amount: u64) {
    // Release: pairs with `Stripes::watch`.
    version.store(version.load(Relaxed).wrapping_add(amount), Release);
}

/// A reader's note of a stripe's version.
pub(crate) struct Watch<'a> {
    version: &'a AtomicU64,
    seen: u64,
}

impl Watch<'_> {
    /// Whether a miss since the watch began can be trusted.
    #[inline(always)]
    pub(crate) fn is_quiet(&self) -> bool {
        // Relaxed: the table is read with Acquire, so a reader that saw a slot emptied
        // also sees the step that came before.
        self.version.load(Relaxed) == self.seen & !IMPORTING
    }

    pub(crate) fn saw_import(&self) -> bool {
        self.seen & IMPORTING != 0
    }
}

#[inline(always)]
fn flip(word: &AtomicU64, bits: u64, mask: u64, expected: u64) -> bool {
    // Release: see `Watch::is_quiet`. Acquire: the slot's last owner is done with it.
    word.fetch_update(AcqRel, Relaxed, |word| (word & mask == expected).then_some(word ^ bits))
        .is_ok()
}

/// Locks, and returns the word as it was.
#[inline(always)]
fn try_acquire(lock: &AtomicU64) -> Option<u64> {
    // Acquire: the holder sees all that earlier holders wrote.
    let word = lock.load(Relaxed) & !LOCKED;
    lock.compare_exchange(word, word | LOCKED, Acquire, Relaxed).ok()
}

#[cold]
fn spin_for(lock: &AtomicU64) -> Option<u64> {
    (0..SPINS).find_map(|_| {
        spin_loop();
        if lock.load(Relaxed) & LOCKED == 0 { try_acquire(lock) } else { None }
    })
}

/// The sole right to store, move and remove a stripe's fingerprints, in every table.
pub(crate) struct Lock<'a> {
    stripes: &'a Stripes,
    word: &'a AtomicU64,
    /// What unlocking stores: the stripe's count and flags.
    unlocked: Cell<u64>,
    fingerprint: u64,
}

impl Lock<'_> {
    /// Every write to a table: XORs `bits` into a word, if it has `expected` under `mask`.
    #[inline(always)]
    pub(crate) fn flip(&self, word: &AtomicU64, bits: u64, mask: u64, expected: u64) -> bool {
        self.note_change();
        match self.unlocked.get() & (RECORDING | NOTING) {
            0 => flip(word, bits, mask, expected),
            flags => self.stripes.whole.flip_and_note(flags, word, bits, mask, expected),
        }
    }

    #[inline(always)]
    pub(crate) fn note_change(&self) {
        self.unlocked.update(|flags| flags | CHANGED);
    }

    #[inline(always)]
    pub(crate) fn count_in(&self) {
        self.unlocked.update(|word| word.wrapping_add(ONE_ELEMENT));
    }

    #[inline(always)]
    pub(crate) fn count_out(&self) {
        self.unlocked.update(|word| word.wrapping_sub(ONE_ELEMENT));
        self.stripes.jam.clear();
    }

    /// Whether this is the lock of that fingerprint too.
    pub(crate) fn covers(&self, fingerprint: u64) -> bool {
        stripe_of(fingerprint ^ self.fingerprint, &self.stripes.locks) == 0
    }

    /// Call before emptying a slot whose fingerprint has another copy.
    #[inline(always)]
    pub(crate) fn warn_readers(&self) {
        let versions = &self.stripes.versions;
        advance(&versions[stripe_of(self.fingerprint, versions)], ONE_STEP);
    }
}

impl Drop for Lock<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        // Release: pairs with `try_acquire`.
        self.word.store(self.unlocked.get(), Release);
    }
}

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

mod seam;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{PoisonError, TryLockError};
use std::time::{Duration, Instant};

use crate::budget::Stall;
use crate::memory::cpu::prefetch;
use crate::memory::sync::{AtomicU64, MODELLED, Mutex, MutexGuard, spin_loop, yield_now};
use crate::memory::{OutOfMemory, Words};
pub(crate) use seam::lock_seam;

const MAX_STRIPES: u64 = 512;
/// A writer holds its locks for nanoseconds. One that takes a few microseconds has been
/// preempted, or is a snapshot, and is not worth spinning for.
const SPINS: u32 = if MODELLED { 0 } else { 128 };
/// The most that one hold waits so that writers get a turn after the last.
const MAX_REST: Duration = Duration::from_millis(20);

/// The low bit of a lock word. The rest is the stripe's share of the element count.
const LOCKED: u64 = 1;
const ONE_ELEMENT: u64 = 2;
/// The low bit of a version: an import is overwriting the table.
const IMPORTING: u64 = 1;
const ONE_STEP: u64 = 2;

pub(crate) struct Stripes {
    locks: Words,
    /// Apart from the locks, so that most writes leave the readers' cache lines alone.
    versions: Words,
    /// Taken for work on the whole filter. Holds the time when the next may start.
    gate: Mutex<Instant>,
}

impl Stripes {
    /// About `wanted` stripes: a power of two, within limits.
    pub(crate) fn new(wanted: u64) -> Result<Self, OutOfMemory> {
        let count = 1 << wanted.clamp(1, MAX_STRIPES).ilog2();
        Ok(Self {
            locks: Words::zeroed(count)?,
            versions: Words::zeroed(count)?,
            gate: Mutex::new(Instant::now()),
        })
    }

    pub(crate) fn memory(&self) -> usize {
        self.locks.memory() + self.versions.memory()
    }

    /// The number of elements. An element is counted in and out on its own stripe, so
    /// the sum includes every element that stays while it is taken.
    pub(crate) fn size(&self) -> u64 {
        let shares = self.locks.iter().map(|lock| lock.load(Relaxed) & !LOCKED);
        (shares.fold(0, u64::wrapping_add) as i64).max(0) as u64 / ONE_ELEMENT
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
        prefetch(&self.locks, stripe_of(fingerprint, &self.locks));
    }

    /// Locks a fingerprint's stripe.
    #[inline(always)]
    pub(crate) fn lock(&self, fingerprint: u64) -> Result<Lock<'_>, Stall> {
        let word = &self.locks[stripe_of(fingerprint, &self.locks)];
        let unlocked = try_acquire(word).or_else(|| spin_for(word)).ok_or(Stall::Busy)?;
        Ok(Lock { stripes: self, word, unlocked, fingerprint })
    }

    /// Waits until no other work on the whole filter runs. Writers poll, so holds in a
    /// row would starve them: after each, the filter rests for as long as it took.
    pub(crate) fn enter(&self) -> Gate<'_> {
        loop {
            let next_hold = self.gate.lock().unwrap_or_else(PoisonError::into_inner);
            let rest = next_hold.saturating_duration_since(Instant::now());
            if MODELLED || rest.is_zero() {
                return Gate { stripes: self, next_hold };
            }
            // A writer may need the gate, to add a table.
            drop(next_hold);
            std::thread::sleep(rest);
        }
    }

    /// As [`Self::enter`], without waiting or resting.
    pub(crate) fn try_enter(&self) -> Result<Gate<'_>, Stall> {
        let next_hold = match self.gate.try_lock() {
            Ok(guard) => guard,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return Err(Stall::Busy),
        };
        Ok(Gate { stripes: self, next_hold })
    }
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
    /// What unlocking stores: the stripe's count, with the lock bit clear.
    unlocked: u64,
    fingerprint: u64,
}

impl Lock<'_> {
    #[inline(always)]
    pub(crate) fn count_in(&mut self) {
        self.unlocked = self.unlocked.wrapping_add(ONE_ELEMENT);
    }

    #[inline(always)]
    pub(crate) fn count_out(&mut self) {
        self.unlocked = self.unlocked.wrapping_sub(ONE_ELEMENT);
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
        self.word.store(self.unlocked, Release);
    }
}

/// The sole right to work on the whole filter: to add a table, or to hold all stripes.
pub(crate) struct Gate<'a> {
    stripes: &'a Stripes,
    next_hold: MutexGuard<'a, Instant>,
}

impl Gate<'_> {
    /// Locks a fingerprint's stripe, which only a writer can be holding, and not for long.
    #[inline(always)]
    pub(crate) fn lock(&self, fingerprint: u64) -> Lock<'_> {
        loop {
            match self.stripes.lock(fingerprint) {
                Ok(lock) => return lock,
                Err(_) => yield_now(),
            }
        }
    }

    /// Locks every stripe.
    pub(crate) fn hold(&mut self) -> Hold<'_> {
        for lock in self.stripes.locks.iter() {
            while try_acquire(lock).is_none() {
                yield_now();
            }
        }
        Hold { stripes: self.stripes, next_hold: &mut self.next_hold, since: Instant::now() }
    }
}

/// Every stripe, locked. Readers go on.
pub(crate) struct Hold<'a> {
    stripes: &'a Stripes,
    next_hold: &'a mut Instant,
    since: Instant,
}

impl Hold<'_> {
    pub(crate) fn set_size(&self, size: u64) {
        for (stripe, lock) in self.stripes.locks.iter().enumerate() {
            let share = if stripe == 0 { size } else { 0 };
            lock.store((share * ONE_ELEMENT) | LOCKED, Relaxed);
        }
    }

    /// Runs `overwrite`, telling readers meanwhile that no miss can be trusted.
    pub(crate) fn importing(&self, overwrite: impl FnOnce()) {
        let versions = &self.stripes.versions;
        versions.iter().for_each(|version| advance(version, IMPORTING));
        overwrite();
        // The flag carries over into a step.
        versions.iter().for_each(|version| advance(version, IMPORTING));
    }
}

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        for lock in self.stripes.locks.iter() {
            // Release: pairs with `try_acquire`.
            lock.store(lock.load(Relaxed) & !LOCKED, Release);
        }
        *self.next_hold = Instant::now() + self.since.elapsed().min(MAX_REST);
    }
}

//! Work on the whole filter: one piece at a time, and holding all stripes where it must.

use std::sync::atomic::{
    self,
    Ordering::{Relaxed, Release},
};
use std::sync::{PoisonError, TryLockError};
use std::time::{Duration, Instant};

use once_cell::race::OnceBox;

use super::redo::Redo;
use super::undo::Desk;
use super::{
    CHANGED, IMPORTING, LOCKED, Lock, NOTING, ONE_ELEMENT, RECORDING, Stripes, advance, flip,
    try_acquire,
};
use crate::budget::Stall;
use crate::memory::sync::{AtomicU64, MODELLED, Mutex, MutexGuard, yield_now};

/// The most that the gate stays shut after a turn.
const MAX_REST: Duration = Duration::from_millis(20);

/// On cache lines of its own, since writers touch it during a snapshot.
#[repr(align(64))]
pub(super) struct Whole {
    /// Holds the time when the next turn may start.
    gate: Mutex<Instant>,
    pub(super) undo: Desk,
    /// From the first time that the filter has a journal.
    pub(super) redo: OnceBox<Redo>,
    revision: Mutex<u64>,
}

impl Whole {
    pub(super) fn new() -> Self {
        Self {
            gate: Mutex::new(Instant::now()),
            undo: Desk::new(),
            redo: OnceBox::new(),
            revision: Mutex::new(0),
        }
    }

    /// A write under a lock with these flags, which ask for notes.
    #[cold]
    #[inline(never)]
    pub(super) fn flip_and_note(
        &self,
        flags: u64,
        word: &AtomicU64,
        bits: u64,
        mask: u64,
        expected: u64,
    ) -> bool {
        let is_flipped = match flags & RECORDING {
            0 => flip(word, bits, mask, expected),
            _ => self.undo.flip_and_note(word, bits, mask, expected),
        };
        if is_flipped
            && flags & NOTING != 0
            && let Some(redo) = self.redo.get()
        {
            redo.note(word, bits);
        }
        is_flipped
    }
}

impl Stripes {
    /// All who wait for the gate or for a hold poll, so turns in a row would starve them:
    /// after each, the filter rests for as long as it took.
    pub(crate) fn try_enter(&self) -> Result<Gate<'_>, Stall> {
        let next_turn = self.try_gate()?;
        let since = Instant::now();
        (MODELLED || *next_turn <= since)
            .then(|| Gate { stripes: self, next_turn, since })
            .ok_or(Stall::Busy)
    }

    /// What is left of the rest after the last turn, or `None` during a turn.
    pub(crate) fn opens_in(&self) -> Option<Duration> {
        let next_turn = self.try_gate().ok()?;
        Some(next_turn.saturating_duration_since(Instant::now()))
    }

    fn try_gate(&self) -> Result<MutexGuard<'_, Instant>, Stall> {
        match self.whole.gate.try_lock() {
            Ok(guard) => Ok(guard),
            Err(TryLockError::Poisoned(poisoned)) => Ok(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => Err(Stall::Busy),
        }
    }

    /// Blocks until the gate is free, and takes no rest.
    pub(crate) fn enter(&self) -> Gate<'_> {
        let next_turn = self.whole.gate.lock().unwrap_or_else(PoisonError::into_inner);
        Gate { stripes: self, next_turn, since: Instant::now() }
    }

    /// A number that differs from the last one if any write has ended in between, and from
    /// those of all other filters.
    pub(crate) fn revision(&self) -> u64 {
        static NEXT: atomic::AtomicU64 = atomic::AtomicU64::new(1);

        let mut revision = self.whole.revision.lock().unwrap_or_else(PoisonError::into_inner);
        // The flag of a stripe that is locked stays, and counts again the next time.
        let unflag = |word: u64| (word & (CHANGED | LOCKED) == CHANGED).then_some(word ^ CHANGED);
        let words = self
            .locks
            .iter()
            .map(|lock| lock.fetch_update(Relaxed, Relaxed, unflag).unwrap_or_else(|word| word));
        if words.fold(0, |flags, word| flags | word) & CHANGED != 0 || *revision == 0 {
            *revision = NEXT.fetch_add(1, Relaxed);
        }
        *revision
    }

    /// Changes the revision, for a change to the filter that wrote no word.
    pub(crate) fn outdate(&self) {
        *self.whole.revision.lock().unwrap_or_else(PoisonError::into_inner) = 0;
    }
}

/// The sole right to work on the whole filter.
pub(crate) struct Gate<'a> {
    pub(super) stripes: &'a Stripes,
    next_turn: MutexGuard<'a, Instant>,
    since: Instant,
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
        Hold { stripes: self.stripes }
    }
}

impl Drop for Gate<'_> {
    fn drop(&mut self) {
        *self.next_turn = Instant::now() + self.since.elapsed().min(MAX_REST);
    }
}

/// Every stripe, locked. Readers go on.
pub(crate) struct Hold<'a> {
    stripes: &'a Stripes,
}

impl Hold<'_> {
    /// For words that are overwritten, which leaves no notes for a journal.
    pub(crate) fn set_size(&self, size: u64) {
        if let Some(redo) = self.stripes.whole.redo.get() {
            redo.give_up();
        }
        self.stripes.jam.clear();
        for (stripe, lock) in self.stripes.locks.iter().enumerate() {
            let share = if stripe == 0 { size } else { 0 };
            lock.store((share * ONE_ELEMENT) | CHANGED | LOCKED, Relaxed);
        }
    }

    /// Notes a change that was no write to a word. In an empty filter none matters.
    pub(crate) fn note_change(&self) {
        if self.stripes.size() > 0 {
            self.stripes.locks[0].fetch_or(CHANGED, Relaxed);
        }
    }

    /// Makes writers take one kind of notes from now on, or no longer.
    pub(super) fn set_flag(&self, flag: u64, is_set: bool) {
        for lock in self.stripes.locks.iter() {
            lock.store(lock.load(Relaxed) & !flag | (u64::from(is_set) * flag), Relaxed);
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
    }
}

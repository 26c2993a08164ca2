//! Changing a table's slots. Each call takes the [`Lock`] of its fingerprint as proof.
//!
//! That lock keeps the fingerprint's copies where they are. Every other slot may change
//! at any moment, and one that straddles two words may be seen half written.

use super::ages::Ages;
use super::layout::{Layout, low_bits};
use super::placement::Home;
use super::{EMPTY, Slot, Table};
use crate::locking::{Lock, lock_seam};

impl<L: Layout, P, A: Ages> Table<L, P, A> {
    /// A slot that has the fingerprint, and does not just seem to.
    #[inline(always)]
    pub(crate) fn find(&self, home: &Home, lock: &Lock) -> Option<Slot> {
        loop {
            let slot = self.earliest(home.buckets, home.fingerprint)?;
            if self.confirms(slot, home.fingerprint, lock) {
                return Some(slot);
            }
        }
    }

    /// The oldest copy. Removing a newer one could make a look-alike expire early.
    #[inline(always)]
    pub(crate) fn find_oldest(&self, home: &Home, lock: &Lock) -> Option<Slot> {
        if !A::ARE_KEPT || !self.may_have_copies(home) {
            return self.find(home, lock);
        }
        let slots = home
            .buckets
            .into_iter()
            .flat_map(|bucket| (0..self.layout.slots()).map(move |index| self.slot(bucket, index)));
        slots
            .filter(|&slot| {
                self.get(slot) == home.fingerprint && self.confirms(slot, home.fingerprint, lock)
            })
            .max_by_key(|&slot| self.age(slot, lock))
    }

    /// Whether a slot that was seen with the fingerprint has it. A slot that straddles two words may have
    /// been read in parts, and so may any slot that a vector instruction has read.
    #[inline(always)]
    pub(crate) fn confirms(&self, slot: Slot, fingerprint: u64, _: &Lock) -> bool {
        if self.straddles(slot) {
            let _seam = lock_seam(slot.word());
            return self.get(slot) == fingerprint;
        }
        self.layout.quads().is_none() || self.get(slot) == fingerprint
    }

    /// Writes the fingerprint into an empty slot of its buckets, if there is one.
    #[inline(always)]
    pub(crate) fn place(&self, home: &Home, lock: &Lock) -> Option<Slot> {
        loop {
            let slot = self.vacancy(home.buckets)?;
            if self.replace(slot, EMPTY, home.fingerprint, lock) {
                return Some(slot);
            }
        }
    }

    #[inline(always)]
    pub(crate) fn age(&self, slot: Slot, _: &Lock) -> u64 {
        self.ages.age(self.number(slot))
    }

    /// For a fingerprint that has just been written.
    #[inline(always)]
    pub(crate) fn set_age(&self, slot: Slot, age: u64, lock: &Lock) {
        self.ages.set_age(self.number(slot), age, lock);
    }

    /// Makes the slot's fingerprint no older than `age`.
    #[inline(always)]
    pub(crate) fn renew(&self, slot: Slot, age: u64, lock: &Lock) {
        if A::ARE_KEPT {
            // Even if no bit changes, the date of an earlier snapshot no longer covers it.
            lock.note_change();
            self.set_age(slot, age.min(self.age(slot, lock)), lock);
        }
    }

    /// Empties a slot that has the fingerprint, so that no reader misses a copy that stays.
    #[inline(always)]
    pub(crate) fn take(&self, slot: Slot, home: &Home, lock: &Lock) {
        // To a reader, adding one copy and deleting another is a move.
        if self.may_have_copies(home) {
            lock.warn_readers();
        }
        self.replace(slot, home.fingerprint, EMPTY, lock);
    }

    /// Moves a fingerprint from its first bucket to its second, visibly at every moment.
    /// False if the fingerprint or the room has gone.
    #[inline(always)]
    pub(crate) fn relocate(&self, home: &Home, lock: &Lock) -> bool {
        let [from, to] = home.buckets.map(|bucket| Home { buckets: [bucket; 2], ..*home });
        let Some(source) = self.find(&from, lock) else {
            return false;
        };
        let age = self.age(source, lock);
        if self.ages.is_doomed(age) {
            // The sweep may have passed the other bucket, and would leave it there.
            lock.count_out();
            self.ages.note_expiry();
        } else if let Some(target) = self.place(&to, lock) {
            self.set_age(target, age, lock);
        } else {
            return false;
        }
        lock.warn_readers();
        self.replace(source, home.fingerprint, EMPTY, lock)
    }

    /// Changes a slot from `old` to `new`. False if it has something else.
    #[inline(always)]
    pub(crate) fn replace(&self, slot: Slot, old: u64, new: u64, lock: &Lock) -> bool {
        let (word, shift) = (&self.words[slot.word()], slot.shift());
        let change = slot.encode(old) ^ slot.encode(new);
        if !self.straddles(slot) {
            return lock.flip(
                word,
                change << shift,
                low_bits(self.layout.bits()) << shift,
                slot.encode(old) << shift,
            );
        }
        let _seam = lock_seam(slot.word());
        self.get(slot) == old
            && lock.flip(word, change << shift, 0, 0)
            && lock.flip(&self.words[slot.word() + 1], change >> (64 - shift), 0, 0)
    }

    #[inline(always)]
    fn straddles(&self, slot: Slot) -> bool {
        !self.layout.is_aligned() && slot.shift() + self.layout.bits() > 64
    }
}

impl Slot {
    #[inline(always)]
    fn word(self) -> usize {
        (self.start / 64) as usize
    }

    #[inline(always)]
    fn shift(self) -> u32 {
        (self.start % 64) as u32
    }
}

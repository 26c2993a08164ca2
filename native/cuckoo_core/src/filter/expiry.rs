//! Forgetting the generations of a window, by hand or on time.
//!
//! A filter starts no thread, so its owner must call [`Turn::expire`]. All else about time is
//! here, in the filter, where every handle and every later owner finds it.

use std::sync::PoisonError;

use super::storage::Storage;
use super::{Filter, Turn};
use crate::clock::{Clock, Date, Movement, Timing};
use crate::locking::{Gate, Hold};
use crate::time::{Now, ceil_millis};

impl Turn<'_> {
    /// Forgets the oldest generation and begins a new one, beside readers and writers.
    ///
    /// # Panics
    /// If the filter has no generations.
    pub fn rotate(mut self) {
        let filter = self.filter;
        let oldest = filter.config.generations.expect("the filter has generations") as usize - 1;
        let hold = filter.forget(oldest, &mut self.gate);
        filter.with_clock(|clock, now| {
            filter.set_newest(filter.newest() + 1, &hold);
            clock.note_forgotten(oldest);
            clock.rotate(now);
        });
    }

    /// Forgets every generation whose time is up, and begins a new one if that is due. Readers
    /// and writers go on, and however late this is called, nothing that they add expires early.
    pub fn expire(mut self) {
        let filter = self.filter;
        self.forget_expired();
        // No writer can add to the newest generation between the look at its seal and its end.
        let hold = self.gate.hold();
        filter.with_clock(|clock, now| match clock.rotate_if_due(now) {
            0 => {}
            steps => filter.set_newest(filter.newest() + steps as u64, &hold),
        });
        drop(hold);
        self.forget_expired();
    }

    fn forget_expired(&mut self) {
        let filter = self.filter;
        while let Some(age) = filter.with_clock(|clock, now| clock.expired(now)).flatten() {
            drop(filter.forget(age, &mut self.gate));
            filter.with_clock(|clock, _| clock.note_forgotten(age));
        }
    }
}

impl Filter {
    /// Says that an owner makes the elements expire with this timing, or that none does any more.
    /// Does nothing to a filter without generations.
    pub fn set_timing(&self, timing: Option<Timing>) {
        self.with_clock(|clock, now| match timing {
            Some(timing) if clock.keep(timing, self.size() == 0, now) => self.stripes.outdate(),
            Some(_) => {}
            None => clock.is_kept = false,
        });
    }

    /// The timing by which an owner makes the elements expire.
    pub fn timing(&self) -> Option<Timing> {
        self.clock().filter(|clock| clock.is_kept)?.timing
    }

    /// The milliseconds from one rotation to the next, if the filter keeps time.
    pub fn period(&self) -> Option<u64> {
        let clock = self.clock().filter(|clock| clock.timing.is_some())?;
        Some(ceil_millis(clock.period()) as u64)
    }

    /// The milliseconds until [`Turn::expire`] has work to do, if it ever will.
    pub fn due_in(&self) -> Option<u64> {
        let wait = self.with_clock(|clock, now| Some(clock.next_due(now)? - now.steady))??;
        Some(ceil_millis(wait).max(0) as u64)
    }

    /// Whether the wall clock has stepped since the last call. Once it has stepped or drifted so far
    /// that the dates of earlier snapshots are wrong, the [revision](Self::revision) changes.
    pub fn notice_clock_step(&self) -> bool {
        let movement = self.with_clock(|clock, now| clock.wall.look(now)).flatten();
        if movement.is_some() {
            self.stripes.outdate();
        }
        movement == Some(Movement::Step)
    }

    /// The date of the snapshot that the contents came from.
    pub fn snapshot_date(&self) -> Option<Date> {
        self.clock()?.recorded
    }

    /// The date for a snapshot that is taken now.
    pub(crate) fn date(&self) -> Option<Date> {
        self.with_clock(|clock, now| clock.date(now))?
    }

    /// The clock as it stands, if the filter has generations.
    pub(crate) fn clock(&self) -> Option<Clock> {
        self.with_clock(|clock, _| *clock)
    }

    /// For a filter that no one else has yet.
    pub(crate) fn set_clock(&self, clock: Option<Clock>) {
        self.with_clock(|own, _| *own = clock.unwrap_or(*own));
    }

    /// Reads or changes the clock, if the filter has one. Writers do not take its lock: they
    /// break the seal in the store, and this keeps the two alike.
    pub(crate) fn with_clock<T>(&self, work: impl FnOnce(&mut Clock, Now) -> T) -> Option<T> {
        let (clock, generations) = self.clock.as_ref().zip(self.storage.generations())?;
        let mut clock = clock.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Now::read();
        let sealed = clock.sealed.filter(|_| generations.is_sealed());
        clock.sealed = sealed;
        let result = work(&mut clock, now);
        if clock.sealed.is_some() && clock.sealed != sealed {
            generations.seal();
        }
        Some(result)
    }

    /// The tag of the newest generation. 0 if there are none.
    pub(crate) fn newest(&self) -> u64 {
        self.storage.generations().map_or(0, |generations| generations.newest())
    }

    pub(crate) fn set_newest(&self, tag: u64, hold: &Hold) {
        if let Some(generations) = self.storage.generations() {
            generations.set_newest(tag, hold);
        }
    }

    /// Empties the generation of this age, which is not the newest.
    fn forget<'a>(&self, age: usize, gate: &'a mut Gate) -> Hold<'a> {
        let age = age as u64;
        match &self.storage {
            Storage::Expiring16(table) => table.forget(age, gate),
            Storage::ExpiringWide(table) => table.forget(age, gate),
            Storage::Expiring(table) => table.forget(age, gate),
            Storage::ExpiringCompact(table) => table.forget(age, gate),
            other => other.window().expect("a filter with a clock has ages").forget(age, gate),
        }
    }
}

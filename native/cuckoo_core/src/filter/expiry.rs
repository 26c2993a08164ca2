//! Rotating a filter that has generations, and knowing when that was last done.
//!
//! The filter never rotates itself. It keeps the time for whoever does, since it outlives them.

use std::sync::{MutexGuard, PoisonError};
use std::time::{Instant, SystemTime};

use super::storage::Storage;
use super::{Filter, Turn};
use crate::locking::Hold;

/// A moment in the life of a filter, in milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Date {
    /// By the wall clock, from 1970. Never 0.
    pub time: u64,
    /// How old the newest generation is.
    pub age: u64,
}

/// How an owner keeps a filter's time, in milliseconds.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// From one rotation to the next.
    pub period: u64,
    /// What to add to the wall clock.
    pub skew: i64,
}

/// Where a filter stands between two rotations.
#[derive(Clone, Copy, Debug)]
pub struct Phase {
    /// How old the newest generation is, in milliseconds.
    pub age: u64,
    /// How many rotations the filter has made.
    pub rotations: u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    /// When the newest generation began, or came from a snapshot.
    began: Instant,
    /// How old it was then.
    head_start: u64,
    rotations: u64,
    /// What to add to the wall clock, if snapshots are to have a date.
    skew: Option<i64>,
    /// That of the snapshot that the contents came from, until someone has gone by it.
    recorded: Option<Date>,
    /// The revision that those contents had. With any other, there may be younger elements.
    revision: Option<u64>,
}

impl Clock {
    pub(super) fn new() -> Self {
        let began = Instant::now();
        Self { began, head_start: 0, rotations: 0, skew: None, recorded: None, revision: None }
    }

    fn age(&self) -> u64 {
        self.head_start.saturating_add(self.began.elapsed().as_millis() as u64)
    }

    /// Both parts are rounded so that elements seem younger.
    pub(crate) fn date(&self) -> Option<Date> {
        Some(Date { time: (wall_clock(self.skew?) + 1).max(1), age: self.age() })
    }

    pub(crate) fn record(&mut self, date: Option<Date>, revision: u64) {
        (self.recorded, self.revision) = (date, Some(revision));
    }

    /// For contents that are taken over from another filter.
    pub(super) fn follow(&mut self, other: &Self, revision: u64) {
        (self.began, self.head_start) = (other.began, other.head_start);
        self.record(other.recorded, revision);
    }

    /// For a copy with this revision.
    pub(super) fn of(self, revision: u64) -> Self {
        Self { skew: None, revision: self.revision.map(|_| revision), ..self }
    }

    pub(super) fn restart(&mut self) {
        (self.began, self.head_start, self.recorded) = (Instant::now(), 0, None);
    }

    /// How long ago the snapshot's newest generation began. An overdue rotation counts as due
    /// when the snapshot was taken, and a clock that has gone back counts as no time.
    fn since_recorded(&self, timing: Timing) -> Option<u64> {
        let Date { time, age } = self.recorded?;
        Some(age.min(timing.period).saturating_add(wall_clock(timing.skew).saturating_sub(time)))
    }
}

fn wall_clock(skew: i64) -> u64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    (now.as_millis() as u64).saturating_add_signed(skew)
}

impl Turn<'_> {
    /// Forgets the oldest generation and begins a new one, beside readers and writers.
    ///
    /// # Panics
    /// If the filter has no generations.
    pub fn rotate(mut self) {
        self.rotate_once();
    }

    fn rotate_once(&mut self) {
        match &self.filter.storage {
            Storage::Expiring16(table) => table.rotate(&mut self.gate),
            Storage::Expiring(table) => table.rotate(&mut self.gate),
            Storage::ExpiringCompact(table) => table.rotate(&mut self.gate),
            Storage::Window16(window) => window.rotate(&mut self.gate),
            Storage::Window(window) => window.rotate(&mut self.gate),
            _ => panic!("the filter has no generations"),
        }
        let mut clock = self.filter.clock();
        clock.restart();
        clock.rotations += 1;
    }

    /// Lets contents that came from a snapshot go on ageing from its date. Says whether there
    /// was one that is not in the future.
    ///
    /// Several rotations at once would take new elements too. So it makes those that were missed
    /// only if nothing has been written since, and if the caller knows that the filter
    /// `is_private`. Otherwise at most one becomes due.
    pub fn resume(mut self, timing: Timing, is_private: bool) -> bool {
        let filter = self.filter;
        let (revision, began, clock) = (filter.revision(), Instant::now(), *filter.clock());
        filter.keep_time(timing.skew, 0);
        let Some((elapsed, count)) = clock.since_recorded(timing).zip(filter.config.generations)
        else {
            return false;
        };
        let head_start = if is_private && clock.revision == Some(revision) {
            (0..(elapsed / timing.period).min(count.into())).for_each(|_| self.rotate_once());
            elapsed % timing.period
        } else {
            elapsed.min(timing.period)
        };
        let mut now = filter.clock();
        (now.began, now.head_start, now.recorded) = (began, head_start, None);
        clock.recorded.is_some_and(|date| date.time <= wall_clock(timing.skew) + 1)
    }
}

impl Filter {
    /// Gives later snapshots a date, by the wall clock plus `skew`, and makes the newest
    /// generation older by `backdating`. Both are in milliseconds.
    pub fn keep_time(&self, skew: i64, backdating: u64) -> Phase {
        let mut clock = self.clock();
        clock.skew = self.config.generations.map(|_| skew);
        clock.head_start = clock.head_start.saturating_add(backdating);
        Phase { age: clock.age(), rotations: clock.rotations }
    }

    /// Where the filter stands between two rotations.
    pub fn phase(&self) -> Phase {
        let clock = self.clock();
        Phase { age: clock.age(), rotations: clock.rotations }
    }

    /// How long ago the newest generation began, for its youngest elements: over a period only
    /// in a filter that is just as a snapshot had it.
    pub fn time_since_rotation(&self, timing: Timing) -> u64 {
        let (revision, clock) = (self.revision(), *self.clock());
        let recorded = clock.since_recorded(timing).filter(|_| clock.revision == Some(revision));
        recorded.unwrap_or(clock.age().min(timing.period - 1))
    }

    /// The date of the snapshot that the contents came from, until someone has gone by it.
    pub fn snapshot_date(&self) -> Option<Date> {
        self.clock().recorded
    }

    pub(crate) fn clock(&self) -> MutexGuard<'_, Clock> {
        self.clock.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn clock_for_a_copy(&self, hold: &Hold) -> Clock {
        let clock = *self.clock();
        Clock { revision: clock.revision.filter(|&revision| revision == hold.revision()), ..clock }
    }

    /// The tag of the newest generation. 0 if there are none.
    pub(crate) fn newest(&self) -> u64 {
        self.storage.generations().map_or(0, |generations| generations.newest())
    }

    /// For contents from elsewhere. Their newest generation may have only just begun.
    pub(crate) fn set_newest(&self, tag: u64, hold: &Hold) {
        if let Some(generations) = self.storage.generations() {
            generations.set_newest(tag, hold);
            self.clock().restart();
        }
    }
}

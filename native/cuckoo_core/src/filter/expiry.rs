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

pub(crate) struct Clock {
    /// When the newest generation began, or came from a snapshot.
    began: Instant,
    /// How old it was then.
    head_start: u64,
    /// What to add to the wall clock, if snapshots are to have a date.
    skew: Option<i64>,
    /// That of the snapshot that the filter came from.
    pub(crate) recorded: Option<Date>,
}

impl Clock {
    pub(super) fn new() -> Self {
        Self { began: Instant::now(), head_start: 0, skew: None, recorded: None }
    }

    fn age(&self) -> u64 {
        self.head_start.saturating_add(self.began.elapsed().as_millis() as u64)
    }

    /// Both parts are rounded so that elements seem younger.
    pub(crate) fn date(&self) -> Option<Date> {
        let now = SystemTime::UNIX_EPOCH.elapsed().ok()?.as_millis() as u64 + 1;
        Some(Date { time: now.saturating_add_signed(self.skew?).max(1), age: self.age() })
    }
}

impl Turn<'_> {
    /// Forgets the oldest generation and begins a new one, beside readers and writers.
    ///
    /// # Panics
    /// If the filter has no generations.
    pub fn rotate(mut self) {
        match &self.filter.storage {
            Storage::Expiring16(table) => table.rotate(&mut self.gate),
            Storage::Expiring(table) => table.rotate(&mut self.gate),
            _ => panic!("the filter has no generations"),
        }
        self.filter.restart_clock();
    }
}

impl Filter {
    /// Gives later snapshots a date, by the wall clock plus `skew`, and makes the newest
    /// generation older by `backdating`. Returns its age. All are in milliseconds.
    pub fn keep_time(&self, skew: i64, backdating: u64) -> u64 {
        let mut clock = self.clock();
        clock.skew = self.config.generations.map(|_| skew);
        clock.head_start = clock.head_start.saturating_add(backdating);
        clock.age()
    }

    /// The age of the newest generation, in milliseconds.
    pub fn generation_age(&self) -> u64 {
        self.clock().age()
    }

    /// The date of the snapshot that the filter was opened from, if it had one.
    pub fn snapshot_date(&self) -> Option<Date> {
        self.clock().recorded
    }

    pub(crate) fn clock(&self) -> MutexGuard<'_, Clock> {
        self.clock.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The tag of the newest generation. 0 if there are none.
    pub(crate) fn newest(&self) -> u64 {
        self.storage.generations().map_or(0, |generations| generations.newest())
    }

    /// For contents from elsewhere. Their newest generation may have only just begun.
    pub(crate) fn set_newest(&self, tag: u64, hold: &Hold) {
        if let Some(generations) = self.storage.generations() {
            generations.set_newest(tag, hold);
            self.restart_clock();
        }
    }

    fn restart_clock(&self) {
        let mut clock = self.clock();
        (clock.began, clock.head_start) = (Instant::now(), 0);
    }
}

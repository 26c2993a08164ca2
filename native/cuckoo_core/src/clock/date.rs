//! A window's time in a snapshot, where it is in whole milliseconds on the wall clock.

use super::{Clock, MOST_GENERATIONS, WallWatch};
use crate::time::{MILLI, Nanos, Now, ceil_millis, from_millis};

/// A moment in the life of a window, as its snapshot records it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Date {
    /// Milliseconds from 1970, by the wall clock. Never 0.
    pub time: u64,
    /// How many milliseconds before that the newest generation began.
    pub age: u64,
}

impl Date {
    /// When the newest generation began, by the wall clock.
    fn began(self) -> Nanos {
        from_millis(self.time) - from_millis(self.age)
    }
}

impl Clock {
    /// The date for a snapshot, if the window keeps time.
    pub(crate) fn date(&self, now: Now) -> Option<Date> {
        let began = self.starts[0] + now.offset();
        // What came from a snapshot is not rounded up again for a slip of the two clocks' readings.
        // Or a window that restarted often enough would never age.
        let recorded = self.recorded.map(Date::began).filter(|old| (old - began).abs() < MILLI / 2);
        let time = ceil_millis(now.wall).max(1);
        let age = (time - ceil_millis(recorded.unwrap_or(began))).max(0);
        self.timing.map(|_| Date { time: time as u64, age: age as u64 })
    }

    /// For contents of this date. `now.wall` should come from the clock that made the date. If that
    /// clock has gone back, no time has passed.
    pub(crate) fn dated(generations: usize, date: Date, now: Now) -> Self {
        let ahead = from_millis(date.time) - now.wall;
        let taken = now.steady + ahead.min(MILLI);
        Self {
            starts: [taken - from_millis(date.age); MOST_GENERATIONS],
            sealed: Some(taken),
            wall: WallWatch::new(ahead <= MILLI, now),
            recorded: Some(date),
            ..Self::new(generations, now)
        }
    }

    /// For the contents of another machine's snapshot, which is at least `elapsed` old.
    pub(crate) fn of_copy(&self, date: Option<Date>, elapsed: Nanos, now: Now) -> Self {
        let Some(date) = date else {
            return self.undated(now);
        };
        let wall = from_millis(date.time) - MILLI + elapsed;
        let theirs = Self::dated(self.generations, date, Now { wall, ..now });
        Self { wall: WallWatch::new(false, now), ..theirs }
    }
}

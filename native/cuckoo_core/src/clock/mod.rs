//! When each generation of a window ended, and so when it may be forgotten.
//!
//! This is arithmetic alone: callers pass the time in, and `filter/expiry.rs` acts on the answers.
//! Generations go by their age, and the newest is 0. With `G` generations, the newest ends once it
//! is a *period* old, and a generation's *deadline* is `G - 1` periods after its end. Those periods
//! add up to at least the `ttl`.
//!
//! # Rounding
//!
//! Times are nanoseconds on the steady clock, and no arithmetic rounds them. Only snapshots and
//! callers have milliseconds. **A moment that goes out is rounded up, and an age that comes in counts
//! as a millisecond shorter.** Both make an element seem younger than it is, and never older.

mod ages;
mod date;
mod pace;
mod wall;

pub use date::Date;
pub use pace::Timing;
pub(crate) use wall::Movement;

use crate::time::{Nanos, Now};
use pace::Pace;
use wall::WallWatch;

const MOST_GENERATIONS: usize = 16;

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    generations: usize,
    /// When each generation began. That is also when the next older one ended.
    starts: [Nanos; MOST_GENERATIONS],
    /// The generations from this age on have been forgotten, and are empty.
    in_use: usize,
    /// A time since which nothing has been added to the newest generation.
    pub(crate) sealed: Option<Nanos>,
    /// The date of the snapshot that the contents came from.
    pub(crate) recorded: Option<Date>,
    /// It stays when the owner stops, and a copy has it too.
    pub(crate) timing: Option<Timing>,
    pace: Pace,
    /// Whether an owner is making the elements expire.
    pub(crate) is_kept: bool,
    pub(crate) wall: WallWatch,
}

impl Clock {
    pub(crate) fn new(generations: usize, now: Now) -> Self {
        Self {
            generations,
            starts: [now.steady; MOST_GENERATIONS],
            in_use: generations,
            sealed: None,
            recorded: None,
            timing: None,
            pace: Pace::default(),
            is_kept: false,
            wall: WallWatch::new(false, now),
        }
    }

    /// For contents with as many generations, whose newest may have only just begun.
    pub(crate) fn undated(&self, now: Now) -> Self {
        Self::new(self.generations, now)
    }

    /// For a copy that is made now. It has no owner.
    pub(crate) fn for_a_copy(&mut self, now: Now) -> Self {
        let mut copy = Self { is_kept: false, ..*self };
        copy.seal(now);
        copy
    }

    /// Keeps time by `timing` from now on. Returns whether earlier snapshots lack a right date.
    pub(crate) fn keep(&mut self, timing: Timing, is_empty: bool, now: Now) -> bool {
        if self.timing.replace(timing) != Some(timing) {
            self.pace = Pace::new(timing, self.generations);
            self.align_if(is_empty, now);
        }
        self.is_kept = true;
        self.wall.begin(now)
    }

    /// Notes that the newest generation has nothing younger than now, if the window keeps time.
    pub(crate) fn seal(&mut self, now: Now) {
        self.sealed = self.sealed.or(self.timing.map(|_| now.steady));
    }

    /// Takes over the ages of another window's contents, and keeps its own timing.
    pub(crate) fn follow(&mut self, other: &Self) {
        let Self { starts, in_use, sealed, recorded, .. } = *other;
        *self = Self { starts, in_use, sealed, recorded, ..*self };
    }

    /// Forgets when the generations began.
    pub(crate) fn restart(&mut self, is_empty: bool, now: Now) {
        self.follow(&self.undated(now));
        self.align_if(is_empty, now);
    }

    /// From one rotation to the next. 0 if the window keeps no time.
    pub(crate) fn period(&self) -> Nanos {
        self.pace.period
    }

    /// When the next generation is due to end or to be forgotten, if an owner keeps the time.
    pub(crate) fn next_due(&self, now: Now) -> Option<Nanos> {
        let (rotation, oldest) = (self.due(now), self.deadlines(now)[self.in_use - 1]);
        // Each rotation is a little late, so the oldest is always due just before the next one.
        let is_much_sooner = oldest < rotation - self.period() / 8;
        self.is_kept.then_some(if is_much_sooner { oldest } else { rotation })
    }

    /// The oldest generation, if its time is up. It is never the newest.
    pub(crate) fn expired(&self, now: Now) -> Option<usize> {
        let oldest = self.in_use - 1;
        (self.is_kept && oldest > 0 && self.deadlines(now)[oldest] <= now.steady).then_some(oldest)
    }

    pub(crate) fn note_forgotten(&mut self, age: usize) {
        self.in_use = age;
    }

    /// Ends the newest generation if that is due, and returns how much older all become. If it has
    /// been sealed for some periods, that is more than 1.
    pub(crate) fn rotate_if_due(&mut self, now: Now) -> usize {
        let (period, empty) = (self.period(), self.generations - self.in_use);
        if !self.is_kept || empty == 0 || now.steady < self.due(now) {
            return 0;
        }
        let end = self.end_of_newest(now);
        let missed = (now.steady - end).max(0) / period;
        let steps = (1 + missed).min(empty as Nanos) as usize;
        self.advance(steps, end, end + missed * period, now);
        steps
    }

    /// Ends the newest generation now, whether or not that is due.
    pub(crate) fn rotate(&mut self, now: Now) {
        self.advance(1, now.steady, now.steady, now);
    }

    /// When the newest generation is due to end.
    fn due(&self, now: Now) -> Nanos {
        self.pace.due(self.starts[0], now)
    }

    /// When the newest generation counts as ending. If its rotation is late, that is after its
    /// last add.
    fn end_of_newest(&self, now: Now) -> Nanos {
        let (due, last_add) = (self.due(now), self.sealed.unwrap_or(now.steady));
        self.pace.end_from(last_add - self.pace.lateness, due).max(due)
    }

    /// When each generation may be forgotten, by age.
    ///
    /// Generations count as ending at least a period apart. That dates the older ones of a
    /// snapshot, and lets a rotation that is made by hand, or in a hurry, bring all deadlines forward.
    fn deadlines(&self, now: Now) -> [Nanos; MOST_GENERATIONS] {
        let (mut ends, mut end) = ([self.end_of_newest(now); MOST_GENERATIONS], self.due(now));
        for (older, next_start) in ends[1..].iter_mut().zip(self.starts) {
            end = next_start.min(end - self.period());
            *older = end;
        }
        ends.map(|end| end + self.pace.lifespan)
    }

    /// The newest generation ends at `end`, and gets the age `steps`. A new one begins at `began`.
    fn advance(&mut self, steps: usize, end: Nanos, began: Nanos, now: Now) {
        self.starts.copy_within(..MOST_GENERATIONS - steps, steps);
        self.starts[..steps].fill(began);
        self.starts[steps - 1] = end;
        (self.in_use, self.sealed) = (self.in_use + steps, None);
        // After a delay the empty generations stand for recent periods again, for merges to use.
        self.starts[self.in_use - 1..].fill(began);
        let deadlines = &self.deadlines(now)[self.in_use..self.generations];
        self.in_use += deadlines.iter().take_while(|&&deadline| deadline > now.steady).count();
    }

    /// A window that has nothing to lose falls in with the wall clock at once.
    fn align_if(&mut self, is_empty: bool, now: Now) {
        if is_empty {
            let past = self.pace.past_multiple(self.starts[0], now);
            self.starts = self.starts.map(|start| start - past);
        }
    }
}

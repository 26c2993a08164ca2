//! How long a window's generations last.

use crate::time::{Nanos, Now, from_millis};

/// How a window keeps time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// The least time for which an element is found, in milliseconds.
    pub ttl: u64,
    /// Whether generations end at multiples of the period on the wall clock, so that the copies of
    /// a cluster forget together. Periods are then longer by `1 / G`.
    pub is_aligned: bool,
}

/// The spans that follow from a [`Timing`]. All are 0 for a window that keeps no time.
///
/// An aligned window keeps a generation for longer than its `ttl`. It spends that slack in three
/// ways, and so still forgets nothing early: half on `lateness`, a quarter on `skew`, and a quarter
/// on the `hurry` of all the periods for which a generation is kept.
#[derive(Clone, Copy, Default)]
pub(super) struct Pace {
    pub(super) is_aligned: bool,
    /// From one rotation to the next. It is a whole number of milliseconds.
    pub(super) period: Nanos,
    /// From a generation's end to its deadline: `G - 1` periods.
    pub(super) lifespan: Nanos,
    /// A rotation that is no later than this counts as on time.
    pub(super) lateness: Nanos,
    /// In a merge, deadlines that differ by no more than this count as the same.
    pub(super) skew: Nanos,
    /// How much a period may be cut short, to keep up with a wall clock that gains. That is at
    /// least 1.4% of it.
    pub(super) hurry: Nanos,
}

impl Pace {
    pub(super) fn new(Timing { ttl, is_aligned }: Timing, generations: usize) -> Self {
        let periods = generations as u64 - 1;
        let slack = if is_aligned { ttl / generations as u64 } else { 0 };
        let period = from_millis(ttl.saturating_add(slack).div_ceil(periods));
        let (periods, slack) = (Nanos::from(periods), from_millis(slack));
        Self {
            is_aligned,
            period,
            lifespan: period * periods,
            lateness: slack / 2,
            skew: slack / 4,
            hurry: slack / 4 / periods,
        }
    }

    /// When a generation that began at `start` is due to end.
    ///
    /// An aligned one ends on a multiple of the period, wherever the wall clock has put those by
    /// now. If the last multiple is only a little too early, as it is whenever that clock gains, the
    /// window hurries towards it. Otherwise it waits for the next one.
    pub(super) fn due(&self, start: Nanos, now: Now) -> Nanos {
        let end = start + self.period;
        match self.past_multiple(end, now) {
            past if past <= self.period / 4 => end - past.min(self.hurry),
            past => end - past + self.period,
        }
    }

    /// How long before `time` the wall clock shows a multiple of the period. 0 if not aligned.
    pub(super) fn past_multiple(&self, time: Nanos, now: Now) -> Nanos {
        if self.is_aligned { (time + now.offset()).rem_euclid(self.period) } else { 0 }
    }

    /// The first moment from `time` at which a generation may end, given that one ends at `due`.
    pub(super) fn end_from(&self, time: Nanos, due: Nanos) -> Nanos {
        if self.is_aligned { time + (due - time).rem_euclid(self.period) } else { time }
    }
}

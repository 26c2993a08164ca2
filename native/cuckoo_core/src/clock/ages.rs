//! Which generation of a window an element goes into when it comes from elsewhere.

use super::{Clock, MOST_GENERATIONS, Pace};
use crate::time::{MILLI, Nanos, Now};

/// For each age in one window, the age that its elements get in another. `None` drops them.
pub(crate) type AgeMap = [Option<u64>; MOST_GENERATIONS];

impl Clock {
    /// The age for an element that was added `ago`, to the millisecond. `None` if it has expired.
    pub(crate) fn age_of(&self, ago: Nanos, now: Now) -> Option<u64> {
        if self.timing.is_none() {
            return Some(0);
        }
        let (added, lifespan) = (now.steady - ago + MILLI, self.pace.lifespan);
        let is_alive = self.pace.end_from(added, self.due(now)) + lifespan > now.steady;
        is_alive.then(|| self.age_until(added + lifespan, now))
    }

    /// How a merge ages the elements of `source`, so that each lasts as long as it would have
    /// there. If this window keeps no time, they keep their ages.
    pub(crate) fn take_in(&mut self, source: &Self, now: Now) -> AgeMap {
        if self.timing.is_none() {
            self.restart(false, now);
            return std::array::from_fn(|age| Some(age as u64));
        }
        // Nothing tells the period of a window that has never kept time. It counts as having ours.
        let pace = source.timing.map_or(Pace { is_aligned: false, ..self.pace }, |_| source.pace);
        let theirs = Self { pace, ..*source };
        let skew = if source.timing == self.timing { self.pace.skew } else { 0 };
        let pause = theirs.pause(now);
        theirs.deadlines(now).map(|deadline| {
            let has_expired = theirs.is_kept && deadline <= now.steady;
            (!has_expired).then(|| self.age_until(deadline + pause - skew, now))
        })
    }

    /// For how long the window has not aged. One that has no owner and has missed a rotation stands
    /// where it stood when its newest generation began.
    fn pause(&self, now: Now) -> Nanos {
        let overdue = now.steady - self.due(now);
        if self.is_kept || overdue < 0 { 0 } else { overdue + self.pace.period }
    }

    /// The oldest generation that has time left and lasts until `deadline`, or else the newest.
    fn age_until(&self, deadline: Nanos, now: Now) -> u64 {
        let own = self.deadlines(now);
        let lasts = |&age: &usize| own[age] >= deadline && own[age] > now.steady;
        (1..self.in_use).rfind(lasts).unwrap_or(0) as u64
    }
}

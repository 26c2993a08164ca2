//! When each generation of a window ended, and so when it may be forgotten.
//!
//! This is arithmetic alone: callers pass the time in, and `filter/expiry.rs` acts on the answers.
//! Times are milliseconds on the steady clock. Generations go by their age, and the newest is 0.
//!
//! With `G` generations, the newest ends once it is a *period* old, and a generation's *deadline*
//! is `G - 1` periods after its end. Those periods add up to at least the `ttl`.

use crate::time::Now;

const MOST_GENERATIONS: usize = 16;
/// Longer spans in a snapshot count as this long, so that no sum overflows.
const LONGEST_SPAN: u64 = 1 << 52;
/// The two clocks are read one after the other, so a smaller change between them is no step.
const LEAST_STEP: u64 = 50;

/// A moment in the life of a window, as its snapshot records it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Date {
    /// Milliseconds from 1970, by the wall clock. Never 0.
    pub time: u64,
    /// How many milliseconds old the newest generation is.
    pub age: u64,
}

/// How a window keeps time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    /// The least time for which an element is found, in milliseconds.
    pub ttl: u64,
    /// Whether generations end at multiples of the period on the wall clock, so that the copies of
    /// a cluster forget together. Periods are then longer by `1 / G`. Three quarters of that slack
    /// make up for a late rotation, and one quarter for clocks that differ.
    pub is_aligned: bool,
}

/// For each age in one window, the age that its elements get in another. `None` drops them.
pub(crate) type AgeMap = [Option<u64>; MOST_GENERATIONS];

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    generations: usize,
    /// When each generation began, at the latest. That is also when the next older one ended.
    starts: [i64; MOST_GENERATIONS],
    /// The generations from this age on have been forgotten, and are empty.
    in_use: usize,
    /// A time since which nothing has been added to the newest generation.
    pub(crate) sealed: Option<i64>,
    /// It stays when the owner stops, and a copy has it too.
    pub(crate) timing: Option<Timing>,
    /// Whether an owner is making the elements expire.
    pub(crate) is_kept: bool,
    /// The [`Now::offset`] by which the window's last date was right, if it had one.
    offset: Option<i64>,
    /// The date of the snapshot that the contents came from.
    pub(crate) recorded: Option<Date>,
}

impl Clock {
    pub(crate) fn new(generations: u32, now: Now) -> Self {
        Self {
            generations: generations as usize,
            starts: [now.steady; MOST_GENERATIONS],
            in_use: generations as usize,
            sealed: None,
            timing: None,
            is_kept: false,
            offset: None,
            recorded: None,
        }
    }

    /// For contents of this date. `now.wall` should come from the clock that made the date. If it
    /// is before the date, no time has passed.
    pub(crate) fn dated(generations: u32, date: Date, now: Now) -> Self {
        let [time, age] = [date.time, date.age].map(|span| span.min(LONGEST_SPAN) as i64);
        let taken = now.steady + 1 - (now.wall + 1 - time).max(0);
        Self {
            starts: [taken - age; MOST_GENERATIONS],
            sealed: Some(taken),
            offset: (time <= now.wall + 1).then_some(now.offset()),
            recorded: Some(date),
            ..Self::new(generations, now)
        }
    }

    /// For the contents of another member, which rotates every `period`. `now.wall` is its time.
    pub(crate) fn of_member(&self, date: Date, period: u64, now: Now) -> Self {
        let mut theirs = Self::dated(self.generations as u32, date, now);
        let unaligned = Timing { ttl: period * (self.generations as u64 - 1), is_aligned: false };
        theirs.timing = self.timing.filter(|_| self.period() == period as i64).or(Some(unaligned));
        theirs.align_from(theirs.allowed_lateness());
        theirs
    }

    /// For the contents of another machine's snapshot, which is at least `elapsed` old.
    pub(crate) fn of_copy(&self, date: Option<Date>, elapsed: u64, now: Now) -> Self {
        date.map_or(self.undated(now), |date| {
            let wall = date.time.saturating_add(elapsed).min(LONGEST_SPAN) as i64 - 1;
            let theirs = Self::dated(self.generations as u32, date, Now { wall, ..now });
            Self { offset: None, ..theirs }
        })
    }

    /// For contents with as many generations, whose newest may have only just begun.
    pub(crate) fn undated(&self, now: Now) -> Self {
        Self::new(self.generations as u32, now)
    }

    /// The date for a snapshot, if the window keeps time. Rounding makes elements seem younger.
    pub(crate) fn date(&self, now: Now) -> Option<Date> {
        let (time, age) = ((now.wall + 1).max(1), (now.steady + 1 - self.starts[0]).max(0));
        self.timing.map(|_| Date { time: time as u64, age: age as u64 })
    }

    /// Keeps time by `timing` from now on. Returns whether earlier snapshots lack a right date.
    pub(crate) fn keep(&mut self, timing: Timing, is_empty: bool, now: Now) -> bool {
        let (is_new, is_misdated) = (self.timing != Some(timing), self.offset.is_none());
        (self.timing, self.is_kept) = (Some(timing), true);
        self.offset.get_or_insert(now.offset());
        if is_new {
            self.align(is_empty);
        }
        is_misdated
    }

    /// Whether the wall clock has stepped since the last call, or since the contents were dated.
    pub(crate) fn notice_step(&mut self, now: Now) -> bool {
        let has_stepped = self.offset.is_some_and(|old| old.abs_diff(now.offset()) >= LEAST_STEP);
        if has_stepped {
            self.offset = Some(now.offset());
            self.align_from(0);
        }
        has_stepped
    }

    /// For a copy that is made now. It has no owner.
    pub(crate) fn for_a_copy(&mut self, now: Now) -> Self {
        let mut copy = Self { is_kept: false, ..*self };
        copy.seal(now);
        copy
    }

    /// Notes that the newest generation has nothing younger than now, if the window keeps time.
    pub(crate) fn seal(&mut self, now: Now) {
        self.sealed = self.sealed.or(self.timing.map(|_| now.steady + 1));
    }

    /// Takes over the ages of another window's contents, and keeps its own timing.
    pub(crate) fn follow(&mut self, other: &Self) {
        *self = Self { timing: self.timing, is_kept: self.is_kept, offset: self.offset, ..*other };
    }

    /// Forgets when the generations began.
    pub(crate) fn restart(&mut self, is_empty: bool, now: Now) {
        self.follow(&self.undated(now));
        self.align(is_empty);
    }

    /// From one rotation to the next. 0 if the window keeps no time.
    pub(crate) fn period(&self) -> i64 {
        self.period_for(self.timing.map_or(0, |timing| timing.ttl as i64 + self.slack()))
    }

    /// When the next generation is due to end or to be forgotten, if an owner keeps the time.
    pub(crate) fn next_due(&self) -> Option<i64> {
        let rotation = self.starts[0] + self.period();
        let oldest = self.closed().next().map(|age| self.deadline(age));
        // Each rotation is a little late, so the oldest is always due just before the next one.
        let much_sooner = oldest.filter(|&deadline| deadline < rotation - self.period() / 8);
        self.is_kept.then_some(much_sooner.unwrap_or(rotation))
    }

    /// The oldest generation, if its time is up. It is never the newest.
    pub(crate) fn expired(&self, now: i64) -> Option<usize> {
        self.closed().next().filter(|&age| self.is_kept && self.deadline(age) <= now)
    }

    pub(crate) fn note_forgotten(&mut self, age: usize) {
        self.in_use = age;
    }

    /// Ends the newest generation if that is due, and returns how much older all become. If it has
    /// been sealed for some periods, that is more than 1.
    pub(crate) fn rotate_if_due(&mut self, now: i64) -> usize {
        let (period, empty) = (self.period(), self.generations - self.in_use);
        if !self.is_kept || empty == 0 || now < self.starts[0] + period {
            return 0;
        }
        let end = self.end(0, now);
        let missed = (now - end).max(0) / period;
        let steps = (1 + missed).min(empty as i64) as usize;
        self.advance(steps, end, end + missed * period, now);
        steps
    }

    /// Ends the newest generation now, whether or not that is due.
    pub(crate) fn rotate(&mut self, now: i64) {
        self.advance(1, now + 1, now + 1, now);
    }

    /// The age for an element that was added `ago`. `None` if it has expired.
    pub(crate) fn age_of(&self, ago: u64, now: i64) -> Option<u64> {
        let end = self.aligned(now + 1 - ago.min(LONGEST_SPAN) as i64);
        self.timing.map_or(Some(0), |_| self.age_until(end + self.lifespan(), 0, now))
    }

    /// How a merge ages the elements of `source`, so that each lasts as long as it would have
    /// there. If this window keeps no time, they keep their ages.
    pub(crate) fn take_in(&mut self, source: &Self, now: Now) -> AgeMap {
        if self.timing.is_none() {
            self.restart(false, now);
            return std::array::from_fn(|age| Some(age as u64));
        }
        let now = now.steady;
        let mut theirs = *source;
        if source.timing.is_none() {
            // Nothing tells its period. It counts as having this one's, and as never overdue.
            let began = source.starts[0].max(source.sealed.unwrap_or(now + 1) - self.period());
            theirs.starts = [began; MOST_GENERATIONS];
            theirs.timing = Some(Timing { ttl: self.lifespan() as u64, is_aligned: false });
        }
        let leeway = if source.timing == self.timing { self.slack() / 4 } else { 0 };
        let age = |age| self.age_until(theirs.end(age, now) + theirs.lifespan(), leeway, now);
        std::array::from_fn(age)
    }

    /// The oldest generation that lasts until `deadline`, less `leeway`, or else the newest.
    fn age_until(&self, deadline: i64, leeway: i64, now: i64) -> Option<u64> {
        let lasts = |&age: &usize| self.deadline(age) >= (deadline - leeway).max(now + 1);
        (deadline > now).then(|| self.closed().find(lasts).unwrap_or(0) as u64)
    }

    /// The generations that have ended and are not yet forgotten, oldest first.
    fn closed(&self) -> impl Iterator<Item = usize> + use<> {
        (1..self.in_use).rev()
    }

    fn deadline(&self, age: usize) -> i64 {
        self.end_of_closed(age) + self.lifespan()
    }

    /// When a generation ended, or for the newest, when it ends if it is rotated on time.
    fn end(&self, age: usize, now: i64) -> i64 {
        if age > 0 {
            return self.end_of_closed(age);
        }
        let last_add = self.sealed.unwrap_or(now + 1);
        self.aligned(last_add - self.allowed_lateness()).max(self.starts[0] + self.period())
    }

    /// Generations count as ending at least a period apart. That dates the older ones of a
    /// snapshot, and lets a rotation by hand bring all deadlines forward.
    fn end_of_closed(&self, age: usize) -> i64 {
        self.starts[..age].iter().fold(i64::MAX, |end, &start| start.min(end - self.period()))
    }

    /// The newest generation ends at `end`, and gets the age `steps`. A new one begins at `began`.
    fn advance(&mut self, steps: usize, end: i64, began: i64, now: i64) {
        self.starts.copy_within(..MOST_GENERATIONS - steps, steps);
        self.starts[..steps].fill(began);
        self.starts[steps - 1] = end;
        (self.in_use, self.sealed) = (self.in_use + steps, None);
        // After a delay the empty generations stand for recent periods again, for merges to use.
        self.starts[self.in_use - 1..].fill(began);
        while self.in_use < self.generations && self.deadline(self.in_use) > now {
            self.in_use += 1;
        }
    }

    /// Moves the start of the newest generation onto a multiple of the period. It moves back no
    /// further than the slack of one period makes up for, unless there is nothing to lose.
    fn align(&mut self, is_empty: bool) {
        if let Some(Timing { ttl, is_aligned: true }) = self.timing {
            self.align_from(self.period() - if is_empty { 1 } else { self.period_for(ttl as i64) });
        }
    }

    fn align_from(&mut self, back: i64) {
        let shift = self.aligned(self.starts[0] - back) - self.starts[0];
        self.starts.iter_mut().for_each(|start| *start += shift);
    }

    /// The first moment from `time` at which a generation may end.
    fn aligned(&self, time: i64) -> i64 {
        match (self.timing, self.offset) {
            (Some(Timing { is_aligned: true, .. }), Some(offset)) => {
                time + (-time - offset).rem_euclid(self.period())
            }
            _ => time,
        }
    }

    fn lifespan(&self) -> i64 {
        self.period() * (self.generations as i64 - 1)
    }

    fn period_for(&self, lifespan: i64) -> i64 {
        (lifespan as u64).div_ceil(self.generations as u64 - 1) as i64
    }

    fn slack(&self) -> i64 {
        let aligned = self.timing.filter(|timing| timing.is_aligned);
        aligned.map_or(0, |timing| timing.ttl as i64 / self.generations as i64)
    }

    fn allowed_lateness(&self) -> i64 {
        self.slack() * 3 / 4
    }
}

//! Notices when the wall clock has moved so far that the date in a window's snapshot is wrong.

use crate::time::{MILLI, Nanos, Now};

/// A date that is wrong by less than this is not worth a save.
const LEAST_CHANGE: Nanos = 50 * MILLI;
/// Clocks drift by up to 1%. One part in this many is a little more.
const MOST_DRIFT: Nanos = 80;

/// How the wall clock has moved against the steady one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Movement {
    Drift,
    Step,
}

#[derive(Clone, Copy)]
pub(crate) struct WallWatch {
    /// The [`Now::offset`] by which the window's last date was right, if it had one.
    dated_by: Option<Nanos>,
    last_look: Now,
}

impl WallWatch {
    pub(super) fn new(has_right_date: bool, now: Now) -> Self {
        Self { dated_by: has_right_date.then_some(now.offset()), last_look: now }
    }

    /// Call when the window gets an owner. Returns whether earlier snapshots lack a right date.
    pub(super) fn begin(&mut self, now: Now) -> bool {
        let is_misdated = self.dated_by.is_none();
        self.dated_by.get_or_insert(now.offset());
        is_misdated
    }

    /// What has made earlier dates wrong since the last look, if anything has.
    pub(crate) fn look(&mut self, now: Now) -> Option<Movement> {
        let last = std::mem::replace(&mut self.last_look, now);
        self.dated_by.filter(|offset| (now.offset() - offset).abs() >= LEAST_CHANGE)?;
        self.dated_by = Some(now.offset());
        let by_drift = LEAST_CHANGE + (now.steady - last.steady) / MOST_DRIFT;
        let is_sudden = (now.offset() - last.offset()).abs() >= by_drift;
        Some(if is_sudden { Movement::Step } else { Movement::Drift })
    }
}

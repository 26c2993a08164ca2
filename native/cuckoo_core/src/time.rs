//! The machine's two clocks.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::{Instant, SystemTime};

/// A time or a span in nanoseconds. It is so wide that no sum of `u64` milliseconds overflows.
pub type Nanos = i128;

/// One millisecond.
pub const MILLI: Nanos = 1_000_000;

/// Two readings count as simultaneous if they are this close.
const SIMULTANEOUS: Nanos = MILLI / 50;

/// Whether a test has stopped the clocks. Only then does anyone lock [`STOPPED_AT`].
static IS_STOPPED: AtomicBool = AtomicBool::new(false);
static STOPPED_AT: Mutex<Option<Now>> = Mutex::new(None);

/// One reading of both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// The monotonic clock. It never steps, and means nothing outside this program.
    pub steady: Nanos,
    /// The wall clock, from 1970. It dates snapshots, and may step or drift either way.
    pub wall: Nanos,
}

impl Now {
    /// Reads the clocks.
    pub fn read() -> Self {
        if IS_STOPPED.load(Relaxed)
            && let Some(time) = *STOPPED_AT.lock().unwrap_or_else(PoisonError::into_inner)
        {
            return time;
        }
        // If the thread is preempted between the two clocks, the gap would pass for a step.
        let (mut before, mut tries) = (steady(), 0);
        loop {
            let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as Nanos;
            let steady = steady();
            if steady - before <= SIMULTANEOUS || tries == 4 {
                return Self { steady, wall };
            }
            (before, tries) = (steady, tries + 1);
        }
    }

    /// For tests: from now on every filter reads this time, or with `None` the real one again.
    pub fn stop_at(time: Option<Self>) {
        *STOPPED_AT.lock().unwrap_or_else(PoisonError::into_inner) = time;
        IS_STOPPED.store(time.is_some(), Relaxed);
    }

    /// How far the wall clock is ahead of the steady one.
    pub(crate) fn offset(self) -> Nanos {
        self.wall - self.steady
    }
}

fn steady() -> Nanos {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_nanos() as Nanos
}

pub(crate) fn from_millis(millis: impl Into<Nanos>) -> Nanos {
    millis.into() * MILLI
}

/// The first whole millisecond from `time`.
pub(crate) fn ceil_millis(time: Nanos) -> Nanos {
    (time + MILLI - 1).div_euclid(MILLI)
}

//! The machine's two clocks, in milliseconds.

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Instant, SystemTime};

/// One reading of both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// The monotonic clock. It never steps, and means nothing outside this program.
    pub steady: i64,
    /// The wall clock, from 1970. It dates snapshots, and may step either way.
    pub wall: i64,
}

impl Now {
    /// Reads the clocks.
    pub fn read() -> Self {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        let stopped = *stopped();
        stopped.unwrap_or_else(|| Self {
            steady: START.elapsed().as_millis() as i64,
            wall: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64,
        })
    }

    /// For tests: from now on every filter reads this time, or with `None` the real one again.
    pub fn stop_at(time: Option<Self>) {
        *stopped() = time;
    }

    /// How far the wall clock is ahead of the steady one. It changes when the wall clock steps.
    pub(crate) fn offset(self) -> i64 {
        self.wall - self.steady
    }
}

fn stopped() -> MutexGuard<'static, Option<Now>> {
    static STOPPED: Mutex<Option<Now>> = Mutex::new(None);
    STOPPED.lock().unwrap_or_else(PoisonError::into_inner)
}

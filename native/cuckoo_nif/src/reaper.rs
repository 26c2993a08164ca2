//! Frees large filters on a thread of their own. A resource's destructor runs on a
//! normal scheduler, and giving back a gigabyte takes milliseconds.

use std::sync::OnceLock;
use std::sync::mpsc::{Sender, channel};
use std::thread;

use cuckoo_core::Filter;

const LARGE: usize = 256 << 10;

static QUEUE: OnceLock<Sender<Filter>> = OnceLock::new();

/// Starts the thread, the first time.
pub(crate) fn start() {
    QUEUE.get_or_init(|| {
        let (queue, filters) = channel();
        let thread = thread::Builder::new().name("cuckoo_reaper".into()).stack_size(128 << 10);
        let _ = thread.spawn(move || filters.into_iter().for_each(drop));
        queue
    });
}

pub(crate) fn dispose(filter: Filter) {
    if let Some(queue) = QUEUE.get().filter(|_| filter.memory() >= LARGE) {
        // If the thread could not start, the filter is dropped here with the error.
        let _ = queue.send(filter);
    }
}

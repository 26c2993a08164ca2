//! Refuses an allocation that the system would grant but could not back.
//!
//! Linux overcommits: it maps more than it has, and kills the process when the
//! pages are touched. Elsewhere these files are missing and the allocator decides.

use std::fs::read_to_string;
use std::sync::{Mutex, PoisonError};

/// Smaller requests are not worth three file reads.
const CHECKED_FROM: u64 = 16 << 20;

/// The memory for a table could not be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not enough memory for the table")]
pub struct OutOfMemory;

/// Runs `allocate`, which must touch what it allocates, unless the machine or the
/// container has fewer than `bytes` to spare.
pub fn if_memory_allows<T>(
    bytes: u64,
    allocate: impl FnOnce(usize) -> Option<T>,
) -> Result<T, OutOfMemory> {
    // One at a time, or two could both count on the same spare memory.
    static TURN: Mutex<()> = Mutex::new(());
    let turn = (bytes >= CHECKED_FROM).then(|| TURN.lock().unwrap_or_else(PoisonError::into_inner));
    let lacking = |spare: Option<u64>| spare.is_some_and(|spare| spare < bytes);
    if turn.is_some() && (lacking(in_machine()) || lacking(in_container())) {
        return Err(OutOfMemory);
    }
    usize::try_from(bytes).ok().and_then(allocate).ok_or(OutOfMemory)
}

fn in_machine() -> Option<u64> {
    let info = read_to_string("/proc/meminfo").ok()?;
    Some(field(&info, "MemAvailable:")? + field(&info, "SwapFree:")?)
}

fn in_container() -> Option<u64> {
    let limit = read_to_string("/sys/fs/cgroup/memory.max")
        .or_else(|_| read_to_string("/sys/fs/cgroup/memory/memory.limit_in_bytes"));
    let limit: u64 = limit.ok()?.trim().parse().ok()?;
    let used = field(&read_to_string("/proc/self/status").ok()?, "RssAnon:")?;
    Some(limit.saturating_sub(used))
}

/// The bytes in a line such as `MemAvailable:   1024 kB`.
fn field(text: &str, name: &str) -> Option<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    let kilobytes: u64 = rest.split_whitespace().next()?.parse().ok()?;
    Some(kilobytes * 1024)
}

#[cfg(all(test, target_os = "linux", not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn refuses_more_than_the_machine_has() {
        let spare = in_machine().unwrap();
        assert_eq!(if_memory_allows(spare * 2, Some), Err(OutOfMemory));
        assert_eq!(if_memory_allows(CHECKED_FROM, Some), Ok(16 << 20));
    }
}

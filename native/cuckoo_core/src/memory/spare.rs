//! Refuses an allocation that the system would grant but could not back.
//!
//! Linux overcommits: it maps more than it has, and kills the process when the
//! pages are touched. Elsewhere these files are missing and the allocator decides.

use std::fs::read_to_string;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::cgroup;

/// Smaller requests are not worth the file reads.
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
    // What is being allocated now, or two could both count on the same spare memory.
    static PENDING: AtomicU64 = AtomicU64::new(0);

    let allocate = || usize::try_from(bytes).ok().and_then(allocate);
    if bytes < CHECKED_FROM {
        return allocate().ok_or(OutOfMemory);
    }
    let spare = [in_machine(), cgroup::spare(Path::new("/"))]
        .into_iter()
        .flatten()
        .min()
        .unwrap_or(u64::MAX);
    let reserve = |pending: u64| pending.checked_add(bytes).filter(|&wanted| wanted <= spare);
    PENDING.fetch_update(Relaxed, Relaxed, reserve).map_err(|_| OutOfMemory)?;
    let allocated = allocate();
    PENDING.fetch_sub(bytes, Relaxed);
    allocated.ok_or(OutOfMemory)
}

fn in_machine() -> Option<u64> {
    let info = read_to_string("/proc/meminfo").ok()?;
    Some(field(&info, "MemAvailable:")? + field(&info, "SwapFree:")?)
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

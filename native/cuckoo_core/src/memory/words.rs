//! Zeroed arrays of atomic words, allocated fallibly.

#![allow(unsafe_code)]

use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::{Arc, atomic};

use memmap2::MmapMut;

use super::spare::{OutOfMemory, if_memory_allows};
use super::sync::AtomicU64;

const PAGE: usize = 4 << 10;
const HUGE_PAGE: usize = 2 << 20;
/// From this size an array is mapped, so that freeing it gives it back to the system.
const MAPPED_FROM: usize = 256 << 10;

static EVER_ALLOCATED: atomic::AtomicU64 = atomic::AtomicU64::new(0);

/// The bytes allocated for tables since the program started, freed ones included.
pub fn bytes_ever_allocated() -> u64 {
    EVER_ALLOCATED.load(Relaxed)
}

/// An array whose every page has been touched, so that no later write faults.
pub(crate) struct Words {
    /// Points into `owner`. Kept beside it so that an access need not ask which kind it is.
    words: NonNull<[AtomicU64]>,
    owner: Owner,
}

enum Owner {
    Heap(Vec<AtomicU64>),
    #[cfg_attr(not(target_os = "linux"), expect(dead_code, reason = "it only has to be dropped"))]
    Mapped(MmapMut),
    Shared(Arc<Words>),
}

// SAFETY: `Words` owns what it points to, and hands it out only as shared atomics.
unsafe impl Send for Words {}
// SAFETY: as for `Send`.
unsafe impl Sync for Words {}

impl Words {
    pub(crate) fn zeroed(len: u64) -> Result<Self, OutOfMemory> {
        let bytes = len.checked_mul(8).ok_or(OutOfMemory)?;
        let words = if_memory_allows(bytes, |bytes| match bytes {
            ..MAPPED_FROM => Self::on_heap(bytes / 8),
            _ => Self::mapped(bytes),
        })?;
        EVER_ALLOCATED.fetch_add(bytes, Relaxed);
        Ok(words)
    }

    fn on_heap(len: usize) -> Option<Self> {
        let mut heap = Vec::new();
        heap.try_reserve_exact(len).ok()?;
        heap.resize_with(len, || AtomicU64::new(0));
        let words = NonNull::from(heap.as_slice());
        let owner = Owner::Heap(heap);
        Some(Self { words, owner })
    }

    fn mapped(bytes: usize) -> Option<Self> {
        assert_eq!(size_of::<AtomicU64>(), 8, "loom's atomics cannot be mapped");
        // Start on a huge page. The slack is never touched, so it takes no memory.
        let alignment = if bytes < HUGE_PAGE { PAGE } else { HUGE_PAGE };
        let mut map = MmapMut::map_anon(bytes.checked_add(alignment - PAGE)?).ok()?;
        let start = map.as_ptr().addr().wrapping_neg() % alignment;
        // A hint: without it the table works all the same, with more TLB misses.
        #[cfg(target_os = "linux")]
        let _ = map.advise_range(memmap2::Advice::HugePage, start, bytes - bytes % HUGE_PAGE);

        let first = NonNull::from(&mut map[start..start + bytes]).cast();
        let words = NonNull::slice_from_raw_parts(first, bytes / 8);
        let owner = Owner::Mapped(map);
        let words = Self { words, owner };
        // Touching each page holds no lock for long, as asking the kernel to populate them would.
        for word in words.iter().step_by(PAGE / 8) {
            word.store(0, Relaxed);
        }
        Some(words)
    }

    /// A second way to the same words, which live as long as either does.
    pub(crate) fn share(&mut self) -> Self {
        let nothing = Self { words: NonNull::from(&[][..]), owner: Owner::Heap(Vec::new()) };
        let whole = Arc::new(std::mem::replace(self, nothing));
        *self = Self { words: whole.words, owner: Owner::Shared(whole.clone()) };
        Self { words: whole.words, owner: Owner::Shared(whole) }
    }

    pub(crate) fn addresses(&self) -> Range<usize> {
        let Range { start, end } = self.as_ptr_range();
        start.addr()..end.addr()
    }

    /// The bytes that the array takes from the system.
    pub(crate) fn memory(&self) -> usize {
        match &self.owner {
            Owner::Heap(heap) => heap.capacity() * 8,
            Owner::Mapped(_) => (self.len() * 8).next_multiple_of(PAGE),
            Owner::Shared(whole) => whole.memory(),
        }
    }
}

impl Deref for Words {
    type Target = [AtomicU64];

    #[inline(always)]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: `words` is aligned, initialised (zero bytes are a valid atomic), and lies
        // in memory that `owner` neither moves nor frees before `self` is dropped.
        unsafe { self.words.as_ref() }
    }
}

/// Gives a mapping back in steps. One `munmap` of a gigabyte holds the process's
/// address-space lock, and with it every thread that allocates, for milliseconds.
#[cfg(target_os = "linux")]
impl Drop for Words {
    fn drop(&mut self) {
        let Owner::Mapped(map) = &self.owner else {
            return;
        };
        for start in (0..map.len()).step_by(HUGE_PAGE) {
            let len = HUGE_PAGE.min(map.len() - start);
            let advice = memmap2::UncheckedAdvice::DontNeed;
            // SAFETY: the range lies in the mapping, and nothing borrows it any more.
            let _ = unsafe { map.unchecked_advise_range(advice, start, len) };
        }
    }
}

pub(crate) fn overwrite(words: &[AtomicU64], values: impl Iterator<Item = u64>) {
    for (word, value) in words.iter().zip(values) {
        // Release: see `Watch::is_quiet`.
        word.store(value, Release);
    }
}

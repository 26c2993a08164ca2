//! Instructions that have no portable spelling. All are in their target's baseline.

#![allow(unsafe_code)]

use super::sync::AtomicU64;

/// Starts loading `words[index]` into the cache, and if `to_write`, takes its line from the
/// other cores at the same time. The index need not be in range.
#[inline(always)]
pub(crate) fn prefetch(words: &[AtomicU64], index: usize, to_write: bool) {
    let address = words.as_ptr().wrapping_add(index);
    #[allow(unused_macros)]
    macro_rules! hint {
        ($instruction:literal) => {
            // SAFETY: a prefetch accesses nothing and cannot fault.
            unsafe { std::arch::asm!(concat!($instruction, " [{}]"), in(reg) address, options(nostack, readonly, preserves_flags)) }
        };
    }
    // An x86-64 that lacks `prefetchw` takes it for a no-op.
    #[cfg(target_arch = "x86_64")]
    if to_write {
        hint!("prefetchw")
    } else {
        hint!("prefetcht0")
    }
    #[cfg(target_arch = "aarch64")]
    if to_write {
        hint!("prfm pstl1keep,")
    } else {
        hint!("prfm pldl1keep,")
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = (address, to_write);
}

/// Whether either of two buckets of four slots, each in the low end of a word, has
/// `value`: one vector comparison. `None` where there is none for `bits`.
#[inline(always)]
pub(crate) fn either_has(buckets: [u64; 2], bits: u32, value: u64) -> Option<bool> {
    // SAFETY: these compute on registers alone. SSE2 is part of x86-64.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use std::arch::x86_64::*;
        let slots = _mm_set_epi64x(buckets[1] as i64, buckets[0] as i64);
        match bits {
            8 => Some(
                _mm_movemask_epi8(_mm_cmpeq_epi8(slots, _mm_set1_epi8(value as i8))) & 0x0f0f != 0,
            ),
            16 => {
                Some(_mm_movemask_epi8(_mm_cmpeq_epi16(slots, _mm_set1_epi16(value as i16))) != 0)
            }
            _ => None,
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    {
        let _ = (buckets, bits, value);
        None
    }
}

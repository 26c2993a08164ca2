//! Looking for a value in two buckets of four slots with a few AVX2 instructions, whatever the
//! width of a slot, up to 32 bits.
//!
//! Each bucket is read with one unaligned load from the byte in which it starts. Only x86-64 allows
//! that beside atomic writes.

#![allow(unsafe_code)]

use super::sync::{AtomicU64, MODELLED};

/// The constants for one width. Having them shows that the CPU has AVX2.
#[derive(Clone, Copy)]
#[cfg_attr(not(target_arch = "x86_64"), expect(dead_code, reason = "no instruction reads them"))]
pub(crate) struct Quads(&'static Lanes);

/// Each slot goes into a lane of 64 bits. With an odd width a bucket may start in the middle of a
/// byte, so the first three fields have a second row for that.
#[repr(C, align(32))]
struct Lanes {
    /// The bytes of the bucket that each lane takes.
    bytes: [[[u8; 8]; 4]; 2],
    /// The shifts that bring a slot to the start of its lane's low half, or of its high half.
    right: [[u64; 4]; 2],
    left: [[u64; 4]; 2],
    mask: [u32; 8],
    bucket_bits: u64,
}

static LANES: [Lanes; 32] = {
    let mut all = [const { Lanes::new(1) }; 32];
    let mut index = 0;
    while index < all.len() {
        all[index] = Lanes::new(index as u64 + 1);
        index += 1;
    }
    all
};

impl Lanes {
    const fn new(bits: u64) -> Self {
        let (mut bytes, mut right, mut left) = ([[[0; 8]; 4]; 2], [[0; 4]; 2], [[0; 4]; 2]);
        let mut index = 0;
        while index < 8 {
            let (row, slot) = (index / 4, index % 4);
            let start = 4 * row as u64 + slot as u64 * bits;
            // The instruction takes these modulo 16. Those that wrap lie outside the mask.
            bytes[row][slot] =
                (0x0706_0504_0302_0100 + start / 8 * 0x0101_0101_0101_0101).to_le_bytes();
            (right[row][slot], left[row][slot]) = (start % 8, 32 - start % 8);
            index += 1;
        }
        Self { bytes, right, left, mask: [u32::MAX >> (32 - bits); 8], bucket_bits: 4 * bits }
    }
}

impl Quads {
    /// Whether this build can have them on any machine.
    pub(crate) const ARE_POSSIBLE: bool = cfg!(target_arch = "x86_64") && !MODELLED;

    /// `None` if this machine or this shape needs the portable way.
    pub(crate) fn new(bits: u32, slots: u32) -> Option<Self> {
        #[cfg(target_arch = "x86_64")]
        let has_avx2 = is_x86_feature_detected!("avx2");
        #[cfg(not(target_arch = "x86_64"))]
        let has_avx2 = false;
        LANES.get(bits as usize - 1).filter(|_| slots == 4 && has_avx2 && !MODELLED).map(Self)
    }

    /// The slots that have `value`: bit `2 * i` stands for slot `i` of the first bucket, and the next
    /// bit for that of the second. `None` if a load would pass the end of the words, as it does for
    /// the last few buckets.
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    pub(crate) fn matching(
        self,
        words: &[AtomicU64],
        buckets: [u64; 2],
        value: u64,
    ) -> Option<u32> {
        let [first, second] = buckets.map(|bucket| bucket * self.0.bucket_bits);
        if (first.max(second) / 8 + 16) as usize > size_of_val(words) {
            return None;
        }
        let found;
        // SAFETY: the CPU has AVX2, both loads of 16 bytes end within the words, and the others read
        // fields of `Lanes`. The CPU keeps these loads in order with others, as it does acquiring
        // ones. A slot that is being written may be read in parts, even within a word. The stripe's
        // version tells a lookup of that, and a write confirms a match with an atomic load.
        // `vzeroupper` changes every vector register.
        unsafe {
            std::arch::asm!(
                "vbroadcasti128 ymm0, [{words} + {first}]",
                "vbroadcasti128 ymm1, [{words} + {second}]",
                "vpshufb ymm0, ymm0, [{lanes} + 8 * {first_row}]",
                "vpshufb ymm1, ymm1, [{lanes} + 8 * {second_row}]",
                "vpsrlvq ymm0, ymm0, [{lanes} + 8 * {first_row} + {right}]",
                "vpsllvq ymm1, ymm1, [{lanes} + 8 * {second_row} + {left}]",
                "vpblendd ymm0, ymm0, ymm1, 0xaa",
                "vpand ymm0, ymm0, [{lanes} + {mask}]",
                "vmovd xmm1, {value:e}",
                "vpbroadcastd ymm1, xmm1",
                "vpcmpeqd ymm0, ymm0, ymm1",
                "vmovmskps {found:e}, ymm0",
                "vzeroupper",
                words = in(reg) words.as_ptr(),
                first = in(reg) first / 8,
                second = in(reg) second / 8,
                // A row has 32 bytes, and this is 0 or 4.
                first_row = in(reg) first & 4,
                second_row = in(reg) second & 4,
                lanes = in(reg) self.0,
                right = const std::mem::offset_of!(Lanes, right),
                left = const std::mem::offset_of!(Lanes, left),
                mask = const std::mem::offset_of!(Lanes, mask),
                value = in(reg) value,
                found = lateout(reg) found,
                out("xmm0") _, out("xmm1") _, out("xmm2") _, out("xmm3") _,
                out("xmm4") _, out("xmm5") _, out("xmm6") _, out("xmm7") _,
                out("xmm8") _, out("xmm9") _, out("xmm10") _, out("xmm11") _,
                out("xmm12") _, out("xmm13") _, out("xmm14") _, out("xmm15") _,
                options(nostack, preserves_flags),
            );
        }
        Some(found)
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline(always)]
    pub(crate) fn matching(self, _: &[AtomicU64], _: [u64; 2], _: u64) -> Option<u32> {
        None
    }
}

//! How a bucket's fingerprints lie in words, and how to compare them all at once.
//!
//! Slots are packed from the low bit of the first word, with no padding. A bucket is
//! read in *windows*: runs of as many whole slots as fit in 64 bits.

use crate::memory::Quads;

/// The width and number of a bucket's slots. [`Fixed`] makes both constants.
pub(crate) trait Layout: Copy + 'static {
    /// See [`Overlapping`].
    const OVERLAPS: bool = false;
    /// See [`Wide`].
    const IS_WIDE: bool = false;

    /// Bits in a slot.
    fn bits(self) -> u32;
    /// Slots in a bucket.
    fn slots(self) -> u32;
    /// Bits in a full window.
    fn window_bits(self) -> u32;
    /// A full window with 1 in every slot.
    fn ones(self) -> u64;
    /// A full window with the top bit of every slot.
    fn tops(self) -> u64;

    #[inline(always)]
    fn bucket_bits(self) -> u32 {
        self.bits() * self.slots()
    }

    /// Slots from the start of one bucket to that of the next.
    #[inline(always)]
    fn stride(self) -> u32 {
        if Self::OVERLAPS { 1 } else { self.slots() }
    }

    #[inline(always)]
    fn fingerprint_bits(self) -> u32 {
        self.bits() - u32::from(Self::OVERLAPS)
    }

    /// Never 0, which marks an empty slot. Snapshots depend on it: see `docs/snapshot-format.md`.
    #[inline(always)]
    fn fingerprint_of(self, hash: u64) -> u64 {
        hash % low_bits(self.fingerprint_bits()) + 1
    }

    /// The vector way to compare a [`Wide`] bucket, if this machine has it.
    #[inline(always)]
    fn quads(self) -> Option<Quads> {
        None
    }

    /// What the second slot of a bucket has beside its fingerprint.
    #[inline(always)]
    fn mark(self) -> u64 {
        u64::from(Self::OVERLAPS) << (self.bits() - 1)
    }

    /// The marks in the window that starts so far into its bucket.
    #[inline(always)]
    fn marks(self, offset: u32) -> u64 {
        match (Self::OVERLAPS, offset) {
            (false, _) => 0,
            (true, 0) => self.tops() ^ self.mark(),
            (true, _) => self.tops(),
        }
    }

    /// Whether it is known at compile time that no window crosses a word boundary.
    #[inline(always)]
    fn is_aligned(self) -> bool {
        false
    }

    /// Among the slots of `window` whose top bits are in `tops`, the top bit of the first slot that equals
    /// `value`, and perhaps those of later slots. Zero if none does.
    #[inline(always)]
    fn first_match(self, window: u64, tops: u64, value: u64) -> u64 {
        let difference = window ^ (value * self.ones());
        // Subtracting 1 sets a slot's top bit if it was zero, or if the slot before borrowed.
        difference.wrapping_sub(self.ones()) & !difference & tops
    }

    /// As [`Self::first_match`], but the top bits of just the slots that equal `value`.
    #[inline(always)]
    fn matches(self, window: u64, tops: u64, value: u64) -> u64 {
        let difference = window ^ (value * self.ones());
        let rests = self.tops() - self.ones();
        // Adding `rests` carries into a slot's top bit unless its other bits are all zero.
        !(((difference & rests) + rests) | difference) & tops
    }
}

/// A layout that the compiler specialises for.
#[derive(Clone, Copy)]
pub(crate) struct Fixed<const BITS: u32, const SLOTS: u32>;

impl<const BITS: u32, const SLOTS: u32> Fixed<BITS, SLOTS> {
    const LAYOUT: AnyLayout = AnyLayout::new(BITS, SLOTS);
}

impl<const BITS: u32, const SLOTS: u32> Layout for Fixed<BITS, SLOTS> {
    #[inline(always)]
    fn bits(self) -> u32 {
        BITS
    }
    #[inline(always)]
    fn slots(self) -> u32 {
        SLOTS
    }
    #[inline(always)]
    fn window_bits(self) -> u32 {
        Self::LAYOUT.window_bits
    }
    #[inline(always)]
    fn ones(self) -> u64 {
        Self::LAYOUT.ones
    }
    #[inline(always)]
    fn tops(self) -> u64 {
        Self::LAYOUT.tops
    }
    #[inline(always)]
    fn is_aligned(self) -> bool {
        BITS.is_power_of_two() && SLOTS.is_power_of_two()
    }
}

/// A layout chosen at run time.
#[derive(Clone, Copy)]
pub(crate) struct AnyLayout {
    bits: u32,
    slots: u32,
    window_bits: u32,
    ones: u64,
    tops: u64,
}

impl AnyLayout {
    pub(crate) const fn new(bits: u32, slots: u32) -> Self {
        // As few windows as will do, and as even as they can be.
        let lanes = slots.div_ceil(slots.div_ceil(64 / bits));
        let window_bits = lanes * bits;
        let ones = low_bits(window_bits) / low_bits(bits);
        Self { bits, slots, window_bits, ones, tops: ones << (bits - 1) }
    }
}

impl Layout for AnyLayout {
    #[inline(always)]
    fn bits(self) -> u32 {
        self.bits
    }
    #[inline(always)]
    fn slots(self) -> u32 {
        self.slots
    }
    #[inline(always)]
    fn window_bits(self) -> u32 {
        self.window_bits
    }
    #[inline(always)]
    fn ones(self) -> u64 {
        self.ones
    }
    #[inline(always)]
    fn tops(self) -> u64 {
        self.tops
    }
}

/// Four slots of 17 to 32 bits, as the lower false-positive rates have. The width is chosen at run
/// time, but a bucket is always two windows, and lies within three words.
#[derive(Clone, Copy)]
pub(crate) struct Wide {
    any: AnyLayout,
    /// The largest fingerprint, and 2^64 divided by it.
    largest: u64,
    reciprocal: u64,
    pub(super) quads: Option<Quads>,
}

impl Wide {
    pub(crate) fn new(bits: u32, slots: u32) -> Option<Self> {
        let (any, largest, quads) =
            (AnyLayout::new(bits, slots), low_bits(bits), Quads::new(bits, slots));
        (slots == 4 && (17..=32).contains(&bits)).then_some(Self {
            any,
            largest,
            reciprocal: u64::MAX / largest,
            quads,
        })
    }
}

impl Layout for Wide {
    const IS_WIDE: bool = true;

    #[inline(always)]
    fn bits(self) -> u32 {
        self.any.bits
    }
    #[inline(always)]
    fn slots(self) -> u32 {
        4
    }
    #[inline(always)]
    fn window_bits(self) -> u32 {
        2 * self.any.bits
    }
    #[inline(always)]
    fn ones(self) -> u64 {
        self.any.ones
    }
    #[inline(always)]
    fn tops(self) -> u64 {
        self.any.tops
    }

    #[inline(always)]
    fn quads(self) -> Option<Quads> {
        self.quads
    }

    /// Without a division. The quotient by the reciprocal is right, or too low by one.
    #[inline(always)]
    fn fingerprint_of(self, hash: u64) -> u64 {
        let quotient = ((u128::from(hash) * u128::from(self.reciprocal)) >> 64) as u64;
        let rest = hash - quotient * self.largest;
        rest.min(rest.wrapping_sub(self.largest)) + 1
    }
}

/// The compact layout: a bucket is two slots, and shares each with a neighbour. Four slots then
/// fill nearly as far as the eight of two plain buckets, and err half as often.
///
/// A slot's top bit, its *mark*, says that its fingerprint belongs to the bucket in which it is second.
#[derive(Clone, Copy)]
pub(crate) struct Overlapping<L = AnyLayout>(pub(crate) L);

impl Overlapping {
    pub(crate) const fn new(fingerprint_bits: u32) -> Self {
        Self(AnyLayout::new(fingerprint_bits + 1, 2))
    }
}

impl<L: Layout> Layout for Overlapping<L> {
    const OVERLAPS: bool = true;

    #[inline(always)]
    fn bits(self) -> u32 {
        self.0.bits()
    }
    #[inline(always)]
    fn slots(self) -> u32 {
        2
    }
    #[inline(always)]
    fn window_bits(self) -> u32 {
        self.0.window_bits()
    }
    #[inline(always)]
    fn ones(self) -> u64 {
        self.0.ones()
    }
    #[inline(always)]
    fn tops(self) -> u64 {
        self.0.tops()
    }
}

/// A word with its low `count` bits set, for `count` from 1 to 64.
#[inline(always)]
pub(crate) const fn low_bits(count: u32) -> u64 {
    u64::MAX >> (64 - count)
}

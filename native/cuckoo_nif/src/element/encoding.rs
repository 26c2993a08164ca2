//! The words that stand for a term, and their digest.

use arrayvec::ArrayVec;
use cuckoo_core::OutOfMemory;
use smallvec::SmallVec;
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128_with_seed};

/// Longer runs of bytes stand as their digest.
const MAX_INLINE_BYTES: usize = 128;
/// A frame of this many words is replaced by its digest before the next tag.
const FOLD_AT: usize = 128;
/// After that come at most a tag, inline bytes, and a bitstring's last bits.
const FRAME_WORDS: usize = FOLD_AT + 2 + MAX_INLINE_BYTES / 8;

type Word = [u8; 8];

/// The low byte of a term's first word. The other 56 bits are a number.
#[derive(Clone, Copy)]
pub(super) enum Tag {
    Integer = 1,
    PositiveBig = 2,
    NegativeBig = 3,
    Float = 4,
    Atom = 5,
    Binary = 6,
    Bitstring = 7,
    Tuple = 8,
    Nil = 9,
    List = 10,
    Tail = 11,
    Map = 12,
    Fold = 13,
    Identifier = 14,
    Fun = 15,
    Record = 16,
}

/// The words of a name or binary of up to 48 bytes, its tag first, and then any words at all.
#[derive(Clone, Copy)]
pub(super) struct Short([Word; 7]);

impl Short {
    pub(super) const EMPTY: Self = Self([[0; 8]; 7]);
}

/// An element is written into one frame, and each entry of a map into one of its own.
pub(super) struct Encoding {
    frame: ArrayVec<Word, FRAME_WORDS>,
    /// The frames that the open maps have interrupted, end to end.
    suspended: SmallVec<[Word; 32]>,
    /// For each open map: where its frame starts in `suspended`, and the sum of its entries.
    maps: SmallVec<[(usize, u128); 4]>,
    seed: u64,
}

impl Encoding {
    #[inline(always)]
    pub(super) fn new(seed: u64) -> Self {
        Self { frame: ArrayVec::new(), suspended: SmallVec::new(), maps: SmallVec::new(), seed }
    }

    #[inline(always)]
    pub(super) fn finish(&self) -> u64 {
        xxh3_64_with_seed(self.frame.as_flattened(), self.seed)
    }

    #[inline(always)]
    pub(super) fn tag(&mut self, tag: Tag, number: u64) {
        self.fold_if_long();
        self.word((number << 8) | tag as u64);
    }

    #[inline(always)]
    pub(super) fn word(&mut self, word: u64) {
        self.frame.push(word.to_le_bytes());
    }

    /// The tag with the length, then the bytes padded to whole words.
    #[inline(always)]
    pub(super) fn bytes(&mut self, tag: Tag, bytes: &[u8]) {
        self.tag(tag, bytes.len() as u64);
        if bytes.len() > MAX_INLINE_BYTES {
            return self.digest(self.digest_of(bytes));
        }
        let (words, rest) = bytes.as_chunks();
        for &word in words {
            self.frame.push(word);
        }
        match bytes.last_chunk() {
            _ if rest.is_empty() => {}
            Some(&last) => self.word(u64::from_le_bytes(last) >> (64 - 8 * rest.len())),
            None => self.word(rest.iter().rfold(0, |word, &byte| (word << 8) | u64::from(byte))),
        }
    }

    /// As [`Self::bytes`], and returns the words if they are few, to be given to [`Self::repeat`].
    pub(super) fn bytes_to_repeat(&mut self, tag: Tag, bytes: &[u8]) -> Option<Short> {
        self.bytes(tag, bytes);
        let (mut short, len) = (Short::EMPTY, 1 + bytes.len().div_ceil(8));
        short.0.get_mut(..len)?.copy_from_slice(&self.frame[self.frame.len() - len..]);
        Some(short)
    }

    #[inline(always)]
    pub(super) fn repeat(&mut self, Short(words): Short) {
        self.fold_if_long();
        let end = self.frame.len() + 1 + usize::from(words[0][1]).div_ceil(8);
        // A copy of a fixed length is a few instructions.
        self.frame.try_extend_from_slice(&words).expect("room after a fold");
        self.frame.truncate(end);
    }

    #[inline(always)]
    fn fold_if_long(&mut self) {
        if self.frame.len() >= FOLD_AT {
            self.fold();
        }
    }

    #[inline(always)]
    pub(super) fn integer(&mut self, integer: i64) {
        if (integer << 8) >> 8 == integer {
            self.tag(Tag::Integer, integer as u64);
        } else {
            self.big_integer(integer < 0, &integer.unsigned_abs().to_le_bytes());
        }
    }

    /// An integer beyond 56 bits, given its magnitude with the low byte first.
    #[inline(never)]
    pub(super) fn big_integer(&mut self, is_negative: bool, magnitude: &[u8]) {
        let len = magnitude.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        self.bytes(
            if is_negative { Tag::NegativeBig } else { Tag::PositiveBig },
            &magnitude[..len],
        );
    }

    pub(super) fn begin_map(&mut self, size: usize) -> Result<(), OutOfMemory> {
        self.tag(Tag::Map, size as u64);
        self.maps
            .try_reserve(1)
            .and(self.suspended.try_reserve(self.frame.len()))
            .map_err(|_| OutOfMemory)?;
        self.maps.push((self.suspended.len(), 0));
        self.suspended.extend_from_slice(&self.frame);
        self.frame.clear();
        Ok(())
    }

    /// Adds the entry's digest to its map's sum, which no order of the entries changes.
    pub(super) fn end_entry(&mut self) {
        let entry = self.take_frame();
        let (_, sum) = self.maps.last_mut().expect("an entry is in a map");
        *sum = sum.wrapping_add(entry);
    }

    pub(super) fn abandon_entry(&mut self) {
        self.frame.clear();
    }

    pub(super) fn end_map(&mut self) {
        let (start, sum) = self.maps.pop().expect("a map has begun");
        self.frame.extend(self.suspended[start..].iter().copied());
        self.suspended.truncate(start);
        self.digest(sum);
    }

    /// A digest of what leads up to this point, whatever the order of maps' entries.
    pub(super) fn position(&self) -> u64 {
        let outer = &self.suspended[self.suspended.len().saturating_sub(FRAME_WORDS)..];
        xxh3_64_with_seed(outer.as_flattened(), self.finish())
    }

    #[cold]
    fn fold(&mut self) {
        let digest = self.take_frame();
        self.word(Tag::Fold as u64);
        self.digest(digest);
    }

    fn take_frame(&mut self) -> u128 {
        let digest = self.digest_of(self.frame.as_flattened());
        self.frame.clear();
        digest
    }

    #[inline(never)]
    fn digest_of(&self, bytes: &[u8]) -> u128 {
        xxh3_128_with_seed(bytes, self.seed)
    }

    fn digest(&mut self, digest: u128) {
        self.word(digest as u64);
        self.word((digest >> 64) as u64);
    }
}

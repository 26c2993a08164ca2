//! The words that stand for a term, and their digest.

use cuckoo_core::OutOfMemory;
use smallvec::{Array, SmallVec};
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128_with_seed};

/// Longer runs of bytes stand as their digest.
const MAX_INLINE_BYTES: usize = 128;
/// A frame of this many words is replaced by its digest, which bounds the memory.
const FOLD_AT: usize = 512;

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
}

/// A stack of frames: the element's, and one for each map entry that is being written.
pub(super) struct Encoding {
    words: SmallVec<[Word; 32]>,
    /// Where the innermost frame starts.
    frame: usize,
    seed: u64,
}

impl Encoding {
    #[inline(always)]
    pub(super) fn new(seed: u64) -> Self {
        Self { words: SmallVec::new(), frame: 0, seed }
    }

    #[inline(always)]
    pub(super) fn finish(&self) -> u64 {
        xxh3_64_with_seed(self.words.as_flattened(), self.seed)
    }

    #[inline(always)]
    pub(super) fn tag(&mut self, tag: Tag, number: u64) -> Result<(), OutOfMemory> {
        if self.words.len() - self.frame >= FOLD_AT {
            self.fold()?;
        }
        self.word((number << 8) | tag as u64)
    }

    #[inline(always)]
    pub(super) fn word(&mut self, word: u64) -> Result<(), OutOfMemory> {
        try_push(&mut self.words, word.to_le_bytes())
    }

    /// The tag with the length, then the bytes padded to whole words.
    #[inline(always)]
    pub(super) fn bytes(&mut self, tag: Tag, bytes: &[u8]) -> Result<(), OutOfMemory> {
        self.tag(tag, bytes.len() as u64)?;
        if bytes.len() > MAX_INLINE_BYTES {
            return self.digest(self.digest_of(bytes));
        }
        let (words, rest) = bytes.as_chunks();
        words.iter().try_for_each(|&word| try_push(&mut self.words, word))?;
        match rest {
            [] => Ok(()),
            _ => self.word(rest.iter().rev().fold(0, |word, &byte| (word << 8) | u64::from(byte))),
        }
    }

    #[inline(always)]
    pub(super) fn integer(&mut self, integer: i64) -> Result<(), OutOfMemory> {
        if (integer << 8) >> 8 == integer {
            return self.tag(Tag::Integer, integer as u64);
        }
        self.big_integer(integer < 0, &integer.unsigned_abs().to_le_bytes())
    }

    /// An integer beyond 56 bits, given its magnitude with the low byte first.
    #[inline(never)]
    pub(super) fn big_integer(
        &mut self,
        is_negative: bool,
        magnitude: &[u8],
    ) -> Result<(), OutOfMemory> {
        let len = magnitude.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        self.bytes(if is_negative { Tag::NegativeBig } else { Tag::PositiveBig }, &magnitude[..len])
    }

    /// The tag, then a sum of zero that each entry adds its digest to, in any order.
    pub(super) fn begin_map(&mut self, size: usize) -> Result<(), OutOfMemory> {
        self.tag(Tag::Map, size as u64)?;
        self.digest(0)
    }

    /// Starts the frame of a map's entry. Returns what [`Self::end_entry`] needs.
    pub(super) fn begin_entry(&mut self) -> usize {
        std::mem::replace(&mut self.frame, self.words.len())
    }

    pub(super) fn end_entry(&mut self, outer_frame: usize) -> Result<(), OutOfMemory> {
        let entry = self.take_frame();
        let sum = self.words.as_flattened().last_chunk().expect("an entry follows its map's sum");
        let sum = u128::from_le_bytes(*sum).wrapping_add(entry);
        self.words.truncate(self.frame - 2);
        self.frame = outer_frame;
        self.digest(sum)
    }

    #[cold]
    fn fold(&mut self) -> Result<(), OutOfMemory> {
        let digest = self.take_frame();
        self.word(Tag::Fold as u64)?;
        self.digest(digest)
    }

    fn take_frame(&mut self) -> u128 {
        let digest = self.digest_of(self.words[self.frame..].as_flattened());
        self.words.truncate(self.frame);
        digest
    }

    #[inline(never)]
    fn digest_of(&self, bytes: &[u8]) -> u128 {
        xxh3_128_with_seed(bytes, self.seed)
    }

    fn digest(&mut self, digest: u128) -> Result<(), OutOfMemory> {
        self.word(digest as u64)?;
        self.word((digest >> 64) as u64)
    }
}

#[inline(always)]
pub(super) fn try_push<A: Array>(
    items: &mut SmallVec<A>,
    item: A::Item,
) -> Result<(), OutOfMemory> {
    #[cold]
    fn grow<A: Array>(items: &mut SmallVec<A>) -> Result<(), OutOfMemory> {
        items.try_reserve(1).map_err(|_| OutOfMemory)
    }

    if items.len() == items.capacity() {
        grow(items)?;
    }
    items.push(item);
    Ok(())
}

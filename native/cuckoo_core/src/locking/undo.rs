//! Reading the tables as they were at one moment, while writers go on.
//!
//! Every write is an XOR into a word. The tables are read a region at a time, and a write to a
//! region that is still to come leaves a note of its XOR. The reader applies the notes to its
//! copy, which undoes them. A region's lock makes a write and its note one step.

use std::ops::Range;
use std::sync::PoisonError;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::{bound_for_notes, flip};
use crate::memory::sync::{AtomicU64, MODELLED, Mutex, RwLock};
use crate::memory::{OutOfMemory, Words};

/// A region is copied in microseconds, and stays in the cache for whoever takes it.
const REGION_WORDS: usize = if MODELLED { 1 } else { 8 << 10 };

#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Note {
    /// Within the region.
    index: u16,
    bits: u64,
}

/// `None` once it has been read.
type Region = Mutex<Option<Vec<Note>>>;

pub(super) struct Undo {
    /// The addresses of each array of words, and its regions.
    arrays: Vec<(Range<usize>, Vec<Region>)>,
    bytes: AtomicUsize,
    /// Writers wait while the notes take this many bytes.
    bound: usize,
    /// There was no memory for a note.
    is_spoiled: AtomicBool,
}

impl Undo {
    pub(super) fn new() -> Self {
        Self {
            arrays: Vec::new(),
            bytes: AtomicUsize::new(0),
            bound: 0,
            is_spoiled: AtomicBool::new(false),
        }
    }

    pub(super) fn cover(&mut self, arrays: &[&Words]) {
        for words in &arrays[self.arrays.len()..] {
            let regions =
                words.chunks(REGION_WORDS).map(|_| Mutex::new(Some(Vec::new()))).collect();
            self.arrays.push((words.addresses(), regions));
        }
        self.bound = bound_for_notes(arrays.iter().map(|words| words.memory()).sum());
    }

    /// A word's region, and its index there. `None` in a table that is newer than the moment.
    fn locate(&self, word: &AtomicU64) -> Option<(&Region, u16)> {
        let address = std::ptr::from_ref(word).addr();
        let (addresses, regions) =
            self.arrays.iter().rfind(|(addresses, _)| addresses.contains(&address))?;
        let index = (address - addresses.start) / size_of::<AtomicU64>();
        let region = index / REGION_WORDS;
        Some((&regions[region], (index - region * REGION_WORDS) as u16))
    }

    fn note(&self, notes: &mut Vec<Note>, note: Note) {
        let capacity = notes.capacity();
        if notes.len() == capacity {
            if notes.try_reserve_exact((capacity / 2).clamp(8, REGION_WORDS.max(8))).is_err() {
                return self.is_spoiled.store(true, Relaxed);
            }
            self.bytes.fetch_add((notes.capacity() - capacity) * size_of::<Note>(), Relaxed);
        }
        notes.push(note);
    }

    fn read(
        &self,
        region: &Region,
        words: &[AtomicU64],
        copy: &mut Vec<u64>,
    ) -> Result<(), OutOfMemory> {
        let lock = || region.lock().unwrap_or_else(PoisonError::into_inner);
        let mut copy_words = || {
            copy.clear();
            // Relaxed: the hold has made earlier writes visible, and the region's lock later ones.
            copy.extend(words.iter().map(|word| word.load(Relaxed)));
        };
        // Without the lock at first, or a reader that is preempted would hold up writers.
        let noted = lock().as_ref().map(Vec::len);
        copy_words();
        let mut unread = lock();
        if unread.as_ref().map(Vec::len) != noted {
            copy_words();
        }
        let notes = unread.take().unwrap_or_default();
        drop(unread);
        notes.iter().for_each(|note| copy[usize::from(note.index)] ^= note.bits);
        self.bytes.fetch_sub(notes.capacity() * size_of::<Note>(), Relaxed);
        if self.is_spoiled.load(Relaxed) { Err(OutOfMemory) } else { Ok(()) }
    }
}

/// Where writers leave their notes, while a snapshot is being read.
pub(super) struct Desk(RwLock<Option<Undo>>);

impl Desk {
    pub(super) fn new() -> Self {
        Self(RwLock::new(None))
    }

    fn with_undo<T>(&self, work: impl FnOnce(&Undo) -> T) -> T {
        let undo = self.0.read().unwrap_or_else(PoisonError::into_inner);
        work(undo.as_ref().expect("a stripe records only during a snapshot"))
    }

    #[cold]
    pub(super) fn is_full(&self) -> bool {
        self.with_undo(|undo| undo.bytes.load(Relaxed) >= undo.bound)
    }

    #[cold]
    pub(super) fn flip_and_note(
        &self,
        word: &AtomicU64,
        bits: u64,
        mask: u64,
        expected: u64,
    ) -> bool {
        self.with_undo(|undo| {
            let Some((region, index)) = undo.locate(word) else {
                return flip(word, bits, mask, expected);
            };
            let mut unread = region.lock().unwrap_or_else(PoisonError::into_inner);
            let is_flipped = flip(word, bits, mask, expected);
            if is_flipped && let Some(notes) = &mut *unread {
                undo.note(notes, Note { index, bits });
            }
            is_flipped
        })
    }

    pub(super) fn swap(&self, undo: Option<Undo>) -> Option<Undo> {
        std::mem::replace(&mut self.0.write().unwrap_or_else(PoisonError::into_inner), undo)
    }

    /// Hands over one of the arrays that the notes cover, as it was when that began.
    pub(super) fn read<E: From<OutOfMemory>>(
        &self,
        array: usize,
        words: &Words,
        mut take: impl FnMut(usize, &[u64]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut copy = Vec::new();
        self.with_undo(|undo| {
            let regions = words.chunks(REGION_WORDS).zip(&undo.arrays[array].1);
            regions.enumerate().try_for_each(|(index, (words, region))| {
                undo.read(region, words, &mut copy)?;
                take(index * REGION_WORDS, &copy)
            })
        })
    }
}

//! The writes since the last save, for a journal.
//!
//! Every write is an XOR into a word, and leaves a note of that while it still has its stripe's
//! lock. So whoever holds all stripes finds a note of every write, and none that is half made. XORs
//! commute, so the notes need no order, and each thread has a pad of its own.
//!
//! No writer waits here. If the notes reach their bound, they are no longer complete, and the next
//! save must be a whole snapshot.

use std::sync::PoisonError;
use std::sync::atomic::{self, Ordering::Relaxed};

use super::quota::{SHARDS, Shard};
use super::{Hold, NOTING, Stripes, bound_for_notes};
use crate::memory::sync::{AtomicU64, MODELLED, Mutex};

const PAGE_NOTES: usize = if MODELLED { 2 } else { 1 << 10 };
/// In place of a mark: some write has left no note.
const INCOMPLETE: u64 = 0;

#[derive(Clone, Copy)]
pub(crate) struct Note {
    pub(crate) address: usize,
    pub(crate) bits: u64,
}

type Page = Vec<Note>;

/// Names the moment of one cut, in one filter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark(u64);

#[repr(align(64))]
struct Pad(Mutex<Vec<Page>>);

/// The atomics are Relaxed: the stripes' locks order them.
pub(super) struct Redo {
    pads: [Pad; SHARDS],
    /// The mark of the last cut.
    since: atomic::AtomicU64,
    /// The pages on the pads and in cuts, and how many there may be.
    pages: atomic::AtomicUsize,
    most_pages: atomic::AtomicUsize,
}

impl Redo {
    fn new() -> Self {
        Self {
            pads: std::array::from_fn(|_| Pad(Mutex::new(Vec::new()))),
            since: INCOMPLETE.into(),
            pages: 0.into(),
            most_pages: 0.into(),
        }
    }

    #[inline(always)]
    pub(super) fn note(&self, word: &AtomicU64, bits: u64) {
        let note = Note { address: std::ptr::from_ref(word).addr(), bits };
        // Threads share pads if there are many, and then one that finds its pad taken uses the next.
        let mut pad = Shard::of_this_thread().0;
        let mut pages = loop {
            match self.pads[pad % SHARDS].0.try_lock() {
                Ok(pages) => break pages,
                Err(_) => pad += 1,
            }
        };
        match pages.last_mut() {
            Some(page) if page.len() < PAGE_NOTES => page.push(note),
            _ => self.note_on_a_new_page(&mut pages, note),
        }
    }

    #[cold]
    fn note_on_a_new_page(&self, pages: &mut Vec<Page>, note: Note) {
        let one_more = |pages| (pages < self.most_pages.load(Relaxed)).then_some(pages + 1);
        let mut page = Page::new();
        if self.since.load(Relaxed) != INCOMPLETE
            && page.try_reserve_exact(PAGE_NOTES).is_ok()
            && pages.try_reserve(1).is_ok()
            && self.pages.fetch_update(Relaxed, Relaxed, one_more).is_ok()
        {
            page.push(note);
            pages.push(page);
        } else {
            self.give_up();
        }
    }

    /// Says that the notes since the last cut do not tell all that has changed.
    pub(super) fn give_up(&self) {
        self.since.store(INCOMPLETE, Relaxed);
    }

    fn cut(&self, until: u64) -> Cut<'_> {
        let take =
            |pad: &Pad| std::mem::take(&mut *pad.0.lock().unwrap_or_else(PoisonError::into_inner));
        let since = self.since.swap(until, Relaxed);
        Cut {
            redo: self,
            pads: self.pads.each_ref().map(take),
            since: (since != INCOMPLETE).then_some(Mark(since)),
            until: Mark(until),
        }
    }
}

/// The notes from one moment to another. They count towards the bound until this is dropped.
pub(crate) struct Cut<'a> {
    redo: &'a Redo,
    pads: [Vec<Page>; SHARDS],
    /// `None` if they are not complete.
    pub(crate) since: Option<Mark>,
    pub(crate) until: Mark,
}

impl Cut<'_> {
    pub(crate) fn pages(&self) -> impl Iterator<Item = &[Note]> {
        self.pads.iter().flatten().map(Vec::as_slice)
    }

    /// Puts the notes back, so that the next cut has them too. That cannot be done once there has been
    /// another cut, or a write without a note.
    pub(crate) fn undo(mut self, _: &Hold) {
        let Some(Mark(since)) = self.since else { return };
        if self.redo.since.compare_exchange(self.until.0, since, Relaxed, Relaxed).is_ok() {
            for (pad, pages) in self.redo.pads.iter().zip(&mut self.pads) {
                pad.0.lock().unwrap_or_else(PoisonError::into_inner).append(pages);
            }
        }
    }
}

impl Drop for Cut<'_> {
    fn drop(&mut self) {
        self.redo.pages.fetch_sub(self.pages().count(), Relaxed);
    }
}

impl Stripes {
    /// Takes the notes so far. Writers take notes from now on, in a filter of `memory` bytes.
    pub(crate) fn cut(&self, memory: usize, hold: &Hold) -> Cut<'_> {
        static NEXT: atomic::AtomicU64 = atomic::AtomicU64::new(INCOMPLETE + 1);

        let redo = self.whole.redo.get_or_init(|| Box::new(Redo::new()));
        redo.most_pages.store(bound_for_notes(memory) / size_of::<[Note; PAGE_NOTES]>(), Relaxed);
        hold.set_flag(NOTING, true);
        redo.cut(NEXT.fetch_add(1, Relaxed))
    }

    /// Takes the last notes, if writers have ever taken any.
    pub(crate) fn stop_noting(&self, hold: &Hold) -> Option<Cut<'_>> {
        let redo = self.whole.redo.get()?;
        hold.set_flag(NOTING, false);
        Some(redo.cut(INCOMPLETE))
    }
}

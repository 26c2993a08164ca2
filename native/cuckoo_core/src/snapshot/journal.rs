//! A snapshot's journal: records of what has changed in the filter since.
//!
//! Writers note each XOR that they make (`locking/redo.rs`). A record is those notes, so it has no
//! rule for any kind of filter or write. Work that overwrites or adds a table leaves no notes, and
//! then the next save must be a whole snapshot.

use std::io::{self, Write};
use std::ops::Range;

use super::header::Header;
use super::record::{End, Head, VERSION, Writer, encode_change};
use super::{Error, Snapshot};
use crate::filter::{Filter, Turn};
use crate::locking::{Cut, Hold, Mark};
use crate::memory::sync::AtomicU64;
use crate::plan::Config;

/// A journal may be as long as its snapshot, or this if that is more.
const LEAST_LIMIT: u64 = 1 << 20;

/// How far a journal has got. It can go on only with the filter whose notes begin there.
#[derive(Clone, Copy, Debug)]
pub struct Journal {
    pub(crate) end: End,
    mark: Mark,
    config: Config,
    tables: usize,
}

impl Journal {
    pub(super) fn new(end: End, mark: Mark, header: &Header) -> Self {
        Self { end, mark, config: header.config, tables: header.tables }
    }

    /// Goes on from `end` with a filter that was read up to there, and that no one else has yet.
    pub(crate) fn resume(end: End, filter: &Filter) -> Self {
        let mark = filter.cut(&filter.stripes.enter().hold()).until;
        Self::new(end, mark, &filter.header(filter.tables()))
    }
}

impl Filter {
    fn cut(&self, hold: &Hold) -> Cut<'_> {
        self.stripes.cut(self.memory(), hold)
    }
}

/// What has changed in a filter from one moment to another.
pub struct Changes<'a> {
    /// The filter's [label](Filter::label) at the later moment. It is no part of the bytes.
    pub label: Vec<u8>,
    cut: Cut<'a>,
    head: Head,
    journal: Journal,
    /// The addresses of each array of words, and the index of its first word among all.
    arrays: Vec<(Range<usize>, u64)>,
}

/// A record that has all but its checkpoint.
pub struct OpenRecord<W> {
    writer: Writer<W>,
    journal: Journal,
}

/// The snapshot that a journal begins with.
pub struct FirstSnapshot<'a> {
    /// The filter at that moment.
    pub snapshot: Snapshot<'a>,
    filter: &'a Filter,
    cut: Cut<'a>,
}

impl<'a> Turn<'a> {
    /// As [`Self::snapshot`], and writers take notes from that moment on.
    pub fn begin_journal(self) -> FirstSnapshot<'a> {
        let filter = self.filter;
        let (snapshot, cut) = self.snapshot_and(|hold| filter.cut(hold));
        FirstSnapshot { snapshot, filter, cut }
    }

    /// Writers take no more notes for a journal.
    pub fn end_journal(&mut self) {
        let notes = self.filter.stripes.stop_noting(&self.gate.hold());
        // Only now that writers go on again.
        drop(notes);
    }

    /// The changes since the journal's end. `None` if they are not all known, or would make the
    /// journal too long and are not its last. The journal has ended if the changes are taken and not written.
    pub fn changes(&mut self, journal: Journal, are_last: bool) -> Option<Changes<'a>> {
        let filter = self.filter;
        let hold = self.gate.hold();
        let (cut, header, label) =
            (filter.cut(&hold), filter.header(filter.tables()), filter.label());
        drop(hold);
        let head = Head {
            version: VERSION,
            snapshot: journal.end.snapshot,
            previous: journal.end.previous,
            changes: cut.pages().map(|notes| notes.len() as u64).sum(),
            size: header.size,
            newest: header.newest,
            date: header.date,
        };
        let follows = cut.since == Some(journal.mark)
            && (header.config, header.tables) == (journal.config, journal.tables);
        let fits = journal.end.len + head.record_len() <= header.snapshot_len().max(LEAST_LIMIT);
        let arrays = filter.words().into_iter().scan(0, |next, words| {
            let first = std::mem::replace(next, *next + words.len() as u64);
            Some((words.addresses(), first))
        });
        let journal = Journal { mark: cut.until, ..journal };
        if follows && (fits || are_last) {
            return Some(Changes { label, cut, head, journal, arrays: arrays.collect() });
        }
        cut.undo(&self.gate.hold());
        None
    }
}

impl FirstSnapshot<'_> {
    /// Writes the snapshot out. Returns its journal, which is empty. If that fails, as for lack of room,
    /// the earlier journal can go on.
    pub fn write_to(self, out: impl Write) -> Result<Journal, Error> {
        let header = self.snapshot.header;
        match self.snapshot.write_to(out) {
            Ok(checksum) => Ok(Journal::new(End::of_snapshot(checksum), self.cut.until, &header)),
            Err(error) => {
                self.cut.undo(&self.filter.stripes.enter().hold());
                Err(error)
            }
        }
    }
}

impl Changes<'_> {
    /// Writes them as a record, which `out` must append to the journal.
    pub fn write_to<W: Write>(self, out: W) -> io::Result<OpenRecord<W>> {
        let mut writer = Writer::begin(out, &self.head, self.journal.end)?;
        let mut buffer = Vec::new();
        for notes in self.cut.pages() {
            buffer.clear();
            buffer.extend(
                notes.iter().map(|note| encode_change(self.index(note.address), note.bits)),
            );
            writer.write(buffer.as_flattened())?;
        }
        Ok(OpenRecord { writer, journal: self.journal })
    }

    fn index(&self, address: usize) -> u64 {
        let array = self.arrays.iter().rfind(|(addresses, _)| addresses.contains(&address));
        let (addresses, first) = array.expect("a note is of a word of the filter");
        first + ((address - addresses.start) / size_of::<AtomicU64>()) as u64
    }
}

impl<W: Write> OpenRecord<W> {
    pub(crate) fn out(&mut self) -> &mut W {
        &mut self.writer.out
    }

    /// Ends the record with bytes of the caller's own, and flushes it.
    pub fn seal(&mut self, checkpoint: &[u8]) -> io::Result<Journal> {
        Ok(Journal { end: self.writer.seal(checkpoint)?, ..self.journal })
    }
}

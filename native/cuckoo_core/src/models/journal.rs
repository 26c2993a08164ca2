//! Saves to a journal, beside writers.

use super::*;
use crate::snapshot::Journal;

/// The files of a journal, in memory.
struct Files {
    snapshot: Vec<u8>,
    records: Vec<u8>,
    journal: Journal,
}

impl Files {
    fn of(filter: &Filter) -> Self {
        let mut snapshot = Vec::new();
        let journal = filter.turn().begin_journal().write_to(&mut snapshot).unwrap();
        Self { snapshot, records: Vec::new(), journal }
    }

    fn append(mut self, filter: &Filter) -> Self {
        let changes = filter.turn().changes(self.journal, false).unwrap();
        self.journal = changes.write_to(&mut self.records).unwrap().seal(&[]).unwrap();
        self
    }

    /// Opening checks the size against the table, so it fails on a write that is half there.
    fn open(&self) -> Filter {
        Filter::from_bytes_and_journal(&self.snapshot, &self.records).unwrap()
    }

    /// A write that missed one save must be in the next, and in no other.
    fn assert_catch_up(self, filter: &Filter) {
        assert_eq!(self.append(filter).open().to_bytes(), filter.to_bytes());
    }
}

#[test]
fn a_record_against_a_relocation() {
    check(|scene| {
        let (resident, newcomer) = scene.one_move();
        let files = Files::of(&scene.filter);
        let saver = scene.spawn(|filter| files.append(filter));
        assert_eq!(apply(&scene.filter, Op::Add, newcomer), Outcome::Done);
        let files = saver.join().unwrap();
        assert_eq!(files.open().count(resident), Ok(1));
        files.assert_catch_up(&scene.filter);
    });
}

#[test]
fn a_record_against_two_writers_of_one_word() {
    explore_to(2, || {
        let scene = Scene::new(16, 4);
        let files = Files::of(&scene.filter);
        let saver = scene.spawn(|filter| files.append(filter));
        // The two have different stripes, and share a pad for their notes.
        let writer = scene.spawn(|filter| apply_at(filter, Op::Add, [1, 0], 1));
        assert_eq!(apply_at(&scene.filter, Op::Add, [1, 0], 2), Outcome::Done);
        assert_eq!(writer.join().unwrap(), Outcome::Done);
        let files = saver.join().unwrap();
        files.open();
        files.assert_catch_up(&scene.filter);
    });
}

#[test]
fn the_first_snapshot_against_a_writer() {
    explore(|| {
        let scene = Scene::new(16, 4);
        let saver = scene.spawn(Files::of);
        assert_eq!(apply_at(&scene.filter, Op::Add, [1, 0], 1), Outcome::Done);
        saver.join().unwrap().assert_catch_up(&scene.filter);
    });
}

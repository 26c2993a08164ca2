//! Writers go on during a snapshot, however slowly it is written, and it shows none of them.

mod support;

use std::io::{self, Write};

use cuckoo_core::{Budget, Op, Options, Outcome, Stall};
use support::*;

/// Takes its time: it runs a function before each write.
struct Sink<F>(Vec<u8>, F);

impl<F: FnMut(usize)> Write for Sink<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (self.1)(self.0.len());
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_snapshot_is_of_its_first_moment() {
    for options in [
        shape(200_000, 16, 4),
        shape(200_000, 13, 3),
        expiring(8, shape(200_000, 16, 4)),
        growing(Options::new(12_000)),
    ] {
        let filter = new(options);
        fill(&filter, 0..180_000);
        if options.generations.is_some() {
            filter.turn().rotate();
        }
        let (before, mut next) = (filter.to_bytes(), 0);
        let mut sink = Sink(Vec::new(), |_| {
            assert!(filter.try_turn().is_err());
            assert_eq!(fill(&filter, 180_000 + next..190_000 + next), 10_000);
            assert!((next..next + 10_000).all(|n| apply(&filter, Op::Delete, n) == Outcome::Done));
            next += 10_000;
        });
        filter.turn().snapshot().write_to(&mut sink).unwrap();
        assert!(sink.0 == before, "{options:?}");
        assert!((next..next + 180_000).all(|n| filter.contains(hash(n))));
    }
}

#[test]
fn writers_wait_only_while_the_notes_are_at_their_bound() {
    let (filter, mut taken) = (new(Options::new(1_000_000)), Vec::new());
    let before = filter.to_bytes();
    let mut sink = Sink(Vec::new(), |written| {
        if written == 0 || written > before.len() / 2 && taken.len() == 1 {
            taken.push(fill(&filter, filter.size()..900_000));
            assert!(
                written > 0
                    || filter.apply(Op::Delete, hash(0), &Budget::unlimited()) == Err(Stall::Busy)
            );
        }
    });
    filter.turn().snapshot().write_to(&mut sink).unwrap();
    assert!(sink.0 == before);
    // A note is 10 bytes, and the bound here 4 MiB.
    assert!((300_000..=419_430).contains(&taken[0]) && taken[1] > 200_000, "{taken:?}");
}

#[test]
fn the_revision_changes_with_every_kind_of_write_and_with_nothing_else() {
    let filter = new(expiring(4, unique(Options::new(100))));
    let changes = |work: &dyn Fn()| {
        let before = filter.revision();
        work();
        filter.revision() != before
    };
    let run = |op| changes(&|| _ = apply(&filter, op, 1));
    let rotate = || changes(&|| filter.turn().rotate());
    // A repeated add changes no bit, but it begins a new ttl.
    assert_eq!(
        [rotate(), run(Op::Add), run(Op::Add), rotate(), run(Op::AddNew), run(Op::Add)],
        [false, true, true, true, false, true]
    );
    assert_eq!(
        [run(Op::Contains), changes(&|| _ = filter.to_bytes()), run(Op::Delete), run(Op::Delete)],
        [false, false, true, false]
    );
    assert!(changes(&|| filter
        .turn()
        .import(&new(expiring(4, Options::new(100))).to_bytes())
        .unwrap()));
    assert!(changes(&|| filter.turn().clear()));
}

//! One copy of a set becomes another, in pieces or by a union, with every element and its age.

mod support;

use cuckoo_core::files::{Kind, OwnedFiles};
use cuckoo_core::snapshot::Error;
use cuckoo_core::{Budget, Filter, MergeError, Op, Options, Outcome};
use support::*;

fn shapes() -> [Options; 5] {
    let plain = shape(500, 32, 4);
    [plain, growing(plain), expiring(4, plain), growing(expiring(4, plain)), compact(500, 1e-9)]
        .map(unique)
}

fn in_pieces(model: &Filter, snapshot: &[u8], len: usize) -> Result<Filter, Error> {
    let copy = model.blank_for(snapshot)?;
    for (index, piece) in snapshot.chunks(len).enumerate() {
        copy.put_piece(snapshot, index * len, piece)?;
    }
    copy.end_pieces(snapshot, 0).map(|()| copy)
}

#[test]
fn a_copy_in_pieces_of_any_length_is_the_same_filter() {
    for options in shapes() {
        let (donor, receiver) = (new(options), new(options));
        fill(&donor, 0..3000);
        fill(&receiver, 5000..5100);
        for len in [8, 104, 4096, 1 << 20] {
            receiver
                .turn()
                .take_over(&in_pieces(&receiver, &donor.to_bytes(), len).unwrap())
                .unwrap();
            assert_eq!(receiver.to_bytes(), donor.to_bytes());
        }
    }
}

#[test]
fn a_growing_filter_takes_a_fixed_copy_and_a_fixed_one_no_grown_copy() {
    let [fixed, grown, ..] = shapes().map(new);
    let held = fill(&fixed, 0..3000);
    let copy = in_pieces(&grown, &fixed.to_bytes(), 512).unwrap();
    assert!((0..held).all(|n| copy.contains(hash(n))) && fill(&copy, held..3000) == 3000 - held);
    assert!(matches!(fixed.blank_for(&copy.to_bytes()), Err(Error::Incompatible)));
    assert!(fixed.blank_for(&grown.to_bytes()).is_ok());
}

#[test]
fn a_union_has_each_element_once() {
    for options in shapes() {
        let shared = if options.grow_to.is_some() { 1600 } else { 100 };
        let [target, source] = [(); 2].map(|()| new(options));
        fill(&target, (0..shared).chain(5000..5100).chain(7000..7050));
        fill(&source, (0..shared).chain(7000..7050).chain(6000..6100));
        target.unite(&source).unwrap();
        assert_eq!(target.size(), shared + 250);
        for n in (0..shared).chain(5000..5100).chain(6000..6100).chain(7000..7050) {
            assert_eq!(
                (apply(&target, Op::Delete, n), target.contains(hash(n))),
                (Outcome::Done, false)
            );
        }
    }
}

#[test]
fn copies_that_have_grown_apart_do_not_fit() {
    let [target, source] = [(); 2].map(|()| new(shapes()[1]));
    fill(&target, 0..2000);
    fill(&source, 5000..7000);
    assert_eq!(target.unite(&source), Err(MergeError::NotEnoughSpace));
}

#[test]
fn an_aged_add_goes_on_after_a_refusal_and_stops_at_the_end_of_its_budget() {
    let (filter, mut refused) = (new(shapes()[0]), Vec::new());
    let hashes: Vec<_> = (0..1000).map(hash).collect();
    let mut add = |budget| filter.add_aged(hashes.iter().copied(), 0, &mut refused, &budget);
    assert_eq!([add(Budget::new(60)), add(Budget::unlimited())], [Ok(10), Ok(1000)]);
    assert!(hashes.iter().all(|hash| filter.contains(*hash) != refused.contains(hash)));
    assert_eq!(filter.size() + refused.len() as u64, 1000);
}

#[test]
fn a_save_leaves_the_label_of_its_moment_beside_the_snapshot() {
    let (folder, filter) = (tempfile::tempdir().unwrap(), new(shapes()[0]));
    let path = folder.path().join("f");
    filter.set_label(b"abc");
    let mut files = OwnedFiles::new(&path);
    let (label, _) = files.begin_save(filter.turn(), Kind::Snapshot).unwrap();
    filter.set_label(b"later");
    files.finish_save(&label).unwrap();
    let snapshot = std::fs::read(&path).unwrap();
    let expected = [&snapshot[snapshot.len() - 8..], b"abc"].concat();
    assert_eq!(std::fs::read(folder.path().join("f.cluster")).unwrap(), expected);
    assert_eq!(filter.turn().duplicate().unwrap().label(), b"later");
}

#[test]
fn a_filter_tells_whether_someone_has_its_turn() {
    let filter = new(Options::new(10));
    let turn = filter.turn();
    assert_eq!(filter.next_turn_in(), None);
    drop(turn);
    std::thread::sleep(filter.next_turn_in().unwrap());
    assert!(filter.try_turn().is_ok());
}

//! A unique filter keeps one fingerprint an element, however it gets them.

mod support;

use cuckoo_core::{Budget, Filter, Op, Options, Outcome};
use support::*;

fn kinds() -> [Options; 4] {
    [shape(5000, 16, 4), shape(5000, 23, 2), growing(shape(10, 32, 4)), growing(shape(50, 8, 4))]
        .map(unique)
}

#[test]
fn repeats_change_no_bit() {
    for options in kinds() {
        let [once, often] = [(); 2].map(|()| new(options));
        fill(&once, 0..5000);
        assert_eq!(fill(&often, (0..50_000).map(|n| n / 10).chain(0..5000)), 55_000);
        assert_eq!(once.to_bytes(), often.to_bytes());
        assert_eq!((apply(&often, Op::AddNew, 0), often.refused()), (Outcome::AlreadyExists, 0));
        assert!(Filter::from_bytes(&often.to_bytes()).unwrap().config().unique);
    }
}

#[test]
fn a_full_filter_takes_what_it_has_and_counts_what_it_refuses() {
    for options in [Options::new(100), Options { grow_to: Some(300), ..Options::new(100) }] {
        let filter = new(unique(options));
        let size = fill(&filter, 0..);
        assert_eq!((fill(&filter, 0..), filter.refused()), (size, 2));
        filter.turn().clear();
        assert_eq!(filter.refused(), 0);
    }
}

#[test]
fn a_forced_repeat_evicts_nothing_and_no_forced_add_is_a_refusal() {
    let filter = new(unique(Options { max_evictions: 0, ..Options::new(8) }));
    for n in 0..100 {
        filter.force_add(hash(n), &Budget::unlimited()).unwrap();
        assert_eq!(filter.force_add(hash(n), &Budget::unlimited()), Ok(None));
    }
    assert_eq!((filter.size(), filter.refused()), (8, 0));
}

#[test]
fn an_import_drops_copies() {
    for options in kinds() {
        let (plain, filter) = (new(Options { unique: false, ..options }), new(options));
        assert_eq!(fill(&plain, (0..1000).chain(0..1000)), 2000);
        filter.turn().import(&plain.to_bytes()).unwrap();
        assert!((0..1000).all(|n| filter.contains(hash(n))));
        assert!(filter.size() <= 1000 && filter.size() > 950, "{options:?}");
        assert_eq!(Filter::from_bytes(&filter.to_bytes()).unwrap().size(), filter.size());
    }
}

#[test]
fn a_merge_can_go_on_from_any_slot() {
    let source = new(shape(100, 16, 3));
    fill(&source, 0..100);
    let taken_from = |first| {
        let target = new(shape(100, 16, 3));
        target.absorb(&source, first).unwrap();
        target.size()
    };
    let sizes: Vec<_> = (0..=source.slots()).map(taken_from).collect();
    assert!(
        sizes[0] == 100
            && sizes.ends_with(&[0])
            && sizes.windows(2).all(|pair| pair[0] - pair[1] <= 1)
    );
}

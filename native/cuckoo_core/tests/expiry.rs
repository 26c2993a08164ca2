//! An element lasts through all but one of the generations, and no longer.

mod support;

use std::collections::HashMap;

use cuckoo_core::{Budget, Filter, Op, Options, Outcome};
use proptest::prelude::*;
use proptest::sample::select;
use support::*;

/// The rotations that each copy of an element has left, the oldest first.
type Model = HashMap<u64, Vec<u32>>;

/// `None` is a rotation.
fn any_step() -> impl Strategy<Value = (Option<Op>, u64)> {
    let op = select(vec![Op::Add, Op::Add, Op::AddNew, Op::Delete]);
    (prop::option::weighted(0.97, op), 0..150u64)
}

/// One that grows starts so small that it needs several tables.
fn sized(grows: bool, options: Options) -> Options {
    if grows { growing(Options { capacity: 3, ..options }) } else { options }
}

fn rotate(filter: &Filter, model: &mut Model) {
    filter.turn().rotate();
    for copies in model.values_mut() {
        copies.iter_mut().for_each(|left| *left -= 1);
        copies.retain(|&left| left > 0);
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    /// With these widths and so few elements, none has a look-alike. A width of 0 is compact.
    #[test]
    fn agrees_with_an_exact_model(
        generations in select(vec![2, 4, 8, 16]),
        (bits, slots) in select(vec![(16, 4), (29, 3), (32, 4), (64, 1), (0, 2)]),
        unique in any::<bool>(),
        grows in any::<bool>(),
        steps in prop::collection::vec(any_step(), 0..1500),
    ) {
        let mut filter = new(expiring(generations, Options { unique, ..if bits == 0 { compact(40, 1e-9) } else { sized(grows, shape(40, bits, slots)) } }));
        let mut model = Model::new();
        for (op, n) in steps {
            let Some(op) = op else {
                rotate(&filter, &mut model);
                prop_assert!(model.iter().all(|(&n, copies)| filter.count(hash(n)) == Ok(copies.len() as u32)));
                filter = Filter::from_bytes(&filter.to_bytes()).unwrap();
                continue;
            };
            let copies = model.entry(n).or_default();
            match (op, apply(&filter, op, n), copies.is_empty()) {
                (Op::Add, Outcome::Done, _) if unique => *copies = vec![generations],
                (Op::Add, Outcome::Done, _) | (Op::AddNew, Outcome::Done, true) => copies.push(generations),
                (Op::Delete, Outcome::Done, false) => drop(copies.remove(0)),
                (Op::AddNew, Outcome::AlreadyExists, false) | (Op::Delete, Outcome::NotFound, true) => {}
                (Op::Add | Op::AddNew, Outcome::Full, _) => {}
                unexpected => panic!("{unexpected:?}"),
            }
            prop_assert_eq!(filter.size(), model.values().map(|copies| copies.len() as u64).sum::<u64>());
        }
    }

    #[test]
    fn no_look_alike_makes_an_element_expire_early(generations in select(vec![2, 4, 8]), grows in any::<bool>(), steps in prop::collection::vec(any_step(), 0..1500)) {
        let (filter, mut model) = (new(expiring(generations, sized(grows, shape(60, 4, 4)))), Model::new());
        for (op, n) in steps {
            let copies = model.entry(n).or_default();
            match op {
                None => rotate(&filter, &mut model),
                Some(Op::Delete) if copies.is_empty() => {}
                Some(Op::Delete) => drop((copies.remove(0), apply(&filter, Op::Delete, n))),
                Some(op) => copies.extend((apply(&filter, op, n) == Outcome::Done).then_some(generations)),
            }
            prop_assert!(model.iter().all(|(&n, copies)| copies.is_empty() || filter.contains(hash(n))));
        }
    }
}

#[test]
fn one_generation_may_take_the_whole_capacity_at_a_plain_filters_rate() {
    let [plain, filter] = [shape(50_000, 12, 4), expiring(8, shape(50_000, 12, 4))].map(new);
    assert_eq!([fill(&plain, 0..50_000), fill(&filter, 0..50_000)], [50_000; 2]);
    assert_eq!(measured_rate(&filter, 200_000), measured_rate(&plain, 200_000));
}

#[test]
fn an_import_and_a_forced_add_keep_the_ages() {
    let [source, target] =
        [(); 2].map(|()| new(expiring(4, Options { max_evictions: 0, ..Options::new(4) })));
    fill(&source, 0..4);
    source.turn().rotate();
    source.force_add(hash(4), &Budget::unlimited()).unwrap();
    target.turn().import(&source.to_bytes()).unwrap();
    let sizes = [(); 4].map(|()| (target.turn().rotate(), target.size()).1);
    assert_eq!(sizes, [4, 4, 1, 0]);
    assert!(
        new(Options { max_evictions: 0, ..Options::new(4) })
            .turn()
            .import(&source.to_bytes())
            .is_err()
    );
}

/// How many rotations it takes until the element has gone.
fn rotations_left(filter: &Filter, n: u64) -> usize {
    let copy = filter.turn().duplicate().unwrap();
    (0..).take_while(|_| copy.contains(hash(n))).map(|_| copy.turn().rotate()).count()
}

#[test]
fn a_window_uses_freed_room_before_it_grows_and_keeps_its_rate() {
    let filter = new(expiring(8, growing(shape(800, 12, 4))));
    let bound = {
        let fixed = new(shape(800, 12, 4));
        fill(&fixed, 0..800);
        1.75 * fixed.false_positive_rate()
    };
    let (mut starts, mut tables) = (vec![0], Vec::new());
    for period in 0..100usize {
        let (start, count) = (starts[period], if period == 16 { 20_000 } else { 1000 });
        assert_eq!(fill(&filter, start..start + count), count);
        starts.push(start + count);
        assert!(
            (starts[period.saturating_sub(7)]..start + count).all(|n| filter.contains(hash(n)))
        );
        assert!(filter.false_positive_rate() < bound);
        assert!(period != 16 || measured_rate(&filter, 500_000) < bound);
        tables.push(filter.tables());
        filter.turn().rotate();
    }
    assert_eq!((tables[15], tables[16], tables[99], filter.size()), (4, 6, 6, 7000));
}

#[test]
fn a_delete_across_tables_takes_the_oldest_age() {
    let filter = new(expiring(8, growing(Options::new(1))));
    for n in [0, 1, 0, 0] {
        assert_eq!(apply(&filter, Op::Add, n), Outcome::Done);
        filter.turn().rotate();
    }
    let once = new(unique(expiring(8, growing(Options::new(1)))));
    once.turn().import(&filter.to_bytes()).unwrap();
    assert_eq!((filter.tables(), once.size(), rotations_left(&once, 0)), (2, 2, 7));
    let left = [(); 3].map(|()| (apply(&filter, Op::Delete, 0), rotations_left(&filter, 0)).1);
    assert_eq!(left, [7, 7, 0]);
}

#[test]
fn a_merge_keeps_ages_and_the_younger_wins() {
    let [target, source] = [(); 2].map(|()| new(unique(expiring(4, Options::new(100)))));
    for (in_target, in_source) in [(0, 1), (2, 3), (1, 0)] {
        [&target, &source].into_iter().for_each(|filter| filter.turn().rotate());
        apply(&target, Op::Add, in_target);
        apply(&source, Op::Add, in_source);
    }
    apply(&source, Op::Add, 4);
    let merged = merge(&target, &source).unwrap();
    assert_eq!([0, 1, 2, 3, 4].map(|n| rotations_left(&merged, n)), [4, 4, 3, 3, 4]);
}

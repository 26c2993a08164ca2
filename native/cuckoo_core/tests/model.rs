//! Random operations against an exact multiset.

mod support;

use std::collections::HashMap;

use cuckoo_core::{Budget, Filter, Op, Options, Outcome, Stall};
use proptest::prelude::*;
use proptest::sample::select;
use support::*;

/// Plain, growing or compact.
fn any_options() -> impl Strategy<Value = Options> {
    let slots = prop_oneof![3 => Just(4), 3 => 1..10u32, 1 => 1..=255u32];
    (1..200u64, select(widths().collect::<Vec<_>>()), slots, select(vec![0, 1, 3, 500]), 0..3)
        .prop_map(|(capacity, bits, slots, max_evictions, kind)| {
            let options = Options { max_evictions, ..shape(capacity, bits, slots) };
            if kind == 2 {
                compact(capacity, 0.5f64.powi(bits.min(50) as i32))
            } else if kind == 1 && max_evictions > 0 {
                growing(Options { capacity: capacity / 8 + 1, ..options })
            } else {
                options
            }
        })
}

fn any_op() -> impl Strategy<Value = Op> {
    select(vec![Op::Add, Op::Add, Op::AddNew, Op::Delete, Op::Contains])
}

fn assert_agrees(filter: &Filter, model: &HashMap<u64, u32>) {
    assert_eq!(filter.size(), model.values().map(|&copies| u64::from(copies)).sum::<u64>());
    for (&n, &copies) in model.iter().filter(|(_, copies)| **copies > 0) {
        assert!(filter.contains(hash(n)));
        assert!(filter.count(hash(n)).unwrap() >= copies);
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn never_forgets(options in any_options(), steps in prop::collection::vec((any_op(), 0..400u64), 0..900)) {
        let (filter, mut model) = (new(options), HashMap::<u64, u32>::new());
        for (op, n) in steps {
            let copies = model.entry(n).or_default();
            if op == Op::Delete && *copies == 0 {
                continue;
            }
            let found = filter.contains(hash(n));
            prop_assert!(found || *copies == 0);
            match (op, apply(&filter, op, n)) {
                (Op::Contains, outcome) => prop_assert_eq!(outcome, found.into()),
                (Op::AddNew, outcome) if found => prop_assert_eq!(outcome, Outcome::AlreadyExists),
                (Op::Add | Op::AddNew, Outcome::Done) => *copies += 1,
                (Op::Add | Op::AddNew, Outcome::Full) => assert_agrees(&filter, &model),
                (Op::Delete, Outcome::Done) => *copies -= 1,
                unexpected => panic!("{unexpected:?}"),
            }
        }
        assert_agrees(&filter, &model);
        assert_agrees(&Filter::from_bytes(&filter.to_bytes()).unwrap(), &model);
    }

    #[test]
    fn a_refused_add_changes_no_bit(options in any_options()) {
        let filter = new(Options { grow_to: None, ..options });
        let refused = fill(&filter, 0..);
        let before = filter.to_bytes();
        prop_assert_eq!(apply(&filter, Op::Add, refused), Outcome::Full);
        prop_assert_eq!(filter.to_bytes(), before);
    }

    #[test]
    fn a_batch_is_its_single_calls(options in any_options(), batches in prop::collection::vec((any_op(), prop::collection::vec(0..300u64, 0..150)), 1..6)) {
        let (batched, single) = (new(options), new(options));
        for (op, elements) in batches {
            let mut outcomes = [Outcome::Full; 150];
            let done = batched.apply_many(op, &mut elements.iter().copied().map(hash), &mut outcomes, &Budget::unlimited());
            let expected = elements.iter().map(|&n| apply(&single, op, n));
            let expected: Vec<_> = expected.take_while(|&outcome| (op, outcome) != (Op::Add, Outcome::Full)).collect();
            prop_assert_eq!(&outcomes[..done], expected);
        }
        prop_assert_eq!(batched.to_bytes(), single.to_bytes());
    }

    #[test]
    fn a_forced_add_reports_what_it_overwrote(options in any_options()) {
        let filter = new(Options { grow_to: None, max_evictions: 0, ..options });
        let modulus = u64::MAX >> (64 - filter.config().fingerprint_bits);
        let mut fingerprints = Vec::new();
        for n in 0..2 * filter.slots() {
            fingerprints.push(hash(n) % modulus + 1);
            if let Some(evicted) = filter.force_add(hash(n), &Budget::unlimited()).unwrap() {
                let earlier = fingerprints.iter().position(|&known| known == evicted.fingerprint);
                fingerprints.swap_remove(earlier.unwrap());
                prop_assert_eq!(filter.contains_fingerprint(evicted.bucket, hash(n) % modulus + 1), Some(true));
            }
            prop_assert!(filter.contains(hash(n)));
            prop_assert_eq!(filter.size(), fingerprints.len() as u64);
        }
    }
}

#[test]
fn copies_past_the_limit_are_refused_without_a_search() {
    for slots in [1, 4, 9] {
        let filter = new(shape(100_000, 16, slots));
        assert_eq!(fill(&filter, 1..50_000), 49_999);
        assert_eq!(fill(&filter, [0; 100]), u64::from(2 * slots));
        assert_eq!(filter.apply(Op::Add, hash(0), &Budget::new(0)), Ok(Outcome::Full));
        assert!((0..50_000).all(|n| filter.contains(hash(n))));
    }
}

/// A copy of a filter that has refused this hash, and so has not given up searching.
fn full(options: Options) -> (Filter, u64) {
    let filter = new(options);
    let refused = hash(fill(&filter, 0..));
    (filter.turn().duplicate().unwrap(), refused)
}

#[test]
fn a_search_stops_at_its_budget_and_at_max_evictions() {
    let (filter, refused) = full(Options::new(10_000));
    assert_eq!(filter.apply(Op::Add, refused, &Budget::new(100)), Err(Stall::OverBudget));
    let budget = Budget::unlimited();
    assert_eq!(filter.apply(Op::Add, refused, &budget), Ok(Outcome::Full));
    assert_eq!(budget.spent(), 500 * 4);
}

#[test]
fn a_search_without_limit_ends_although_the_table_has_loops() {
    let (filter, refused) = full(Options { max_evictions: u64::MAX, ..Options::new(1000) });
    let budget = Budget::unlimited();
    assert_eq!(filter.apply(Op::Add, refused, &budget), Ok(Outcome::Full));
    assert!(budget.spent() <= filter.slots() + 64 * 4, "{budget:?}");
}

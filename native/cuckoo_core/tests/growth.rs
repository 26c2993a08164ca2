//! A growing filter loses nothing, and keeps its error rate and its memory in bounds.

mod support;

use cuckoo_core::{Budget, Filter, Op, Options, Outcome, Stall, Width};
use support::*;

/// Adds a table if all are full, and fills it, up to the add that would need another.
fn fill_tables(filter: &Filter) {
    let probe = filter.turn().duplicate().unwrap();
    let mut tables = (filter.size()..).map(|n| (n, apply(&probe, Op::Add, n), probe.tables()));
    let (_, _, now) = tables.next().unwrap();
    let (end, ..) = tables.find(|&(_, _, tables)| tables > now).unwrap();
    fill(filter, filter.size()..end);
}

#[test]
fn survivors_outlive_the_deletes_of_their_look_alikes() {
    for (bits, slots) in [(8, 4), (4, 4), (8, 1)] {
        let filter = new(growing(shape(200, bits, slots)));
        assert_eq!(fill(&filter, 0..200_000), 200_000);
        let (deleted, kept): (Vec<u64>, Vec<u64>) =
            (0..200_000).partition(|&n| hash(n + STRANGERS) & 1 == 0);
        assert!(deleted.iter().all(|&n| apply(&filter, Op::Delete, n) == Outcome::Done));
        assert!(kept.iter().all(|&n| filter.contains(hash(n))));
        assert!(kept.iter().all(|&n| apply(&filter, Op::Delete, n) == Outcome::Done));
        assert_eq!((filter.size(), measured_rate(&filter, 10_000)), (0, 0.0));
    }
}

#[test]
fn the_error_rate_stays_under_twice_a_fixed_filters() {
    for options in [shape(10, 8, 4), shape(1000, 8, 4), shape(500, 12, 8)] {
        let fixed = new(options);
        fill(&fixed, 0..options.capacity);
        let filter = new(growing(options));
        for doublings in 1..=10 {
            fill_tables(&filter);
            let measured = measured_rate(&filter, 300_000);
            assert_eq!(filter.tables(), doublings);
            assert!(measured < 2.0 * measured_rate(&fixed, 300_000), "{options:?}: {measured}");
            assert!(
                (measured / filter.false_positive_rate() - 1.0).abs() < 0.15,
                "{options:?}: {measured}"
            );
        }
    }
}

#[test]
fn the_error_rate_stays_under_the_one_asked_for() {
    for rate in [0.05, 0.0125, 0.002] {
        let filter = new(growing(Options { width: Width::ForRate(rate), ..Options::new(1000) }));
        assert_eq!(fill(&filter, 0..1_023_000), 1_023_000);
        assert!(measured_rate(&filter, 500_000) < rate);
    }
}

#[test]
fn a_small_start_keeps_the_rate_asked_for() {
    for capacity in [1, 10, 100] {
        let filter =
            new(growing(Options { width: Width::ForRate(0.005), ..Options::new(capacity) }));
        assert_eq!(fill(&filter, 0..500_000), 500_000);
        assert!(filter.false_positive_rate() < 0.005 && measured_rate(&filter, 500_000) < 0.005);
    }
}

#[test]
fn the_widest_fingerprints_grow_too() {
    for width in [Width::Bits(64), Width::ForRate(1e-9)] {
        let filter = new(growing(Options { width, ..Options::new(1000) }));
        assert_eq!(fill(&filter, 0..1_000_000), 1_000_000);
        assert!(filter.false_positive_rate() <= 1.001e6 / 2f64.powi(64));
        let copy = Filter::from_bytes(&filter.to_bytes()).unwrap();
        assert!((0..1_000_000).all(|n| apply(&copy, Op::Delete, n) == Outcome::Done));
    }
}

/// `make bench-space` goes on to 10 million.
#[test]
fn a_small_start_wastes_no_memory() {
    let full = new(Options::new(1_000_000));
    fill(&full, 0..1_000_000);
    for start in [1, 2, 10, 33, 100, 1000] {
        let (bits, rate) = worst_while_growing(start, 600_000);
        assert!(
            bits <= 75.0 && rate < 1.75 * full.false_positive_rate(),
            "{start}: {bits}, {rate}"
        );
    }
}

#[test]
fn only_what_version_1_cannot_hold_is_version_2() {
    for (options, version) in [(shape(1, 16, 4), 1), (shape(10, 32, 4), 1), (shape(10, 64, 4), 2)] {
        let filter = new(growing(options));
        assert_eq!(filter.to_bytes()[8], 1);
        fill(&filter, 0..100_000);
        assert_eq!(filter.to_bytes()[8], version);
    }
}

#[test]
fn one_element_never_grows_the_filter() {
    for capacity in 1..100 {
        for others in [0, capacity / 2, capacity - 1] {
            let filter = new(growing(Options::new(capacity)));
            fill(&filter, 1..=others);
            let added = (0..2000).filter(|_| apply(&filter, Op::Add, 0) == Outcome::Done).count();
            // In so small a table, another element may have the same two buckets.
            assert!((6..=8).contains(&added), "{capacity}, {others}: {added}");
            assert_eq!(filter.tables(), 1, "{capacity}, {others}");
        }
    }
}

#[test]
fn elements_with_a_few_copies_each_do_grow_it() {
    let filter = new(growing(Options::new(100)));
    assert_eq!(fill(&filter, (0..60_000).map(|n| n / 3)), 60_000);
}

#[test]
fn churn_at_a_steady_size_keeps_a_steady_memory() {
    for size in [700, 3000, 6999] {
        let filter = new(growing(Options::new(100)));
        fill(&filter, 0..=size);
        let memory = filter.memory();
        for n in 0..200_000 {
            assert_eq!(apply(&filter, Op::Delete, n), Outcome::Done);
            assert_eq!(apply(&filter, Op::Add, n + size + 1), Outcome::Done);
        }
        assert_eq!(filter.memory(), memory);
    }
}

#[test]
fn takes_exactly_its_limit() {
    for limit in [100, 101, 300, 5000] {
        let filter = new(Options { grow_to: Some(limit), ..Options::new(100) });
        assert_eq!(fill(&filter, 0..), limit);
        assert!((0..limit).all(|n| filter.contains(hash(n))));
    }
}

#[test]
fn a_large_table_is_allocated_only_on_a_large_budget() {
    let filter = new(growing(Options::new(100_000)));
    fill(&filter, 0..100_000);
    assert_eq!(filter.apply(Op::Add, hash(100_000), &Budget::new(8192)), Err(Stall::OverBudget));
    assert_eq!((apply(&filter, Op::Add, 100_000), filter.tables()), (Outcome::Done, 2));
}

#[test]
fn clear_and_import_reach_every_table() {
    let [small, large] = [(); 2].map(|()| new(growing(Options::new(100))));
    fill(&small, 0..50);
    fill(&large, 1000..6000);
    let (few, many) = (small.to_bytes(), large.to_bytes());
    small.turn().import(&many).unwrap();
    assert_eq!(small.to_bytes(), many);
    large.turn().import(&few).unwrap();
    assert!(large.size() == 50 && (0..50).all(|n| large.contains(hash(n))));

    small.turn().clear();
    assert_eq!((small.size(), measured_rate(&small, 10_000)), (0, 0.0));
    assert_eq!((fill(&small, 0..5000), small.tables()), (5000, large.tables()));
}

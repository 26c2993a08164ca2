//! A compact filter holds its capacity at its rate, and is never the larger.

mod support;

use cuckoo_core::{Budget, Config, Filter, Op, Options, Outcome};
use support::*;

const RATES: [f64; 6] = [0.02, 0.01, 1e-4, 1e-6, 1e-9, 1e-12];

#[test]
fn holds_its_capacity_in_thousands_of_fills() {
    let capacities = (1..=1500).chain((1..=12).map(|n| n * n * 1501));
    for (seed, (capacity, rate)) in (1..).zip(capacities.flat_map(|n| RATES.map(|rate| (n, rate))))
    {
        let (filter, first) = (new(compact(capacity, rate)), seed << 32);
        assert_eq!(fill(&filter, first..first + capacity), capacity, "{rate}");
        assert!((first..first + capacity).all(|n| filter.contains(hash(n))));
    }
}

#[test]
fn is_never_larger_than_the_plain_filter() {
    for capacity in [1, 7, 100, 1000, 4096, 65_000, 1_000_000, 30_000_000, 4_000_000_000] {
        for rate in (0..440).map(|step| 0.5 * 0.95f64.powi(step)) {
            let Ok(plain) = Config::plan(&Options { compact: false, ..compact(capacity, rate) })
            else {
                continue;
            };
            let small = Config::plan(&compact(capacity, rate)).unwrap();
            assert!(small.table_bytes() <= plain.table_bytes(), "{capacity} at {rate}");
            assert!(small.bucket_slots == 4 || small.rate_when_full() <= rate);
            if capacity < 100_000 {
                let [small, plain] =
                    [small, plain].map(|config| Filter::new(config).unwrap().memory());
                assert!(small <= plain, "{capacity} at {rate}");
            }
        }
    }
}

/// A released snapshot must fit the filter of its options.
#[test]
fn sizes_never_change() {
    let shape =
        |options| Config::plan(&options).map(|config| (config.fingerprint_bits, config.buckets));
    let shapes = [0.5, 0.01, 0.0073, 1e-12].map(|rate| shape(compact(10_000_000, rate)).unwrap());
    assert_eq!(shapes, [(8, 2_633_168), (8, 10_588_368), (8, 10_744_024), (41, 10_588_368)]);
    assert_eq!(shape(Options { compact: true, ..Options::new(1000) }), Ok((14, 1154)));
}

#[test]
fn errs_no_more_often_than_was_asked() {
    for rate in [0.02, 0.01, 0.002, 0.001] {
        let filter = new(compact(200_000, rate));
        fill(&filter, 0..200_000);
        let measured = measured_rate(&filter, 2_000_000);
        assert!(
            measured <= rate && (measured / filter.false_positive_rate() - 1.0).abs() < 0.08,
            "{measured}"
        );
    }
}

#[test]
fn takes_four_copies_and_gives_them_back() {
    let filter = new(compact(10_000, 1e-6));
    fill(&filter, 1..5000);
    assert_eq!((fill(&filter, [0; 9]), filter.count(hash(0))), (4, Ok(4)));
    assert!(
        [0; 4].into_iter().chain(1..5000).all(|n| apply(&filter, Op::Delete, n) == Outcome::Done)
    );
    assert_eq!(filter.size(), 0);
}

#[test]
fn a_forced_add_names_the_element_that_it_evicts() {
    let (filter, mut lost) = (new(compact(100, 1e-9)), 0);
    for n in 0..400 {
        let before = filter.turn().duplicate().unwrap();
        if let Some(evicted) = filter.force_add(hash(n), &Budget::unlimited()).unwrap() {
            let has =
                |filter: &Filter| filter.contains_fingerprint(evicted.bucket, evicted.fingerprint);
            assert_eq!((has(&before), has(&filter)), (Some(true), Some(false)));
            lost += 1;
        }
        assert!(filter.contains(hash(n)) && filter.size() + lost == n + 1);
    }
    assert!(lost > 200);
}

#[test]
fn merges_with_the_ages() {
    for options in
        [compact(3000, 1e-12), expiring(4, compact(3000, 1e-9)), expiring(2, shape(3000, 29, 3))]
    {
        let [source, merged] = [(); 2].map(|()| new(unique(options)));
        fill(&source, 0..1000);
        options.generations.inspect(|_| source.turn().rotate());
        fill(&source, 1000..3000);
        merged.absorb(&source, 0).unwrap();
        assert!(merged.size() == 3000 && (0..3000).all(|n| merged.contains(hash(n))));
        if let Some(generations) = options.generations {
            (1..generations).for_each(|_| merged.turn().rotate());
            assert!((0..3000).all(|n| merged.contains(hash(n)) == (n >= 1000)));
        }
    }
}

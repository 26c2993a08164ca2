//! A filter holds what it was sized for, at the error rate that theory gives.

mod support;

use cuckoo_core::{Config, ConfigError, Options, Width};
use support::*;

fn assert_holds(options: Options) {
    let first = options.capacity << 32;
    assert_eq!(
        fill(&new(options), first..first + options.capacity),
        options.capacity,
        "{options:?}"
    );
}

#[test]
fn holds_every_small_capacity() {
    for capacity in 1..=2000 {
        for (bits, slots) in [(8, 4), (16, 4), (13, 5), (8, 6), (9, 8), (8, 16), (8, 255)] {
            assert_holds(shape(capacity, bits, slots));
        }
    }
}

#[test]
fn holds_capacities_around_powers_of_two() {
    for power in 11..=20 {
        for capacity in [(1 << power) - 1, 1 << power, (1 << power) + 1] {
            assert_holds(shape(capacity, 8, 4));
            assert_holds(shape(capacity, 16, 4));
        }
    }
}

#[test]
fn every_shape_holds_its_capacity() {
    widths().for_each(|bits| assert_holds(shape(50_000, bits, 4)));
    (1..=255).for_each(|slots| assert_holds(shape(10_000, 8, slots)));
    for slots in [1, 2, 3, 4, 6, 8, 16] {
        for max_evictions in [1, 4, 16, 64, 500] {
            for bits in [4, 8, 16] {
                assert_holds(Options { max_evictions, ..shape(20_000, bits, slots) });
            }
        }
    }
}

#[test]
fn measured_error_rates_agree_with_theory() {
    for bits in widths() {
        let filter = new(shape(100_000, bits, 4));
        assert_eq!(fill(&filter, 0..100_000), 100_000);
        let compared = 8.0 * 100_000.0 / filter.slots() as f64;
        let theory = -(-compared / (2f64.powi(bits as i32) - 1.0)).exp_m1();
        let probes = 2_000_000.0;
        let (expected, found) = (theory * probes, measured_rate(&filter, probes as u64) * probes);
        // Four standard deviations, and 2% for the one table that is sampled.
        assert!(
            (found - expected).abs() <= 4.0 * expected.sqrt() + 0.02 * expected + 1.0,
            "{bits} bits: {found}, not {expected}"
        );
        assert!(
            bits == 64 || (filter.false_positive_rate() / theory - 1.0).abs() < 0.03,
            "{bits} bits"
        );
    }
}

#[test]
fn a_rate_picks_the_narrowest_width_that_meets_it() {
    let plan =
        |rate| Config::plan(&Options { width: Width::ForRate(rate), ..Options::new(1_000_000) });
    for (rate, bits) in
        [(0.9, 8), (0.03, 8), (0.01, 10), (0.001, 13), (0.00012, 16), (0.00011, 17), (1e-10, 64)]
    {
        assert_eq!(plan(rate).unwrap().fingerprint_bits, bits, "{rate}");
    }
    assert_eq!(plan(1e-15), Err(ConfigError::RateOutOfReach));
}

#[test]
fn takes_at_most_17_bits_an_element_from_a_million() {
    for capacity in (1_000_000..1_100_000).step_by(997).chain([1 << 20, (1 << 21) + 1, 30_000_000])
    {
        assert!(new(Options::new(capacity)).memory() as u64 * 8 <= 17 * capacity, "{capacity}");
    }
}

/// `import` needs a filter of the snapshot's shape, so these may never change.
#[test]
fn sizes_are_pinned() {
    let pinned = [
        (shape(1, 16, 4), 10),
        (shape(1000, 16, 4), 288),
        (shape(1_000_000, 16, 4), 263_666),
        (shape(1_000_000, 4, 4), 275_234),
        (shape(1_000_000, 8, 2), 603_426),
        (shape(1_000_000, 12, 8), 127_806),
        (Options { max_evictions: 100, ..Options::new(1_000_000) }, 275_234),
        (Options { max_evictions: 0, ..Options::new(9) }, 3),
    ];
    for (options, buckets) in pinned {
        let config = Config::plan(&options).unwrap();
        assert_eq!(config.buckets, buckets, "{options:?}");
        assert_eq!(Config::plan(&Options { capacity: config.capacity, ..options }), Ok(config));
    }
}

#[test]
fn refuses_options_out_of_range() {
    for options in
        [shape(0, 16, 4), shape(1, 7, 4), shape(1, 33, 4), shape(1, 16, 0), shape(1, 16, 256)]
    {
        assert_eq!(Config::plan(&options), Err(ConfigError::Invalid));
    }
    for capacity in [1 << 48, 1 << 52, u64::MAX] {
        assert_eq!(Config::plan(&Options::new(capacity)), Err(ConfigError::TooLarge));
    }
}

#[test]
fn a_full_filter_stops_searching_until_room_is_freed() {
    let filter = new(Options::new(10_000));
    let size = fill(&filter, 0..);
    let work = |elements: std::ops::Range<u64>| {
        let budget = cuckoo_core::Budget::unlimited();
        let outcomes = elements.map(|n| filter.apply(cuckoo_core::Op::Add, hash(n), &budget));
        let stored = outcomes.filter(|&outcome| outcome == Ok(cuckoo_core::Outcome::Done)).count();
        (stored > 0, budget.spent() > 0)
    };
    assert_eq!(work(size..size + 1000), (true, false));
    apply(&filter, cuckoo_core::Op::Delete, 0);
    assert!(work(size + 1000..size + 1020).1);
}

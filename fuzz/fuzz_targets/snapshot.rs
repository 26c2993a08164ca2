//! Any bytes are refused, or give a filter that works and writes the same bytes back.

#![no_main]

use cuckoo_core::{Budget, Config, Filter, Legacy, LegacyVersion, Op, Options, Outcome, Width};
use xxhash_rust::xxh3::xxh3_64;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    import_into_a_legacy_filter(bytes);
    open(bytes);
    // With its checksums made right, an input reaches the checks behind them.
    if bytes.len() >= 104 {
        let mut bytes = bytes.to_vec();
        for end in [if bytes[8] >= 2 { 88 } else { 64 }, bytes.len() - 8] {
            let checksum = xxh3_64(&bytes[..end]).to_le_bytes();
            bytes[end..end + 8].copy_from_slice(&checksum);
        }
        open(&bytes);
    }
});

fn open(bytes: &[u8]) {
    if let Ok(filter) = Filter::from_bytes(bytes) {
        // Only a filter whose time is being kept writes a date.
        assert!(filter.to_bytes() == bytes || filter.snapshot_date().is_some());
        let _ = filter.absorb(&filter.turn().duplicate().unwrap(), 0);
        exercise(&filter);
        if let Some(generations) = filter.config().generations {
            (0..generations).for_each(|_| filter.turn().rotate());
            assert_eq!(filter.size(), 0);
        }
    }
}

fn import_into_a_legacy_filter(bytes: &[u8]) {
    let legacy = Some(Legacy { version: LegacyVersion::V1_0, utf8_atoms: false });
    let config =
        Config::plan(&Options { width: Width::Bits(8), legacy, ..Options::new(1000) }).unwrap();
    let filter = Filter::with_offsets(config, &(0..255).collect::<Vec<_>>()).unwrap();
    match filter.turn().import(bytes) {
        Ok(()) => exercise(&filter),
        Err(_) => assert_eq!(filter.size(), 0),
    }
}

fn exercise(filter: &Filter) {
    assert!((0.0..=1.0).contains(&filter.false_positive_rate()));
    let (size, budget) = (filter.size(), Budget::unlimited());
    let hashes = (0..8u8).map(|n| xxh3_64(&[n]));
    let added: Vec<_> = hashes
        .filter(|&hash| filter.apply(Op::AddNew, hash, &budget) == Ok(Outcome::Done))
        .collect();
    for hash in added {
        assert!(filter.contains(hash));
        assert_eq!(filter.apply(Op::Delete, hash, &budget), Ok(Outcome::Done));
    }
    assert_eq!(filter.size(), size);
}

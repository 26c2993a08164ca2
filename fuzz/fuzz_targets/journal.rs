//! Any journal is refused, or gives a filter whose snapshot opens. The input is a snapshot and then
//! its journal.

#![no_main]

use cuckoo_core::Filter;
use xxhash_rust::xxh3::xxh3_64;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some(start) = bytes.windows(7).position(|bytes| bytes == b"\x89CUCKJ\n")
        && let (snapshot, journal) = bytes.split_at(start)
        && let Some(checksum) = snapshot.last_chunk()
    {
        open(snapshot, journal);
        open(snapshot, &with_right_checksums(journal, *checksum));
    }
});

fn open(snapshot: &[u8], journal: &[u8]) {
    if let Ok(filter) = Filter::from_bytes_and_journal(snapshot, journal) {
        assert_eq!(Filter::from_bytes(&filter.to_bytes()).unwrap().size(), filter.size());
    }
}

/// So that an input reaches the checks behind them.
fn with_right_checksums(journal: &[u8], snapshot: [u8; 8]) -> Vec<u8> {
    let (mut journal, mut previous) = (journal.to_vec(), snapshot);
    let mut rest = &mut journal[..];
    while rest.len() >= 72 {
        rest[8..24].copy_from_slice([snapshot, previous].as_flattened());
        set_checksum(&mut rest[..72]);
        let Some(len) = record_len(rest).filter(|&len| len <= rest.len()) else { break };
        let record = rest.split_off_mut(..len).unwrap();
        previous = set_checksum(record);
    }
    journal
}

fn set_checksum(bytes: &mut [u8]) -> [u8; 8] {
    let (covered, checksum) = bytes.split_last_chunk_mut().unwrap();
    *checksum = xxh3_64(covered).to_le_bytes();
    *checksum
}

fn record_len(record: &[u8]) -> Option<usize> {
    let word = |place: usize| Some(usize::from_le_bytes(*record.get(place..)?.first_chunk()?));
    let checkpoint = word(24)?.checked_mul(14)?.checked_add(72)?;
    word(checkpoint)?.checked_add(checkpoint + 16)
}

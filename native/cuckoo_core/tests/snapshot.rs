//! The reader takes what the writer wrote, and refuses all else by name.

mod support;

use cuckoo_core::snapshot::Error;
use cuckoo_core::{Filter, MergeError, Op, Options};
use proptest::prelude::*;
use support::*;
use xxhash_rust::xxh3::xxh3_64;

fn filled(options: Options, size: u64) -> Filter {
    let filter = new(options);
    assert_eq!(fill(&filter, 0..size), size);
    filter
}

fn samples() -> [Filter; 9] {
    [
        filled(shape(40, 16, 4), 40),
        filled(shape(30, 13, 3), 30),
        filled(growing(shape(5, 8, 4)), 30),
        filled(unique(shape(40, 16, 4)), 40),
        filled(growing(shape(5, 64, 4)), 30),
        filled(expiring(8, shape(30, 13, 3)), 30),
        filled(compact(30, 0.001), 30),
        filled(expiring(2, compact(30, 1e-12)), 30),
        filled(expiring(4, growing(shape(5, 13, 3))), 30),
    ]
}

fn with_right_checksums(mut bytes: Vec<u8>) -> Vec<u8> {
    for end in [if bytes[8] >= 2 { 88 } else { 64 }, bytes.len() - 8] {
        let checksum = xxh3_64(&bytes[..end]).to_le_bytes();
        bytes[end..end + 8].copy_from_slice(&checksum);
    }
    bytes
}

fn refusal(bytes: &[u8]) -> Error {
    Filter::from_bytes(bytes).err().expect("a refusal")
}

#[test]
fn every_truncation_and_extension_is_a_wrong_length() {
    for bytes in samples().map(|filter| filter.to_bytes()) {
        assert!(matches!(refusal(&[]), Error::NotASnapshot));
        assert!((1..bytes.len()).all(|len| matches!(refusal(&bytes[..len]), Error::WrongLength)));
        assert!(matches!(refusal(&[&bytes[..], &[0]].concat()), Error::WrongLength));
    }
}

#[test]
fn every_flipped_bit_is_refused_and_leaves_the_target_alone() {
    for filter in samples() {
        let bytes = filter.to_bytes();
        for bit in 0..bytes.len() * 8 {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            match (bit, filter.turn().import(&damaged)) {
                (..64, Err(Error::NotASnapshot)) => {}
                (64..80, Err(Error::UnsupportedVersion(4..))) if damaged[8..10] != [0, 0] => {}
                (64..80, Err(Error::Corrupt)) if matches!(damaged[8..10], [..=3, 0]) => {}
                (80.., Err(Error::Corrupt)) => {}
                unexpected => panic!("{unexpected:?}"),
            }
        }
        assert_eq!(filter.to_bytes(), bytes);
    }
}

#[test]
fn a_claim_to_a_huge_table_is_refused_before_any_allocation() {
    // Had either been allocated first, the error would be `OutOfMemory`.
    let mut bytes = samples()[0].to_bytes();
    bytes[16..24].copy_from_slice(&(1u64 << 45).to_le_bytes());
    assert!(matches!(refusal(&with_right_checksums(bytes.clone())), Error::WrongLength));
    bytes[16..24].copy_from_slice(&u64::MAX.to_le_bytes());
    assert!(matches!(refusal(&with_right_checksums(bytes)), Error::Corrupt));
}

#[test]
fn a_wrong_size_or_a_bit_in_the_padding_is_corrupt() {
    let bytes = samples()[1].to_bytes();
    for index in [56, bytes.len() - 9] {
        let mut damaged = bytes.clone();
        damaged[index] ^= 0x80;
        assert!(matches!(refusal(&with_right_checksums(damaged)), Error::Corrupt));
    }
}

proptest! {
    #![proptest_config(seeded(20_000))]

    #[test]
    fn a_forged_snapshot_is_refused_or_works(sample in 0..6usize, edits in prop::collection::vec((8..100usize, prop_oneof![0..5u8, any::<u8>()]), 1..4)) {
        let mut bytes = samples()[sample].to_bytes();
        edits.into_iter().for_each(|(index, byte)| bytes[index] = byte);
        let bytes = with_right_checksums(bytes);
        if let Ok(filter) = Filter::from_bytes(&bytes) {
            // Only a filter whose time is being kept writes a date.
            prop_assert!(filter.to_bytes() == bytes || filter.snapshot_date().is_some());
            let added = fill(&filter, 100..200);
            prop_assert!((100..100 + added).all(|n| filter.contains(hash(n))));
        }
    }
}

#[test]
fn import_tells_another_shape_from_another_hash() {
    let bytes = filled(Options::new(100), 100).to_bytes();
    let import = |options| new(options).turn().import(&bytes);
    assert!(matches!(import(Options::new(200)), Err(Error::WrongShape)));
    assert!(matches!(import(growing(Options::new(100))), Err(Error::WrongShape)));
    assert!(matches!(import(Options { seed: 1, ..Options::new(100) }), Err(Error::Incompatible)));
    assert!(matches!(
        import(Options { custom_hash: true, ..Options::new(100) }),
        Err(Error::Incompatible)
    ));
    assert!(import(Options { max_evictions: 900, ..Options::new(100) }).is_ok());
}

#[test]
fn merge_keeps_every_copy_of_both() {
    for bits in [4, 12, 16, 21, 64] {
        let (a, b) = (filled(shape(2000, bits, 4), 1000), new(shape(2000, bits, 4)));
        fill(&b, 900..1900);
        let (before, merged) = ([a.to_bytes(), b.to_bytes()], merge(&a, &b).unwrap());
        assert_eq!([a.to_bytes(), b.to_bytes()], before);
        assert!(
            (0..1000)
                .chain(900..1900)
                .all(|n| apply(&merged, Op::Delete, n) == cuckoo_core::Outcome::Done)
        );
        assert_eq!(merged.size(), 0);
    }
    let full = filled(Options::new(1000), 1000);
    assert_eq!(merge(&full, &full).err(), Some(MergeError::NotEnoughSpace));
}

#[test]
fn a_panic_leaves_no_lock_held() {
    struct Panicking;

    impl std::io::Write for Panicking {
        fn write(&mut self, _: &[u8]) -> std::io::Result<usize> {
            panic!("as the test asks")
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    let filter = filled(Options::new(100), 50);
    let write = std::panic::AssertUnwindSafe(|| filter.turn().snapshot().write_to(Panicking));
    assert!(std::panic::catch_unwind(write).is_err());
    assert_eq!(fill(&filter, 50..100), 50);
    assert_eq!(Filter::from_bytes(&filter.to_bytes()).unwrap().size(), 100);
}

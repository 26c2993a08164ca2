//! The three ways to read a bucket of four slots must agree: the general one, the portable one for
//! wide slots, and the vector one where the machine has it.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::Table;
use super::layout::{AnyLayout, Layout, Wide, low_bits};
use super::placement::{Home, Mirrored};
use crate::locking::Stripes;
use crate::memory::Quads;

const BUCKETS: u64 = 32;

/// The same contents for every layout of a width: empty slots, repeats, and values that differ in one bit.
fn filled<L: Layout>(layout: L) -> (Table<L, Mirrored>, Vec<Home>) {
    let table = Table::new(BUCKETS, layout, Mirrored::new(BUCKETS), ()).unwrap();
    let (stripes, largest) = (Stripes::new(1).unwrap(), low_bits(layout.bits()));
    let mut random = SmallRng::seed_from_u64(1);
    let base = random.random_range(1..=largest);
    let near = (0..layout.bits()).map(|bit| base ^ 1 << bit);
    let values: Vec<_> = near.chain([base, 1, largest]).filter(|&value| value != 0).collect();
    for number in 0..4 * BUCKETS {
        let value =
            values.get(random.random_range(0..values.len() * 5 / 4)).map_or(0, |&value| value);
        let slot = table.slot(number / 4, number as u32 % 4);
        assert!(table.replace(slot, 0, value, &stripes.lock(0).unwrap()));
    }
    let pairs = (0..BUCKETS).flat_map(|first| (0..BUCKETS).map(move |second| [first, second]));
    let homes = pairs
        .flat_map(|buckets| values.iter().map(move |&fingerprint| Home { buckets, fingerprint }));
    (table, homes.collect())
}

fn answers(layout: impl Layout) -> Vec<(bool, u32, bool, [Option<u64>; 2])> {
    let (table, homes) = filled(layout);
    let answer = |home: &Home| {
        assert!(table.copies(home) < 2 || table.may_have_copies(home));
        let slots = [table.earliest(home.buckets, home.fingerprint), table.vacancy(home.buckets)];
        let starts = slots.map(|slot| slot.map(|slot| slot.start));
        (table.holds(home), table.copies(home), table.has_room(home.buckets[0]), starts)
    };
    homes.iter().map(answer).collect()
}

#[test]
fn a_wide_layout_answers_as_the_general_one_does() {
    for bits in 17..=32 {
        let (wide, expected) = (Wide::new(bits, 4).unwrap(), answers(AnyLayout::new(bits, 4)));
        let mut portable = wide;
        portable.quads = None;
        assert!(answers(wide) == expected, "{bits} bits");
        assert!(answers(portable) == expected, "{bits} bits, without vectors");
    }
}

#[test]
fn quads_serve_every_width_up_to_32_bits_in_all_but_the_last_buckets() {
    assert!(
        [(33, 4), (16, 2), (16, 8)].iter().all(|&(bits, slots)| Quads::new(bits, slots).is_none())
    );
    for (bits, quads) in (4..=32).filter_map(|bits| Some((bits, Quads::new(bits, 4)?))) {
        let (table, homes) = filled(AnyLayout::new(bits, 4));
        for home in homes {
            let last_byte = home.buckets[0].max(home.buckets[1]) * 4 * u64::from(bits) / 8 + 15;
            let is_inside = last_byte < 8 * table.words.len() as u64;
            let found = quads.matching(&table.words, home.buckets, home.fingerprint);
            assert_eq!(found.map(|found| found != 0), is_inside.then(|| table.holds(&home)));
        }
    }
}

#[test]
fn a_wide_layout_makes_the_same_fingerprints() {
    let mut random = SmallRng::seed_from_u64(1);
    for bits in 17..=32 {
        let (wide, largest) = (Wide::new(bits, 4).unwrap(), low_bits(bits));
        let quotients = (0..1000).map(|_| random.random_range(0..u64::MAX / largest));
        for multiple in quotients.chain([0, u64::MAX / largest]).map(|times| times * largest) {
            for hash in [u64::MAX, 0, 1, largest / 2].map(|step| multiple.wrapping_add(step)) {
                assert_eq!(wide.fingerprint_of(hash), hash % largest + 1, "{bits} bits");
            }
        }
    }
}

//! A window that keeps time forgets each element on time, however late its owner is, and wherever
//! the element came from.

mod support;

use std::sync::{Mutex, MutexGuard, PoisonError};

use cuckoo_core::{Budget, Filter, Now, Op, Options, Outcome, Timing};
use proptest::prelude::*;
use proptest::sample::select;
use support::*;

/// The clocks, stopped. All filters share them, so tests take turns.
struct Time {
    now: i64,
    _turn: MutexGuard<'static, ()>,
}

impl Time {
    fn stop() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let mut time = Self { now: 0, _turn: TURN.lock().unwrap_or_else(PoisonError::into_inner) };
        time.pass(0);
        time
    }

    fn pass(&mut self, span: i64) {
        self.now += span;
        Now::stop_at(Some(Now { steady: self.now, wall: 1_000_000_007 + self.now }));
    }

    /// Lets time pass beside owners that are never late.
    fn run(&mut self, span: i64, filters: &[&Filter]) {
        for _ in 0..span {
            self.pass(1);
            filters.iter().for_each(|filter| tick(filter));
        }
    }

    /// How long the element lasts from now in each filter.
    fn lives<const N: usize>(&mut self, n: u64, filters: [&Filter; N]) -> [i64; N] {
        let mut lives = [0; N];
        while filters.iter().any(|filter| filter.contains(hash(n))) {
            (0..N).for_each(|index| lives[index] += i64::from(filters[index].contains(hash(n))));
            self.run(1, &filters);
        }
        lives
    }
}

fn tick(filter: &Filter) {
    if filter.due_in() == Some(0) {
        filter.turn().expire();
    }
}

fn window(generations: u32, ttl: i64, is_aligned: bool) -> Filter {
    let filter = new(unique(expiring(generations, shape(200, 32, 4))));
    filter.set_timing(Some(Timing { ttl: ttl as u64, is_aligned }));
    filter
}

fn period(filter: &Filter) -> i64 {
    filter.period().unwrap() as i64
}

fn any_generations() -> impl Strategy<Value = u32> {
    select(vec![2, 4, 8, 16])
}

proptest! {
    #![proptest_config(seeded(200))]

    /// Each step adds an element, and then the owner sleeps, or the filter is saved and loaded.
    #[test]
    fn nothing_expires_early_and_all_but_the_newest_go_on_time(
        generations in any_generations(),
        is_aligned in any::<bool>(),
        steps in prop::collection::vec((select(vec![3, 40, 110, 350, 5000]), 0..3), 1..60),
    ) {
        let (mut time, mut added) = (Time::stop(), Vec::new());
        let mut filter = window(generations, 700, is_aligned);
        for (n, (sleep, restart)) in (0..).zip(steps) {
            prop_assert_eq!(apply(&filter, Op::Add, n), Outcome::Done);
            let (now, snapshot) = (time.now, filter.to_bytes());
            time.pass(sleep);
            if restart == 0 {
                filter = Filter::from_bytes(&snapshot).unwrap();
                filter.set_timing(Some(Timing { ttl: 700, is_aligned }));
            }
            filter.turn().expire();
            added.push(now);
            for (n, &at) in (0..).zip(&added) {
                prop_assert!(time.now >= at + 700 || filter.contains(hash(n)), "{n} went early");
            }
            if sleep == 5000 {
                // Only the generation that was the newest is left, and not even that in a snapshot.
                let left = added.iter().filter(|&&at| at > now - 2 * period(&filter) && restart != 0);
                prop_assert!(filter.size() <= left.count() as u64);
            }
        }
    }

    #[test]
    fn a_merge_goes_by_time(
        generations in any_generations(),
        ttls in [200..3000i64, 200..3000i64],
        (before, after) in (0..3000i64, 0..3000i64),
    ) {
        let mut time = Time::stop();
        let [source, target] = ttls.map(|ttl| window(generations, ttl, false));
        time.run(before, &[&source, &target]);
        apply(&source, Op::Add, 0);
        time.run(after % ttls[0], &[&source, &target]);
        let fresh = target.turn().duplicate().unwrap();
        fresh.set_timing(target.timing());
        apply(&fresh, Op::Add, 0);
        absorb(&target, &source.turn().duplicate().unwrap()).unwrap();

        let [merged, in_source, as_new] = time.lives(0, [&target, &source, &fresh]);
        // Each rotation is rounded up by a millisecond.
        let (least, rounding) = (in_source.min(as_new), i64::from(generations));
        prop_assert!((least - rounding..=least + period(&target) + rounding).contains(&merged));
    }

    #[test]
    fn an_aged_add_lasts_as_long_as_the_add_that_it_repeats(
        generations in any_generations(),
        (before, ago) in (0..2000i64, 0..2000i64),
    ) {
        let mut time = Time::stop();
        let first = window(generations, 700, true);
        time.run(before, &[&first]);
        apply(&first, Op::Add, 0);
        time.run(ago, &[&first]);
        let second = window(generations, 700, true);
        let hashes = std::iter::once(hash(0));
        assert_eq!(second.add_aged(hashes, ago as u64, &mut Vec::new(), &Budget::unlimited()), Ok(1));
        let [original, repeated] = time.lives(0, [&first, &second]);
        prop_assert_eq!(original, repeated);
    }
}

#[test]
fn a_late_owner_forgets_each_generation_at_its_own_time() {
    let mut time = Time::stop();
    let filter = window(8, 700, false);
    for n in 0..8 {
        apply(&filter, Op::Add, n);
        time.run(if n < 7 { 101 } else { 0 }, &[&filter]);
    }
    time.pass(350);
    filter.turn().expire();
    assert_eq!((0..8).filter(|&n| filter.contains(hash(n))).collect::<Vec<_>>(), [3, 4, 5, 6, 7]);
    let ends = [3, 6, 7].map(|n| (time.lives(n, [&filter]), time.now).1);
    assert_eq!(ends, [404 + 700, 707 + 700, 707 + 350 + 1 + 707 - 1]);
}

#[test]
fn a_step_of_the_wall_clock_changes_the_revision_and_no_deadline() {
    let mut time = Time::stop();
    let filter = window(8, 700, false);
    time.pass(30);
    let before = (filter.notice_clock_step(), filter.revision(), filter.due_in());
    Now::stop_at(Some(Now { steady: time.now, wall: 5_000_000_000 }));
    assert_eq!(
        [before.0, filter.notice_clock_step(), filter.notice_clock_step()],
        [false, true, false]
    );
    assert!(filter.revision() != before.1 && filter.due_in() == before.2);
}

#[test]
fn a_window_without_a_timing_loses_no_generation_in_a_merge() {
    let mut time = Time::stop();
    let (target, source) = (window(4, 300, false), new(expiring(4, shape(200, 32, 4))));
    for n in 0..4 {
        source.turn().rotate();
        apply(&source, Op::Add, n);
    }
    time.run(100_050, &[&target]);
    absorb(&target, &source.turn().duplicate().unwrap()).unwrap();
    assert_eq!((target.size(), new(Options::new(1)).due_in()), (4, None));
}

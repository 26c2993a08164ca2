//! A window that keeps time forgets each element on time: however late its owner is, wherever the
//! element came from, and however the two clocks disagree.

mod support;

use std::sync::{Mutex, MutexGuard, PoisonError};

use cuckoo_core::{Budget, Filter, MILLI, Nanos, Now, Op, Options, Outcome, Timing};
use proptest::prelude::*;
use proptest::sample::select;
use support::*;

const HOUR: i64 = 3_600_000;

/// How a machine's wall clock differs from its steady one.
#[derive(Clone, Copy, Debug, Default)]
struct Clocks {
    /// How far it is ahead at first. The two do not begin their milliseconds together.
    offset: Nanos,
    /// What it gains, in parts per million.
    drift: Nanos,
}

fn any_clocks() -> impl Strategy<Value = Clocks> {
    (0..5000 * MILLI, select(vec![0, 0, 20, -20, 10_000, -10_000]))
        .prop_map(|(offset, drift)| Clocks { offset, drift })
}

/// The clocks, stopped. All filters share them, so tests take turns.
struct Time {
    now: Now,
    clocks: Clocks,
    _turn: MutexGuard<'static, ()>,
}

impl Time {
    fn stop(clocks: Clocks) -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let mut time = Self { now: Now { steady: 0, wall: 0 }, clocks, _turn };
        time.pass(0);
        time
    }

    fn pass(&mut self, span: Nanos) {
        let (steady, Clocks { offset, drift }) = (self.now.steady + span, self.clocks);
        let wall = ms(1_000_000_007) + offset + steady + steady * drift / 1_000_000;
        self.now = Now { steady, wall };
        Now::stop_at(Some(self.now));
    }

    fn step_wall(&mut self, by: Nanos) {
        self.clocks.offset += by;
        self.pass(0);
    }

    /// By the faster clock. Between a save and a load, only the wall clock can count.
    fn since(&self, then: Now) -> Nanos {
        (self.now.steady - then.steady).max(self.now.wall - then.wall)
    }

    /// Lets so many milliseconds pass beside owners that are never late.
    fn run(&mut self, span: i64, filters: &[&Filter]) {
        for _ in 0..span {
            self.pass(MILLI);
            filters.iter().for_each(|filter| tick(filter));
        }
    }

    /// How many milliseconds the element lasts from now in each filter.
    fn lives<const N: usize>(&mut self, n: u64, filters: [&Filter; N]) -> [i64; N] {
        let mut lives = [0; N];
        while filters.iter().any(|filter| filter.contains(hash(n))) {
            (0..N).for_each(|index| lives[index] += i64::from(filters[index].contains(hash(n))));
            self.run(1, &filters);
        }
        lives
    }
}

fn ms(span: i64) -> Nanos {
    Nanos::from(span) * MILLI
}

/// A stream of elements, each with the time of its add.
#[derive(Default)]
struct Stream {
    alive: Vec<(u64, Now)>,
    added: u64,
}

impl Stream {
    fn add(&mut self, filter: &Filter, time: &Time) {
        assert_eq!(apply(filter, Op::Add, self.added), Outcome::Done);
        self.alive.push((self.added, time.now));
        self.added += 1;
    }

    /// Takes out the elements that have expired, and returns when they were added.
    fn expired(&mut self, filter: &Filter) -> Vec<Now> {
        let gone = self.alive.extract_if(.., |&mut (n, _)| !filter.contains(hash(n)));
        gone.map(|(_, added)| added).collect()
    }

    fn oldest(&self, time: &Time) -> Nanos {
        self.alive.first().map_or(0, |(_, added)| time.now.steady - added.steady)
    }
}

/// What an owner does at a restart.
fn restarted(snapshot: &[u8], timing: Timing) -> Filter {
    let filter = Filter::from_bytes(snapshot).unwrap();
    filter.set_timing(Some(timing));
    filter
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
        (generations, is_aligned, clocks) in (any_generations(), any::<bool>(), any_clocks()),
        steps in prop::collection::vec(
            (select(vec![0, 3, 40, 110, 350, 5000]), 0..MILLI, 0..3),
            1..60,
        ),
    ) {
        let (mut time, mut stream) = (Time::stop(clocks), Stream::default());
        let mut filter = window(generations, 700, is_aligned);
        for (sleep, fraction, restart) in steps {
            stream.add(&filter, &time);
            let (before, snapshot) = (time.now.steady, filter.to_bytes());
            time.pass(ms(sleep) + fraction);
            if restart == 0 {
                filter = restarted(&snapshot, Timing { ttl: 700, is_aligned });
            }
            filter.turn().expire();
            prop_assert!(stream.expired(&filter).iter().all(|&added| time.since(added) >= ms(700)));
            if sleep == 5000 {
                // Only the generation that was the newest is left, and not even that in a snapshot.
                let newest = before - 2 * ms(period(&filter));
                prop_assert!(stream.alive.iter().all(|(_, at)| at.steady > newest && restart != 0));
            }
        }
    }

    /// The wall clock drifts evenly, or gains or loses as much in steps.
    #[test]
    fn drift_changes_no_life_beyond_the_bounds(
        (generations, is_aligned, clocks) in (any_generations(), any::<bool>(), any_clocks()),
        periods_between_steps in select(vec![0, 1, 20]),
    ) {
        let even = if periods_between_steps == 0 { clocks.drift } else { 0 };
        let mut time = Time::stop(Clocks { drift: even, ..clocks });
        let (filter, mut stream) = (window(generations, 21_000, is_aligned), Stream::default());
        let period = ms(period(&filter));
        let step = period * periods_between_steps * (clocks.drift - even) / 1_000_000;
        // An aligned period lasts until the wall clock says that it is over.
        let wait = if is_aligned { (-step).max(period / 99) + period / 8 } else { 0 };
        let longest = (period + 2 * MILLI) * Nanos::from(generations) + wait;
        for round in 1..=100 * 4 {
            stream.add(&filter, &time);
            time.pass(ms(filter.due_in().unwrap() as i64).min(period / 4) + 123_457);
            stream.add(&filter, &time);
            prop_assert!(stream.oldest(&time) <= longest);
            if periods_between_steps > 0 && round % (4 * periods_between_steps) == 0 {
                time.step_wall(step);
            }
            filter.notice_clock_step();
            tick(&filter);
            for added in stream.expired(&filter) {
                prop_assert!(time.now.steady - added.steady >= ms(21_000));
            }
        }
    }

    #[test]
    fn an_aligned_window_rotates_by_a_wall_clock_that_drifts_and_steps(
        (generations, clocks) in (any_generations(), any_clocks()),
        step in -ms(100_000)..ms(100_000),
    ) {
        let mut time = Time::stop(clocks);
        let (filter, mut stream) = (window(generations, 21_000, true), Stream::default());
        for round in 0..120 {
            if round == 20 {
                time.step_wall(step);
            }
            while let Some(wait @ 1..) = filter.due_in() {
                time.pass(ms(wait.div_ceil(2) as i64));
            }
            let late = time.now.wall % ms(period(&filter));
            stream.add(&filter, &time);
            filter.turn().expire();
            for added in stream.expired(&filter) {
                prop_assert!(time.now.steady - added.steady >= ms(21_000));
            }
            // It may also wake only to forget the oldest generation, and then rotates soon after.
            let has_rotated = filter.due_in() > Some(period(&filter) as u64 * 7 / 8);
            prop_assert!(!has_rotated || (20..100).contains(&round) || late <= 2 * MILLI);
        }
    }

    #[test]
    fn a_merge_goes_by_time(
        generations in any_generations(),
        ttls in [200..3000i64, 200..3000i64],
        (before, after) in (0..3000i64, 0..3000i64),
        clocks in any_clocks(),
    ) {
        let mut time = Time::stop(clocks);
        let [source, target] = ttls.map(|ttl| window(generations, ttl, false));
        time.run(before, &[&source, &target]);
        apply(&source, Op::Add, 0);
        time.run(after % ttls[0], &[&source, &target]);
        let fresh = target.turn().duplicate().unwrap();
        fresh.set_timing(target.timing());
        apply(&fresh, Op::Add, 0);
        absorb(&target, &source.turn().duplicate().unwrap()).unwrap();

        let [merged, in_source, as_new] = time.lives(0, [&target, &source, &fresh]);
        let least = in_source.min(as_new);
        prop_assert!((least..=least + period(&target)).contains(&merged));
    }

    /// The source is a window whose owner has stopped, a copy of that, or its snapshot.
    #[test]
    fn a_merge_takes_every_element_from_a_window_without_an_owner(
        (generations, is_aligned, clocks) in (any_generations(), any::<bool>(), any_clocks()),
        (owned, idle, way) in (0..490i64, select(vec![0, 30, 1000, 100 * HOUR]), 0..3),
    ) {
        let mut time = Time::stop(clocks);
        let source = window(generations, 490, is_aligned);
        apply(&source, Op::Add, 0);
        time.run(owned, &[&source]);
        let snapshot = source.to_bytes();
        source.set_timing(None);
        let source = match way {
            0 => source,
            1 => source.turn().duplicate().unwrap(),
            _ => Filter::from_bytes(&snapshot).unwrap(),
        };
        time.pass(ms(idle));
        let target = window(generations, 490, is_aligned);
        absorb(&target, &source).unwrap();
        let [life] = time.lives(0, [&target]);
        // Until the source has missed a rotation, nothing shows that its time has stood still.
        let left = 490 - owned - if idle < 1000 { idle } else { 0 };
        let longest = period(&target) * i64::from(generations) * 102 / 100;
        prop_assert!((left.max(1)..=longest).contains(&life), "{life}");
    }

    #[test]
    fn an_aged_add_lasts_as_long_as_the_add_that_it_repeats(
        generations in any_generations(),
        (before, ago) in (0..2000i64, 0..2000i64),
    ) {
        let mut time = Time::stop(Clocks::default());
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

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn restarts_however_frequent_change_no_life(
        (generations, is_aligned, clocks) in (any_generations(), any::<bool>(), any_clocks()),
        (up, down) in (MILLI / 10..MILLI, 0..MILLI / 2),
    ) {
        let (mut time, mut stream) = (Time::stop(clocks), Stream::default());
        let mut filter = window(generations, 210, is_aligned);
        // A rotation is late by up to one restart, and the first save after it rounds that up.
        let longest = (ms(period(&filter)) * 102 / 100 + 3 * MILLI) * Nanos::from(generations);
        for round in 0..(2 * longest / (up + down)) {
            time.pass(up);
            if round % (1 + 8 * MILLI / (up + down)) == 0 {
                stream.add(&filter, &time);
            }
            let snapshot = filter.to_bytes();
            time.pass(down);
            filter = restarted(&snapshot, Timing { ttl: 210, is_aligned });
            tick(&filter);
            prop_assert!(stream.expired(&filter).iter().all(|&added| time.since(added) >= ms(210)));
            prop_assert!(stream.oldest(&time) <= longest);
        }
    }
}

#[test]
fn a_day_long_window_of_a_cluster_forgets_on_a_wall_clock_that_gains() {
    let mut time = Time::stop(Clocks { offset: 0, drift: 20 });
    let (filter, mut stream) = (window(8, 24 * HOUR, true), Stream::default());
    for minute in 0..72 * 60 {
        if minute % 10 == 0 {
            stream.add(&filter, &time);
        }
        time.pass(ms(60_000));
        filter.notice_clock_step();
        tick(&filter);
        stream.expired(&filter);
        assert!(stream.oldest(&time) <= ms(24 * HOUR * 9 / 7));
    }
}

#[test]
fn drift_outdates_a_snapshot_but_is_no_step() {
    let mut time = Time::stop(Clocks { offset: 0, drift: 10_000 });
    let filter = window(8, HOUR, false);
    let before = filter.revision();
    for _ in 0..60 {
        time.pass(ms(1000));
        assert!(!filter.notice_clock_step());
    }
    assert!(filter.revision() != before);
    time.step_wall(ms(60));
    assert!(filter.notice_clock_step());
}

#[test]
fn a_filter_that_is_given_generations_has_only_new_elements() {
    let mut time = Time::stop(Clocks::default());
    let shapes =
        [shape(300, 16, 4), shape(300, 21, 4), compact(300, 1e-6), growing(shape(40, 24, 4))];
    for options in shapes {
        let plain = new(options);
        assert_eq!(fill(&plain, 0..300), 300);
        time.pass(ms(HOUR));
        let config = plain.config().expiring(8).unwrap();
        let filter = plain.turn().duplicate_as(config).unwrap();
        filter.set_timing(Some(Timing { ttl: 700, is_aligned: false }));
        time.run(799, &[&filter]);
        assert!((0..300).all(|n| filter.contains(hash(n))));
        assert_eq!(Filter::from_bytes(&filter.to_bytes()).unwrap().size(), 300);
        time.run(1, &[&filter]);
        assert_eq!(filter.size(), 0);
    }
}

#[test]
fn a_late_owner_forgets_each_generation_at_its_own_time() {
    let mut time = Time::stop(Clocks::default());
    let filter = window(8, 700, false);
    for n in 0..8 {
        apply(&filter, Op::Add, n);
        time.run(if n < 7 { 101 } else { 0 }, &[&filter]);
    }
    time.pass(ms(350));
    filter.turn().expire();
    assert_eq!((0..8).filter(|&n| filter.contains(hash(n))).collect::<Vec<_>>(), [3, 4, 5, 6, 7]);
    let ends = [3, 6, 7].map(|n| (time.lives(n, [&filter]), time.now.steady).1);
    assert_eq!(ends, [400 + 700, 700 + 700, 707 + 350 + 700].map(ms));
}

#[test]
fn a_step_of_the_wall_clock_changes_the_revision_and_no_deadline() {
    let mut time = Time::stop(Clocks::default());
    let filter = window(8, 700, false);
    time.pass(ms(30));
    let before = (filter.notice_clock_step(), filter.revision(), filter.due_in());
    time.step_wall(ms(4_000_000_000));
    assert_eq!(
        [before.0, filter.notice_clock_step(), filter.notice_clock_step()],
        [false, true, false]
    );
    assert!(filter.revision() != before.1 && filter.due_in() == before.2);
}

#[test]
fn a_window_without_a_timing_loses_no_generation_in_a_merge() {
    let mut time = Time::stop(Clocks::default());
    let (target, source) = (window(4, 300, false), new(expiring(4, shape(200, 32, 4))));
    for n in 0..4 {
        source.turn().rotate();
        apply(&source, Op::Add, n);
    }
    time.run(100_050, &[&target]);
    absorb(&target, &source.turn().duplicate().unwrap()).unwrap();
    assert_eq!((target.size(), new(Options::new(1)).due_in()), (4, None));
}

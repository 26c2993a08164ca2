//! The core beside four other Rust filters: `make bench-peers`.
//!
//! Every iteration that criterion asks for runs all the contenders in turn, so that they
//! share the machine's noise. Criterion reports on ours; the tables have everyone's medians.

mod contenders;

use std::collections::HashMap;
use std::hint::black_box;
use std::time::{Duration, Instant};

use contenders::*;
use criterion::{Criterion, SamplingMode};
use cuckoo_core::Op;
use xxhash_rust::xxh3::xxh3_128;

const SAMPLE: usize = 1_000_000;
const CALLS: [&str; 4] = ["add", "hit", "miss", "delete"];
/// The targets that are known to be missed, with the worst ratio that is no new miss.
const KNOWN_MISSES: [(&str, &str, &str, f64); 4] = [
    ("delete", ATOMIC, OURS, 1.7),
    ("hit", CUCKOO_8, OURS_8, 0.8),
    ("miss", CUCKOO_8, OURS_8, 0.75),
    ("miss", QFILTER, OURS, 0.9),
];

/// Nanoseconds an element, by contender and call.
#[derive(Default)]
struct Times(HashMap<(&'static str, &'static str), Vec<f64>>);

impl Times {
    fn median(&self, name: &'static str, call: &'static str) -> Option<f64> {
        let mut times = self.0.get(&(name, call))?.clone();
        times.sort_by(f64::total_cmp);
        Some(times[times.len() / 2])
    }
}

fn main() {
    let brief = Duration::from_millis(1);
    let mut criterion =
        Criterion::default().sample_size(11).warm_up_time(brief).measurement_time(brief);
    for size in [1_000_000, 16_000_000] {
        let times = race(&mut criterion, size);
        targets(&times, size);
    }
}

fn race(criterion: &mut Criterion, size: usize) -> Times {
    let keys = |range: std::ops::Range<usize>| {
        range.map(|n| xxh3_128(&n.to_le_bytes())).collect::<Vec<_>>()
    };
    let (all, absent) = (keys(0..size), keys(size..size + SAMPLE));
    let present: Vec<_> = all.iter().copied().step_by(size / SAMPLE).collect();
    let mut filters = ALL.map(|(_, make)| make(size));
    let mut times = Times::default();

    let mut group = criterion.benchmark_group(size.to_string());
    group.sampling_mode(SamplingMode::Flat);
    let work = [
        (Op::Add, &all),
        (Op::Contains, &present),
        (Op::Contains, &absent),
        (Op::Delete, &present),
    ];
    for (call, (op, keys)) in CALLS.into_iter().zip(work) {
        let mut round = || {
            let mut ours = Duration::ZERO;
            for ((name, make), filter) in ALL.into_iter().zip(&mut filters) {
                if op == Op::Add {
                    *filter = make(size);
                }
                let start = Instant::now();
                if black_box(filter.run(op, keys)).is_none() {
                    continue;
                }
                let elapsed = start.elapsed();
                times
                    .0
                    .entry((name, call))
                    .or_default()
                    .push(elapsed.as_nanos() as f64 / keys.len() as f64);
                if name == OURS {
                    ours = elapsed;
                }
                if op == Op::Delete {
                    filter.run(Op::Add, keys);
                }
            }
            ours
        };
        group.bench_function(call, |bencher| {
            bencher.iter_custom(|rounds| (0..rounds).map(|_| round()).sum())
        });
    }
    group.finish();

    println!("\n| {size} elements, ns | {} | false positives |", CALLS.join(" | "));
    println!("| --- | --- | --- | --- | --- | --- |");
    for ((name, _), filter) in ALL.into_iter().zip(&mut filters) {
        let cells = CALLS
            .map(|call| times.median(name, call).map_or(String::new(), |ns| format!("{ns:.1}")));
        let rate = filter.run(Op::Contains, &absent).unwrap() as f64 / SAMPLE as f64;
        println!("| {name} | {} | {:.3}% |", cells.join(" | "), rate * 100.0);
    }
    times
}

fn targets(times: &Times, size: usize) {
    let ns = |name, call| times.median(name, call).unwrap();
    let check = |call, peer, ours, target: f64| {
        let ratio = ns(peer, call) / ns(ours, call);
        let is_known = |&(c, p, o, worst)| (c, p, o) == (call, peer, ours) && ratio >= worst;
        let verdict = match (ratio >= target, KNOWN_MISSES.iter().any(is_known)) {
            (true, _) => "met",
            (false, true) => "a known miss",
            (false, false) => "MISSED",
        };
        println!("{call}: {peer} / {ours} = {ratio:.2} (at least {target}: {verdict})");
    };
    println!();
    for call in CALLS {
        check(call, ATOMIC, OURS, 2.0);
    }
    for call in ["hit", "miss"] {
        check(call, QFILTER, OURS, 1.0);
        check(call, BLOOM, OURS, 1.0);
        check(call, CUCKOO_8, OURS_8, 1.0);
        if size > SAMPLE {
            let peers = [ATOMIC, QFILTER, BLOOM, CUCKOO_8].into_iter();
            check(
                call,
                peers.min_by(|a, b| ns(a, call).total_cmp(&ns(b, call))).unwrap(),
                BATCHED,
                2.0,
            );
        }
    }
    println!();
}

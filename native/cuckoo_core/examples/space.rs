//! Load, bits an element and error rate at the first refusal: `make bench-space`.

#[path = "../tests/support/mod.rs"]
mod support;

use cuckoo_core::{Config, Filter, Options};
use support::{compact, fill, measured_rate, new, shape, worst_while_growing};

struct Filled {
    size: u64,
    load: f64,
    bits: f64,
    rate: f64,
}

fn fill_up(options: Options, slots: u64, probes: u64) -> Filled {
    let buckets = (slots / u64::from(options.bucket_slots)).next_multiple_of(2);
    let filter = Filter::new(Config { buckets, ..Config::plan(&options).unwrap() }).unwrap();
    let size = fill(&filter, 0..);
    let (load, bits) =
        (size as f64 / filter.slots() as f64, filter.memory() as f64 * 8.0 / size as f64);
    Filled { size, load, bits, rate: measured_rate(&filter, probes) }
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "MISSED" }
}

fn compact_filters() {
    const SIZE: u64 = 10_000_000;
    println!("Ten million elements. Rates under 1e-6 are by arithmetic.\n");
    println!("| rate | compact, bits | target | its rate | plain, bits | optimal Bloom, bits |");
    println!("| --- | --- | --- | --- | --- | --- |");
    let targets =
        [(1e-2, 9.58), (1e-3, 12.8), (1e-4, 17.0), (1e-6, 23.4), (1e-9, 34.1), (1e-12, 44.7)];
    for (rate, target) in targets {
        let [small, plain] =
            [true, false].map(|is| new(Options { compact: is, ..compact(SIZE, rate) }));
        assert_eq!(fill(&small, 0..SIZE), SIZE);
        let found = match rate {
            1e-6.. => measured_rate(&small, (1000.0 / rate).max(2e7) as u64),
            _ => small.config().rate_when_full(),
        };
        let [bits, plain] = [small, plain].map(|filter| filter.memory() as f64 * 8.0 / SIZE as f64);
        let (bloom, met) =
            (-rate.log2() / std::f64::consts::LN_2, verdict(bits <= target && found <= rate));
        println!(
            "| {rate:e} | {bits:.2} | {target}: {met} | {found:.2e} | {plain:.2} | {bloom:.2} |"
        );
    }
    println!();
}

fn main() {
    compact_filters();
    let Filled { size, bits, rate, .. } = fill_up(shape(1, 12, 4), 1 << 27, 500_000_000);
    println!("192 MiB of 12-bit fingerprints: {:.1}M elements", size as f64 / 1e6);
    println!("{bits:.2} bits an element (target at most 12.45: {})", verdict(bits <= 12.45));
    println!(
        "{:.4}% false positives (target at most 0.19%: {})",
        rate * 100.0,
        verdict(rate <= 0.0019)
    );

    println!(
        "\n| fingerprint | bucket | load | bits an element | false positives | optimal Bloom, bits |"
    );
    println!("| --- | --- | --- | --- | --- | --- |");
    for (width, slots) in [
        (4, 4),
        (8, 2),
        (8, 4),
        (8, 8),
        (10, 4),
        (12, 2),
        (12, 4),
        (12, 8),
        (16, 2),
        (16, 4),
        (16, 8),
        (20, 4),
    ] {
        let Filled { load, bits, rate, .. } = fill_up(shape(1, width, slots), 1 << 22, 100_000_000);
        let bloom = -rate.log2() / std::f64::consts::LN_2;
        let decimals = (2.0 - (rate * 100.0).log10().floor()) as usize;
        println!(
            "| {width} | {slots} | {:.1}% | {bits:.2} | {:.decimals$}% | {bloom:.2} |",
            load * 100.0,
            rate * 100.0
        );
    }

    println!("\nA growing filter at its worst, from 100,000 to 10 million elements:\n");
    println!(
        "| start | bits an element | at most 75 | false positives |\n| --- | --- | --- | --- |"
    );
    for start in [1, 10, 100, 1000, 10_000, 100_000] {
        let (bits, rate) = worst_while_growing(start, 10_000_000);
        println!("| {start} | {bits:.1} | {} | {:.4}% |", verdict(bits <= 75.0), rate * 100.0);
    }

    println!("\nLoad at the first refusal, 16 bits, 16M slots, by max_evictions:\n");
    println!("| bucket | 1 | 4 | 16 | 64 | 500 |\n| --- | --- | --- | --- | --- | --- |");
    for slots in [1, 2, 3, 4, 6, 8, 16] {
        let loads = [1, 4, 16, 64, 500].map(|max_evictions| {
            let filled = fill_up(Options { max_evictions, ..shape(1, 16, slots) }, 16_000_000, 1);
            format!("{:.1}%", filled.load * 100.0)
        });
        println!("| {slots} | {} |", loads.join(" | "));
    }
}

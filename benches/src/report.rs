//! Prints each figure beside its target, and remembers whether any was missed.

use std::fmt::Display;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static MISSED: AtomicBool = AtomicBool::new(false);

/// A named benchmark.
pub type Benchmark = (&'static str, fn());

/// Runs the benchmarks that the arguments name, or all of them.
pub fn run(benchmarks: &[Benchmark]) -> ExitCode {
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    let chosen = |name: &str| wanted.is_empty() || wanted.iter().any(|want| want == name);
    for (name, benchmark) in benchmarks.iter().filter(|(name, _)| chosen(name)) {
        println!("\n== {name}");
        benchmark();
    }
    ExitCode::from(u8::from(MISSED.load(Relaxed)))
}

/// A figure with a target.
pub fn target(what: &str, measured: impl Display, target: &str, met: bool) {
    MISSED.fetch_or(!met, Relaxed);
    let verdict = if met { "met   " } else { "MISSED" };
    println!("{verdict} {what}: {measured} (target: {target})");
}

/// A figure for comparison.
pub fn note(what: &str, measured: impl Display) {
    println!("       {what}: {measured}");
}

/// A cost that must be at most `at_most` times the peer's.
pub fn ratio(what: &str, unit: &str, ours: f64, (peer, theirs): (&str, f64), at_most: f64) {
    let ratio = ours / theirs;
    let measured = format!("{ours:.1} {unit}, {peer} {theirs:.1} {unit}, {ratio:.2}×");
    target(what, measured, &format!("≤ {at_most}×"), ratio <= at_most);
}

/// The value below which `share` of the samples lie; NaN if there are none.
pub fn percentile(samples: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut samples: Vec<f64> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    let rank = (samples.len() as f64 * share).ceil() as usize;
    samples
        .get(rank.saturating_sub(1))
        .copied()
        .unwrap_or(f64::NAN)
}

pub fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    percentile(samples, 0.5)
}

/// The cost of each contender, from rounds in which they ran in turn. The machine's speed drifts
/// from round to round, so each gets its median share of a round, times the median round.
pub fn without_drift<const N: usize>(rounds: &[[f64; N]]) -> [f64; N] {
    let total = |round: &[f64; N]| round.iter().sum::<f64>();
    let usual = median(rounds.iter().map(total));
    std::array::from_fn(|at| usual * median(rounds.iter().map(|round| round[at] / total(round))))
}

//! Every scenario of the tests at full length, on five seeds and at three scales of time.
//!
//! `WEIR_SCENARIO=name` runs one alone.

use tower_weir_benches::report::target;

use crate::scenarios::{Figure, Trial, adaptive, slots, waits};

type Scenario = (&'static str, fn(Trial) -> Vec<Figure>);

const SEEDS: u64 = 5;
const SCALES: [f64; 3] = [1.0, 10.0, 0.1];

const FIXED: [Scenario; 9] = [
    ("expensive-queries", slots::expensive_queries),
    (
        "abandoned-expensive-queries",
        slots::abandoned_expensive_queries,
    ),
    ("double-load", slots::double_load),
    ("retry-storm", slots::retry_storm),
    ("stampede", slots::stampede),
    ("sheddable-exports", slots::sheddable_exports),
    ("write-flood", waits::write_flood),
    ("upload-flood", waits::upload_flood),
    ("token-flood", waits::token_flood),
];

const ADAPTIVE: [Scenario; 8] = [
    ("cold-start", adaptive::cold_start),
    ("cold-start-overloaded", adaptive::cold_start_overloaded),
    ("healthy-slowdown", adaptive::healthy_slowdown),
    ("shared-cores", adaptive::shared_cores),
    ("slow-uploads", adaptive::slow_uploads),
    ("work-in-the-body", adaptive::work_in_the_body),
    ("shedding-backend", adaptive::shedding_backend),
    ("thrashing-backend", adaptive::thrashing_backend),
];

pub fn fixed() {
    sweep(&FIXED);
}

pub fn adaptive() {
    sweep(&ADAPTIVE);
}

/// Prints each figure from the trial in which it is worst. Times read as at the usual scale.
fn sweep(scenarios: &[Scenario]) {
    let wanted = std::env::var("WEIR_SCENARIO").ok();
    let chosen = |(name, _): &&Scenario| wanted.as_ref().is_none_or(|wanted| wanted == name);
    for (name, scenario) in scenarios.iter().filter(chosen) {
        let runs: Vec<_> = trials().map(|trial| (trial, scenario(trial))).collect();
        for at in 0..runs[0].1.len() {
            let figures = runs.iter().map(|(trial, figures)| (trial, &figures[at]));
            let worst = figures.min_by(|(_, a), (_, b)| a.margin().total_cmp(&b.margin()));
            let (Trial { seed, scale, .. }, figure) = worst.unwrap();
            let what = format!("{name}, {}", figure.name);
            let measured = format!("{} on seed {seed} at {scale}×", figure.measured());
            target(&what, measured, &figure.target(), figure.margin() >= 0.0);
        }
    }
}

/// Each scale has seeds of its own, since the same seed would give much the same run.
fn trials() -> impl Iterator<Item = Trial> {
    let scales = SCALES.into_iter().flat_map(|scale| [scale; SEEDS as usize]);
    (1..).zip(scales).map(|(seed, scale)| Trial {
        seed,
        scale,
        quick: false,
    })
}

//! Every scenario of the tests at full length, on five seeds and at three scales of time.
//!
//! `WEIR_SCENARIO=name` runs one alone.

use tower_weir_benches::report::{note, target};

use crate::scenarios::{Figure, Trial, adaptive, automatic, slots, waits};

type Scenario = (&'static str, fn(Trial) -> Vec<Figure>);

const SEEDS: u64 = 5;
const SCALES: [f64; 3] = [1.0, 10.0, 0.1];

const FIXED: [Scenario; 8] = [
    ("expensive-queries", slots::expensive_queries),
    (
        "abandoned-expensive-queries",
        slots::abandoned_expensive_queries,
    ),
    ("double-load", slots::double_load),
    ("retry-storm", slots::retry_storm),
    ("stampede", slots::stampede),
    ("sheddable-exports", slots::sheddable_exports),
    ("five-heavy-keys", slots::five_heavy_keys),
    ("large-uploads", slots::large_uploads),
];

const WAITS: [Scenario; 3] = [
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

const AUTOMATIC: [Scenario; 5] = [
    ("invented-keys", automatic::invented_keys),
    ("heavy-connections", automatic::heavy_connections),
    ("healthy-app", automatic::healthy_app),
    ("slow-service", automatic::slow_service),
    ("broken-route", automatic::broken_route),
];

pub fn fixed() {
    sweep(&FIXED, &SCALES);
    sweep(&WAITS, &SCALES);
}

pub fn adaptive() {
    sweep(&ADAPTIVE, &SCALES);
}

/// Only at the usual scale: `Limits::automatic()` is not edited, so its wait would not scale.
pub fn automatic() {
    sweep(&AUTOMATIC, &[1.0]);
    for (name, scenario) in chosen(&FIXED).chain(chosen(&ADAPTIVE)) {
        let figures =
            |automatic| Vec::from_iter(worst(*scenario, &[1.0], automatic).map(|it| it.1));
        let by_hand = figures(false);
        for figure in figures(true) {
            let (by_hand, judged) = figure.beside(&by_hand);
            let what = format!("{name}, {}", figure.name);
            let measured = format!("{}, by hand {}", figure.measured(), by_hand.measured());
            match judged {
                Some(it) => target(&what, measured, &it.target(), it.margin() >= 0.0),
                None => note(&what, measured),
            }
        }
    }
}

/// Times read as at the usual scale.
fn sweep(scenarios: &[Scenario], scales: &[f64]) {
    for (name, scenario) in chosen(scenarios) {
        for (Trial { seed, scale, .. }, figure) in worst(*scenario, scales, false) {
            let what = format!("{name}, {}", figure.name);
            let measured = format!("{} on seed {seed} at {scale}×", figure.measured());
            target(&what, measured, &figure.target(), figure.margin() >= 0.0);
        }
    }
}

fn chosen(scenarios: &[Scenario]) -> impl Iterator<Item = &Scenario> {
    let wanted = std::env::var("WEIR_SCENARIO").ok();
    let is_wanted = move |(name, _): &&Scenario| wanted.as_ref().is_none_or(|it| it == name);
    scenarios.iter().filter(is_wanted)
}

/// Each figure from the trial in which it is worst.
fn worst(
    scenario: fn(Trial) -> Vec<Figure>,
    scales: &[f64],
    automatic: bool,
) -> impl Iterator<Item = (Trial, Figure)> + use<> {
    // Each scale has seeds of its own, since the same seed would give much the same run.
    let scales = scales.iter().flat_map(|scale| [*scale; SEEDS as usize]);
    let trials = (1..).zip(scales).map(|(seed, scale)| Trial {
        seed,
        scale,
        quick: false,
        automatic,
    });
    let runs: Vec<_> = trials.map(|trial| (trial, scenario(trial))).collect();
    (0..runs[0].1.len()).filter_map(move |at| {
        let figures = runs
            .iter()
            .map(|(trial, figures)| (*trial, figures[at].clone()));
        figures.min_by(|(_, a), (_, b)| a.margin().total_cmp(&b.margin()))
    })
}

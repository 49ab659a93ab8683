//! Three times the capacity of a backend whose workers go from 8 to 2 to 32.

use std::time::Duration;

use little_loadshedder::{LoadShed, LoadShedResponse};
use tower::Layer;
use tower_weir::{Adaptive, ConcurrencyLimitLayer};
use tower_weir_benches::report::{note, percentile, target};

use crate::open_loop::{Scenario, peer};
use crate::simulation::{Random, Record, Stack, goodput, stack};

const WORKERS: [usize; 3] = [8, 2, 32];
const PHASE: f64 = 1_500.0;
/// The service times that settling may take. At 10 ms that is 3 s.
const SETTLE: f64 = 300.0;
/// It has settled when the next span of this length meets both targets.
const SPAN: f64 = 200.0;
const SEEDS: u64 = 5;

pub fn run() {
    for (millis, slow_share) in [10, 1, 100]
        .into_iter()
        .flat_map(|ms| [(ms, 0.0), (ms, 0.1)])
    {
        let service_time = Duration::from_millis(millis);
        let scenarios = (0..SEEDS).map(|seed| Scenario {
            service_time,
            slow_share,
            workers: WORKERS.into(),
            phase: PHASE,
            loads: vec![3.0],
            seed: seed + 100 * millis,
        });
        let name = format!("{millis} ms, {}% slow", slow_share * 100.0);
        let ours = worst(scenarios.clone(), |backend| {
            let layer = ConcurrencyLimitLayer::adaptive(Adaptive::new());
            stack(layer.layer(backend))
        });
        let met = ours
            .iter()
            .all(|phase| phase.meets_targets() && phase.settled <= SETTLE);
        target(&name, describe(&ours), "≥ 90%, ≤ 3×, settled by 300", met);

        // The peer must be told a latency to aim for, so it is told twice the true mean.
        let aim = service_time.mul_f64(2.0 * (1.0 + 9.0 * slow_share));
        let theirs = worst(scenarios, |backend| {
            peer(LoadShed::new(backend, 0.01, aim), |answer| match answer {
                LoadShedResponse::Inner(response) => Some(response),
                LoadShedResponse::Overload => None,
            })
        });
        note("little-loadshedder", describe(&theirs));
    }
}

#[derive(Clone, Copy)]
struct Phase {
    goodput: f64,
    /// Inside the service, as a multiple of the unloaded p99.
    p99: f64,
    settled: f64,
}

impl Phase {
    fn meets_targets(&self) -> bool {
        self.goodput >= 0.9 && self.p99 <= 3.0
    }
}

/// Each figure from the seed in which it is worst.
fn worst(scenarios: impl Iterator<Item = Scenario>, guard: impl Fn(Stack) -> Stack) -> [Phase; 3] {
    let runs = scenarios.map(|scenario| {
        let records = scenario.run(&guard);
        [0, 1, 2].map(|phase| judge(&scenario, &records, phase))
    });
    let worse = |a: [Phase; 3], b: [Phase; 3]| {
        [0, 1, 2].map(|at| Phase {
            goodput: a[at].goodput.min(b[at].goodput),
            p99: a[at].p99.max(b[at].p99),
            settled: a[at].settled.max(b[at].settled),
        })
    };
    runs.reduce(worse).unwrap()
}

fn judge(scenario: &Scenario, records: &[Record], phase: usize) -> Phase {
    let mut random = Random::new(0);
    let unloaded = percentile((0..10_000).map(|_| scenario.work(&mut random)), 0.99);
    let measure = |from: f64, to: f64| {
        let inside = |record: &Record| {
            let entered = record.entered.filter(|at| (from..to).contains(at))?;
            Some(record.left - entered)
        };
        Phase {
            goodput: goodput(records, WORKERS[phase], from..to),
            p99: percentile(records.iter().filter_map(inside), 0.99) / unloaded,
            settled: 0.0,
        }
    };
    let start = PHASE * phase as f64;
    let mut delays = (0..)
        .map(|step| f64::from(step) * 20.0)
        .take_while(|t| t + SPAN <= PHASE);
    let settled = delays.find(|t| measure(start + t, start + t + SPAN).meets_targets());
    Phase {
        settled: settled.unwrap_or(f64::INFINITY),
        ..measure(start + SETTLE, start + PHASE)
    }
}

fn describe(phases: &[Phase; 3]) -> String {
    let each = |figure: fn(&Phase) -> String| phases.each_ref().map(figure).join("/");
    format!(
        "goodput {}%, p99 {}×, settled by {}",
        each(|phase| format!("{:.0}", phase.goodput * 100.0)),
        each(|phase| format!("{:.1}", phase.p99)),
        each(|phase| format!("{:.0}", phase.settled)),
    )
}

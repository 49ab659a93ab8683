//! Drives a full policy with random traffic, faults, changes and blocks: in paused time, and
//! on real threads.
//!
//! The service behind the policy keeps its own books, so the policy's counters prove nothing here.

mod backend;
mod reach;
mod traffic;

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};
use tower_weir::MemoryReading;

use crate::harness::{App, Random, layer, ms};
use backend::{Backend, Served};
use traffic::{Outcome, Plan};

/// `WEIR_SEEDS` asks for a longer run.
const SEEDS: u64 = 40;
const REQUESTS: usize = 200;

/// The longest of the limits' `max_wait`, and the waits that memory adds, in milliseconds.
const MAX_WAIT: u64 = 300;
const MAX_HOLD: u64 = 200;
const BODY_TIMEOUT: u64 = 150;

/// The numbers of one version. Changes stay at or below `HIGHEST`, which must therefore hold.
#[derive(Clone, Copy)]
struct Numbers {
    rate: u64,
    key_rate: u64,
    operations: u64,
    slots: u64,
    index_operations: u64,
}

const HIGHEST: Numbers = Numbers {
    rate: 40,
    key_rate: 15,
    operations: 30,
    slots: 4,
    index_operations: 8,
};

fn version(numbers: Numbers, extras: u64) -> String {
    let Numbers {
        rate,
        key_rate,
        operations,
        slots,
        index_operations,
    } = numbers;
    let optional = [
        "a-adaptive = { concurrency = 'adaptive', max_wait = '100ms' }",
        "b-trial = { per = 'ip', rate = '3/s', concurrency = 1, max_wait = '50ms', watch = true }",
        "z-each-key = { per = 'api_key', concurrency = 2, max_wait = '200ms', max_keys = 2 }",
        "z-bytes = { throughput = '20kB/s', max_body = 3000, max_wait = '100ms' }",
    ];
    let chosen = optional
        .iter()
        .enumerate()
        .filter(|(bit, _)| extras >> bit & 1 == 1);
    let chosen: String = chosen.map(|(_, limit)| format!("{limit}\n")).collect();
    format!(
        "engine = 'elasticsearch'
        clients.exempt_paths = '/health'
        memory = {{ limit = '6kB', large_request = 1000, max_hold = '{MAX_HOLD}ms', body_timeout = '{BODY_TIMEOUT}ms' }}
        [limits]
        total = {{ rate = '{rate}/s', burst = 5, max_wait = '100ms', queue = 3 }}
        keys = {{ per = 'api_key', rate = '{key_rate}/s', burst = 5 }}
        ingest = {{ match.action = 'write', per = 'index', operations = '{operations}/s', operations_burst = 10, max_wait = '{MAX_WAIT}ms' }}
        slots = {{ concurrency = {slots}, max_wait = '{MAX_WAIT}ms', queue = 4, fair_by = 'api_key', weights = {{ k0 = 3 }} }}
        indexes = {{ per = 'index', concurrent_operations = {index_operations}, max_wait = '150ms' }}
        {chosen}"
    )
}

fn lowered(random: &mut Random) -> Numbers {
    let mut lower = |highest: u64| highest - random.below(highest / 2 + 1);
    Numbers {
        rate: lower(HIGHEST.rate),
        key_rate: lower(HIGHEST.key_rate),
        operations: lower(HIGHEST.operations),
        slots: lower(HIGHEST.slots),
        index_operations: lower(HIGHEST.index_operations),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Paused,
    /// Several tasks send at once, and no time is exact.
    Threads,
}

/// Each request, whether the block was on as it was sent, and its client.
type Sent = Vec<(Plan, bool, JoinHandle<Outcome>)>;

async fn send_traffic(seed: u64, app: App, backend: Arc<Backend>) -> Sent {
    let (random, block) = (&mut Random(seed), app.handle.block());
    let mut clients = Vec::new();
    for _ in 0..REQUESTS {
        sleep(ms(random.pick(&[0, 0, 0, 1, 5, 20, 60]))).await;
        match random.below(100) {
            0 => block.set_enabled(true),
            1..=3 => {
                // Every other run keeps its numbers, so that the bounds are tight.
                let numbers = if seed.is_multiple_of(2) {
                    HIGHEST
                } else {
                    lowered(random)
                };
                app.change(&version(numbers, random.below(16)));
            }
            4..=24 => block.set_enabled(false),
            _ => {}
        }
        let plan = Plan::random(random);
        let client = plan.run(&app, &backend);
        clients.push((plan, block.is_enabled(), client));
    }
    block.set_enabled(false);
    clients
}

/// Returns the outcomes that occurred.
async fn simulate(seed: u64, mode: Mode) -> BTreeSet<&'static str> {
    let layer = layer(&version(HIGHEST, seed));
    let app = App::of(layer.probe(|| Ok(MemoryReading::new(0, 1 << 30))));
    let backend = Arc::new(Backend::default());
    let senders = if mode == Mode::Paused { 1 } else { 4 };
    let sender =
        |n: u64| tokio::spawn(send_traffic(seed + 1_000 * n, app.clone(), backend.clone()));
    let clients = join_all((0..senders).map(sender))
        .await
        .into_iter()
        .flat_map(Result::unwrap);

    let (mut outcomes, mut refunds) = (BTreeSet::new(), Vec::new());
    for (plan, was_blocked, client) in clients {
        let outcome = client.await.unwrap();
        let context = format!("seed {seed}: {plan:?} ended as {outcome:?}");
        assert!(!(plan.is_exempt() && outcome.refused), "{context}");
        if mode == Mode::Paused {
            assert!(outcome.waited <= plan.deadline(), "{context}");
            if plan.is_exempt() {
                assert_eq!(outcome.waited, 0, "{context}");
            } else if was_blocked {
                assert_eq!((outcome.name, outcome.waited), ("blocked", 0), "{context}");
            }
        }
        outcomes.insert(outcome.name);
        refunds.extend(outcome.borrowed.map(|span| (plan, span)));
    }
    check_limits(seed, mode, &backend.served(), &refunds);
    check_gauges(seed, mode, &app).await;
    outcomes
}

fn check_limits(
    seed: u64,
    mode: Mode,
    served: &[Served],
    refunds: &[(Plan, RangeInclusive<Instant>)],
) {
    let check_rate = |name: &str, rate: u64, burst: u64, cost: &dyn Fn(&Plan) -> u64| {
        // A token is due between a request's sending and its start, so these had theirs in the window.
        for since in served.iter().map(|served| served.sent) {
            // Tokens that were out when it began may come back on top of a full bucket.
            let out = refunds
                .iter()
                .filter(|(_, span)| *span.start() < since && since <= *span.end());
            let burst = burst + out.map(|(plan, _)| cost(plan)).sum::<u64>();
            let mut spent = 0;
            for last in served
                .iter()
                .filter(|served| served.sent >= since && !served.refunded)
            {
                spent += cost(&last.plan);
                // Real times are rounded up.
                let window =
                    (last.start - since).as_millis() as u64 + 2 * u64::from(mode == Mode::Threads);
                let allowed = burst + rate * window / 1_000;
                assert!(
                    spent <= allowed,
                    "seed {seed}: {name} spent {spent} in {window} ms"
                );
            }
        }
    };
    let check_in_flight = |name: &str, limit: u64, cost: &dyn Fn(&Plan) -> u64| {
        for (at, newest) in served.iter().enumerate() {
            let running = |served: &&Served| served.end > Some(newest.start);
            let running = served[..=at].iter().filter(running);
            let total: u64 = running.map(|served| cost(&served.plan)).sum();
            assert!(total <= limit, "seed {seed}: {name} had {total} in flight");
        }
    };
    check_rate("total", HIGHEST.rate, 5, &|_| 1);
    check_in_flight("slots", HIGHEST.slots, &|_| 1);
    for n in 0..traffic::KEYS {
        check_rate("keys", HIGHEST.key_rate, 5, &|plan| {
            u64::from(plan.key == n)
        });
    }
    for index in 0..traffic::INDEXES {
        check_rate("ingest", HIGHEST.operations, 10, &|plan| plan.writes(index));
        check_in_flight("indexes", HIGHEST.index_operations, &|plan| {
            plan.operations(index)
        });
    }
}

async fn check_gauges(seed: u64, mode: Mode, app: &App) {
    let stats = app.handle.stats();
    let memory = stats.memory.unwrap();
    assert_eq!(memory.memory.unwrap().reserved, 0, "seed {seed}");
    for (name, stats) in stats.limits.into_iter().chain([("memory".into(), memory)]) {
        assert_eq!(
            (stats.in_flight, stats.queued),
            (0, 0),
            "seed {seed}: {name}"
        );
    }
    // Nothing has leaked where the gauges do not look: all the slots can be had at once.
    app.change(&version(HIGHEST, 0));
    sleep(ms(2_000)).await;
    let (since, mut held) = (Instant::now(), Vec::new());
    for _ in 0..HIGHEST.slots {
        held.push(app.hold("POST /i0/_bulk bulk=index*2").await);
    }
    assert!(
        mode == Mode::Threads || since.elapsed().is_zero(),
        "seed {seed}"
    );
}

#[tokio::test(start_paused = true)]
async fn no_limit_is_exceeded_every_waiter_is_answered_and_all_gauges_return_to_zero() {
    let mut outcomes = BTreeSet::new();
    let seeds = std::env::var("WEIR_SEEDS").map_or(SEEDS, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        outcomes.extend(simulate(seed, Mode::Paused).await);
    }
    let expected = "served cancelled panicked failed blocked rate_limited queue_full \
        queue_timeout memory_pressure body_timeout body_too_large cost_exceeds_burst";
    for outcome in expected.split(' ') {
        assert!(outcomes.contains(outcome), "no run had {outcome}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn the_same_holds_on_real_threads() {
    let seeds = std::env::var("WEIR_SEEDS").map_or(4, |seeds| seeds.parse().unwrap());
    for first in (0..seeds).step_by(4) {
        let runs = (first..first + 4).map(|seed| simulate(5 * seed, Mode::Threads));
        assert!(
            join_all(runs)
                .await
                .iter()
                .all(|outcomes| outcomes.contains("served"))
        );
    }
}

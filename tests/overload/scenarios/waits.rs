//! One key floods the other limits at which requests wait: the backlog, memory and tokens.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use axum::body::Body;
use http::Response;
use tower::{Layer, ServiceExt};
use tower_weir::key::ApiKey;
use tower_weir::{BacklogLayer, JobTracker, Limits, MemoryLayer, MemoryReading};
use tower_weir::{Quota, RateLimitLayer};

use super::{Figure, POLITE, SECOND, Trial, patient, polite_from, query};
use crate::simulation::{Machine, Query, Random, Record, Stack, World, percentile, share, stack};

/// `query` from one of three polite keys.
fn polite(random: &mut Random, query: Query) -> Query {
    Query {
        group: POLITE,
        key: 100 + random.below(3),
        ..query
    }
}

/// A job queue does 100 jobs a second. Polite keys write 15 a second. Another writes 500, or has
/// 200 connections that each write again as soon as they are answered.
pub fn write_flood(trial: Trial) -> Vec<Figure> {
    let end = trial.seconds(120.0, 30.0);
    let write = |query| Query {
        path: "/documents",
        upload: Some((100, 0.0)),
        ..query
    };
    let run = |(name, connections): (&str, usize)| {
        let peak = Arc::new(AtomicU64::new(0));
        let records = trial.simulate(Machine::Boundless, |world| {
            let (stack, flood) = (job_queue(world, peak.clone()), write(patient(1.0)));
            world.arrivals(&stack, 0.0..end, 15.0 / SECOND, move |random, _| {
                polite(random, write(patient(1.0)))
            });
            if connections == 0 {
                world.arrivals(&stack, 0.0..end, 500.0 / SECOND, move |_, _| flood);
            }
            for stack in vec![stack; connections] {
                world.spawn(|world| async move {
                    while world.now() < end {
                        world.clone().ask(stack.clone(), flood).await;
                        // The round trip, without which a refused writer would stop the clock.
                        world.sleep(10.0).await;
                    }
                });
            }
        });
        let writes = polite_from(&records, 0.0);
        let accepted = share(writes.clone(), Record::served);
        let delay = percentile(writes.filter_map(|r| Some(r.entered? - r.sent)), 0.99);
        let peak = peak.load(Relaxed) as f64;
        [
            Figure::percent(format!("{name}, polite accepted"), accepted).at_least(99.0),
            Figure::of(format!("{name}, p99 of their delay"), delay, " ms").at_most(50.0),
            Figure::of(format!("{name}, most jobs pending"), peak, "").at_most(10_000.0),
        ]
    };
    let floods = [("500 a second", 0), ("200 connections", 200)];
    floods.into_iter().flat_map(run).collect()
}

/// A backend whose every answer adds a job of 10 ms to a queue, behind a backlog limit.
fn job_queue(world: &World, peak: Arc<AtomicU64>) -> Stack {
    let jobs = JobTracker::new();
    let layer = BacklogLayer::new()
        .signal(jobs.pending().delay_above(100).refuse_above(5_000))
        .queue(10_000, world.duration(5.0 * SECOND))
        .fair_by(ApiKey::new());
    let (enqueue, mut queue) = tokio::sync::mpsc::unbounded_channel();
    let (worker, pending) = (world.clone(), jobs.pending());
    tokio::spawn(async move {
        while let Some(_ticket) = queue.recv().await {
            worker.sleep(10.0).await;
            peak.fetch_max(pending.value(), Relaxed);
        }
    });
    let backend = world
        .backend()
        .map_response(move |response: Response<Body>| {
            enqueue.send(jobs.enqueue(1)).ok();
            response
        });
    stack(Limits::new().with(layer).layer(backend))
}

/// 256 MiB hold eight uploads of 16 MiB, each of which needs twice its size for 300 ms. One key
/// sends 100 of them a second, or 200 at once. Another sends five of 1 MiB a second.
pub fn upload_flood(trial: Trial) -> Vec<Figure> {
    const MIB: usize = 1 << 20;
    let upload = |random: &mut Random, bytes| Query {
        path: "/documents",
        upload: Some((bytes, 0.0)),
        ..patient(random.around(300.0))
    };
    let run = |(name, flood_ends, rate, end): (&str, f64, f64, f64)| {
        let records = trial.simulate(Machine::Boundless, |world| {
            // The reading stays at nothing, so that the reservations alone fill the limit.
            let layer = MemoryLayer::new()
                .probe(|| Ok(MemoryReading::new(0, 1 << 30)))
                .limit_bytes(256 * MIB as u64)
                .factor(2.0)
                .max_hold(world.duration(60.0 * SECOND))
                .fair_by(ApiKey::new());
            let stack = stack(Limits::new().with(layer).layer(world.backend()));
            world.arrivals(&stack, 0.0..flood_ends, rate, move |random, _| {
                upload(random, 16 * MIB)
            });
            world.arrivals(&stack, 0.0..end, 5.0 / SECOND, move |random, _| Query {
                group: POLITE,
                key: 100,
                ..upload(random, MIB)
            });
        });
        let small = polite_from(&records, 0.0);
        let served = share(small.clone(), Record::served);
        let median = percentile(small.filter_map(Record::latency), 0.5);
        [
            Figure::percent(format!("{name}, small uploads served"), served).at_least(99.0),
            Figure::of(format!("{name}, their median"), median, " ms").at_most(600.0),
        ]
    };
    let end = trial.seconds(60.0, 20.0);
    let floods = [
        ("flood", end, 100.0 / SECOND, end),
        ("burst", 10.0, 20.0, 7.0 * SECOND),
    ];
    floods.into_iter().flat_map(run).collect()
}

/// All keys share a bucket of 400 a second. Polite keys ask for 30% of that, and another for ten
/// times it.
pub fn token_flood(trial: Trial) -> Vec<Figure> {
    const RATE: f64 = 400.0 / SECOND;
    let end = trial.seconds(20.0, 4.0);
    let records = trial.simulate(Machine::Boundless, |world| {
        let layer = RateLimitLayer::new(Quota::new(400, world.duration(SECOND)))
            .queue(100, world.duration(500.0))
            .fair_by(ApiKey::new());
        let stack = stack(Limits::new().with(layer).layer(world.backend()));
        world.arrivals(&stack, 0.0..end, 10.0 * RATE, |_, _| query(1.0));
        world.arrivals(&stack, 0.0..end, 0.3 * RATE, |random, _| {
            polite(random, query(1.0))
        });
    });
    let served = share(polite_from(&records, 0.0), Record::served);
    vec![Figure::percent("polite served".into(), served).at_least(99.0)]
}

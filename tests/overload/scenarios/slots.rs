//! Overloads of a concurrency limit that is set by hand: 8 slots and a fair queue.

use tower::Layer;
use tower_weir::{ConcurrencyLimitLayer, Criticality, Limits};

use super::{CAPACITY, Figure, POLITE, SECOND, Trial, WORK, WORKERS};
use super::{patient, polite_from, query, with_fair_queue};
use crate::simulation::{Machine, Query, Record, Retry, Stack, Style, World};
use crate::simulation::{goodput, percentile, share, stack};

const MACHINE: Machine = Machine::Workers(WORKERS);
/// Figures count from here, by when a queue stays full and the cost of each key has shown.
const WARM: f64 = 5.0 * SECOND;

fn limits(trial: Trial, world: &World) -> Limits {
    trial.limits(with_fair_queue(world, ConcurrencyLimitLayer::new(WORKERS)))
}

fn guard(world: &World, limits: Limits) -> Stack {
    stack(limits.layer(world.backend()))
}

/// Three polite keys use 30% of the capacity. One or two others each send ten queries a second of
/// 50 or 100 times the cost, which `expensive` makes.
fn beside_expensive_queries(
    trial: Trial,
    end: f64,
    expensive: fn(f64) -> Query,
) -> Vec<(String, Vec<Record>)> {
    let run = |(keys, times): (u64, f64)| {
        let records = trial.simulate(MACHINE, |world| {
            let stack = guard(world, limits(trial, world).give_slot(true));
            world.arrivals(&stack, 0.0..end, 0.3 * CAPACITY, |random, _| Query {
                group: POLITE,
                key: 100 + random.below(3),
                ..query(random.around(WORK))
            });
            for key in 0..keys {
                world.arrivals(&stack, 0.0..end, 10.0 / SECOND, move |random, _| Query {
                    key,
                    ..expensive(random.around(times * WORK))
                });
            }
        });
        (format!("{keys} at {times} times the cost"), records)
    };
    [(1, 50.0), (1, 100.0), (2, 50.0), (2, 100.0)]
        .map(run)
        .into()
}

/// The clients of the expensive queries wait for their answers.
pub fn expensive_queries(trial: Trial) -> Vec<Figure> {
    let end = trial.seconds(60.0, 20.0);
    let judge = |(name, records): (String, Vec<Record>)| {
        let polite = polite_from(&records, WARM);
        let served = share(polite.clone(), Record::served);
        let p99 = percentile(polite.filter_map(Record::latency), 0.99);
        let goodput = goodput(&records, WORKERS, WARM..end);
        [
            Figure::percent(format!("{name}, polite served"), served).at_least(99.0),
            Figure::of(format!("{name}, polite p99"), p99, " ms").at_most(120.0),
            Figure::percent(format!("{name}, goodput"), goodput).at_least(90.0),
        ]
    };
    let runs = beside_expensive_queries(trial, end, patient);
    runs.into_iter().flat_map(judge).collect()
}

/// Five keys begin at once, each with ten queries a second of 100 times the cost. Their clients wait.
pub fn five_heavy_keys(trial: Trial) -> Vec<Figure> {
    let end = WARM + trial.seconds(60.0, 30.0);
    let records = trial.simulate(MACHINE, |world| {
        let stack = guard(world, limits(trial, world));
        world.arrivals(&stack, 0.0..end, 0.3 * CAPACITY, |random, _| Query {
            group: POLITE,
            key: 100 + random.below(3),
            ..query(random.around(WORK))
        });
        world.arrivals(&stack, WARM..end, 50.0 / SECOND, |random, _| Query {
            key: random.below(5),
            ..patient(random.around(100.0 * WORK))
        });
    });
    let served = share(polite_from(&records, WARM), Record::served);
    vec![Figure::percent("polite served".into(), served).at_least(99.0)]
}

/// On a quiet server, 30 connections of one key begin to send uploads of 1 MiB that take 2 s. That key
/// and another each send five small writes a second, from half a second later.
pub fn large_uploads(trial: Trial) -> Vec<Figure> {
    let end = trial.seconds(60.0, 10.0);
    let write = |bytes, query| Query {
        path: "/documents",
        upload: Some((bytes, 0.0)),
        ..query
    };
    let records = trial.simulate(MACHINE, |world| {
        let stack = guard(world, limits(trial, world));
        world.arrivals(
            &stack,
            SECOND / 2.0..end,
            10.0 / SECOND,
            move |random, _| Query {
                group: POLITE,
                key: random.below(2),
                ..write(100, query(random.around(WORK)))
            },
        );
        for stack in vec![stack; 30] {
            world.spawn(|world| async move {
                let mut random = world.random();
                while world.now() < end {
                    let large = write(1 << 20, patient(random.around(2.0 * SECOND)));
                    world.clone().ask(stack.clone(), large).await;
                }
            });
        }
    });
    let served = share(polite_from(&records, 0.0), Record::served);
    let goodput = goodput(&records, WORKERS, WARM..end);
    vec![
        Figure::percent("small writes served".into(), served).at_least(99.0),
        Figure::percent("goodput".into(), goodput).at_least(85.0),
    ]
}

/// The clients of the expensive queries give up, and the work goes on without them.
pub fn abandoned_expensive_queries(trial: Trial) -> Vec<Figure> {
    let abandoned = |work| Query {
        style: Style::Spawned,
        ..query(work)
    };
    let judge = |(name, records): (String, Vec<Record>)| {
        let served = share(polite_from(&records, WARM), Record::served);
        Figure::percent(format!("{name}, polite served"), served).at_least(99.0)
    };
    let runs = beside_expensive_queries(trial, trial.seconds(60.0, 15.0), abandoned);
    runs.into_iter().map(judge).collect()
}

/// Twice the capacity, with no one key to blame.
pub fn double_load(trial: Trial) -> Vec<Figure> {
    let (end, mut figures) = (trial.seconds(30.0, 8.0), Vec::new());
    for keys in [1, 1_000] {
        for style in [Style::Plain, Style::Unseen, Style::Spawned] {
            let records = trial.simulate(MACHINE, |world| {
                let stack = guard(
                    world,
                    limits(trial, world).give_slot(matches!(style, Style::Spawned)),
                );
                world.arrivals(&stack, 0.0..end, 2.0 * CAPACITY, move |random, _| Query {
                    key: random.below(keys),
                    style,
                    ..query(random.around(WORK))
                });
            });
            let goodput = goodput(&records, WORKERS, WARM..end);
            let warm = records.iter().filter(|record| record.sent >= WARM);
            let median = percentile(warm.filter_map(Record::latency), 0.5);
            let name = format!("keys {keys}, {style:?}");
            figures.extend([
                Figure::percent(format!("{name}, goodput"), goodput).at_least(98.0),
                Figure::of(format!("{name}, median"), median, " ms").at_most(50.0),
            ]);
        }
    }
    figures
}

/// A load of 70% is 300% for ten seconds, and clients try again after 100 ms. It has recovered
/// once 95% of each half second's new requests are served at their first attempt.
pub fn retry_storm(trial: Trial) -> Vec<Figure> {
    const STEP: f64 = SECOND / 2.0;
    let surge = 2.0 * SECOND..2.0 * SECOND + trial.seconds(10.0, 3.0);
    let (after, end) = (surge.end, surge.end + trial.seconds(30.0, 7.0));
    let run = |(keys, style): (u64, Style)| {
        let surge = surge.clone();
        let rate = move |at| CAPACITY * if surge.contains(&at) { 3.0 } else { 0.7 };
        let records = trial.simulate(MACHINE, |world| {
            let stack = guard(world, limits(trial, world));
            world.arrivals_at(&stack, 0.0..end, rate, move |random, _| Query {
                key: random.below(keys),
                style,
                retry: Retry::After(100.0),
                ..query(random.around(WORK))
            });
        });
        let ailing = |until: &f64| {
            let span = after + until - STEP..after + until;
            let new = records
                .iter()
                .filter(|r| !r.is_retry && span.contains(&r.sent));
            share(new, Record::served) < 0.95
        };
        let steps = (1..=((end - after) / STEP) as u32).map(|step| f64::from(step) * STEP);
        let took = steps.rev().find(ailing).unwrap_or(0.0) / SECOND;
        Figure::of(format!("keys {keys}, {style:?}, recovers in"), took, " s").at_most(2.0)
    };
    let variants = [1, 1_000].map(|keys| [(keys, Style::Plain), (keys, Style::Unseen)]);
    variants.into_iter().flatten().map(run).collect()
}

/// 4,000 patient clients come within 100 ms, and come back when they are told to.
pub fn stampede(trial: Trial) -> Vec<Figure> {
    const CLIENTS: u64 = 4_000;
    // At a tenth of the times, the whole stampede is over within one of the header's seconds.
    let retry = match trial.scale < 1.0 {
        true => Retry::AsRejectionSays,
        false => Retry::AsHeaderSays,
    };
    let records = trial.simulate(MACHINE, |world| {
        let (stack, mut random) = (guard(world, limits(trial, world)), world.random());
        for key in 0..CLIENTS {
            let query = Query {
                key,
                retry,
                ..patient(random.around(WORK))
            };
            let (stack, delay) = (stack.clone(), 100.0 * random.uniform());
            world.spawn(|world| async move {
                world.sleep(delay).await;
                world.ask(stack, query).await;
            });
        }
    });
    let served = records.iter().filter(|record| record.served()).count();
    let retries: Vec<f64> = records
        .iter()
        .filter(|r| r.is_retry)
        .map(|r| r.sent)
        .collect();
    let wave = |(first, at): (usize, &f64)| retries[first..].partition_point(|t| *t < at + 100.0);
    let wave = retries.iter().enumerate().map(wave).max().unwrap_or(0);
    vec![
        Figure::percent("served".into(), served as f64 / CLIENTS as f64).at_least(99.0),
        Figure::of("most retries in 100 ms".into(), wave as f64, "").at_most(500.0),
    ]
}

/// Searches use 30% of the capacity, and sheddable exports of 200 ms ask for 150%. The exports
/// come from the searches' own key, or from 5,000.
pub fn sheddable_exports(trial: Trial) -> Vec<Figure> {
    const EXPORT: f64 = 200.0;
    let end = trial.seconds(60.0, 15.0);
    let run = |keys: u64| {
        let records = trial.simulate(MACHINE, |world| {
            let limits = limits(trial, world).criticality(|head| match head.path() {
                "/export" => Criticality::Sheddable,
                _ => Criticality::Normal,
            });
            let stack = guard(world, limits);
            world.arrivals(&stack, 0.0..end, 0.3 * CAPACITY, |random, _| Query {
                group: POLITE,
                ..query(random.around(WORK))
            });
            let rate = 1.5 * WORKERS as f64 / EXPORT;
            world.arrivals(&stack, 0.0..end, rate, move |random, _| Query {
                key: random.below(keys),
                path: "/export",
                ..query(random.around(EXPORT))
            });
        });
        let searches = polite_from(&records, WARM);
        let served = share(searches.clone(), Record::served);
        let p99 = percentile(searches.filter_map(Record::latency), 0.99);
        [
            Figure::percent(format!("keys {keys}, searches served"), served).at_least(99.0),
            Figure::of(format!("keys {keys}, their p99"), p99, " ms").at_most(300.0),
        ]
    };
    [1, 5_000].into_iter().flat_map(run).collect()
}

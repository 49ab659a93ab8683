//! What `Limits::automatic()` has to get right, beside the scenarios of the limits that it is made of.

use std::ops::Range;

use tower::Layer;
use tower_weir::Limits;

use super::{CAPACITY, Figure, POLITE, SECOND, Trial, WORK, WORKERS};
use super::{patient, polite_from, query};
use crate::simulation::{Machine, Query, Record, Stack, Style, World};
use crate::simulation::{goodput, percentile, share, stack};

const WARM: f64 = 5.0 * SECOND;

fn guard(world: &World) -> Stack {
    stack(Limits::automatic().layer(world.backend()))
}

/// Three keys at `load` of the capacity, all from address 1.
fn polite_keys(world: &World, stack: &Stack, span: Range<f64>, load: f64) {
    world.arrivals(stack, span, load * CAPACITY, |random, _| Query {
        group: POLITE,
        key: 100 + random.below(3),
        address: Some(1),
        ..query(random.around(WORK))
    });
}

fn polite_served(name: &str, records: &[Record]) -> Figure {
    let served = share(polite_from(records, WARM), Record::served);
    Figure::percent(format!("{name}, polite served"), served).at_least(99.0)
}

fn all_at_once(world: &World, stack: &Stack, at: f64, queries: impl Iterator<Item = Query>) {
    for query in queries {
        let stack = stack.clone();
        world.spawn(|world| async move {
            world.sleep(at).await;
            world.ask(stack, query).await;
        });
    }
}

/// One address has a new key for each request. Then one key floods from the polite keys' own address.
pub fn invented_keys(trial: Trial) -> Vec<Figure> {
    let end = WARM + trial.seconds(60.0, 5.0);
    let run = |(name, address, keys, times, load): (&str, u8, u64, f64, f64)| {
        let records = trial.simulate(Machine::Workers(WORKERS), |world| {
            let stack = guard(world);
            polite_keys(world, &stack, 0.0..end, 0.3);
            world.arrivals(
                &stack,
                SECOND..end,
                load * CAPACITY / times,
                move |random, _| Query {
                    key: 1_000 + random.below(keys),
                    address: Some(address),
                    ..patient(random.around(times * WORK))
                },
            );
        });
        polite_served(name, &records)
    };
    let floods = [
        ("invented keys", 2, u64::MAX / 2, 1.0, 5.0),
        (
            "invented keys, 50 times the cost",
            2,
            u64::MAX / 2,
            50.0,
            5.0,
        ),
        ("one key at the same address", 1, 1, 1.0, 5.0),
    ];
    floods.map(run).into()
}

/// 48 connections of one key send queries of 1.5 s, beside many polite requests or few.
pub fn heavy_connections(trial: Trial) -> Vec<Figure> {
    let end = WARM + trial.seconds(120.0, 20.0);
    let run = |(machine, load): (Machine, f64)| {
        let records = trial.simulate(machine, |world| {
            let stack = guard(world);
            polite_keys(world, &stack, 0.0..end, load);
            for stack in vec![stack; 48] {
                world.spawn(|world| async move {
                    let mut random = world.random();
                    world.sleep(WARM).await;
                    while world.now() < end {
                        let heavy = Query {
                            address: Some(1),
                            ..patient(random.around(1.5 * SECOND))
                        };
                        world.clone().ask(stack.clone(), heavy).await;
                    }
                });
            }
        });
        let name = format!("{machine:?}, polite load {load}");
        let goodput = goodput(&records, WORKERS, 2.0 * WARM..end);
        [
            polite_served(&name, &records),
            Figure::percent(format!("{name}, goodput"), goodput).at_least(75.0),
        ]
    };
    let machines = [Machine::Workers(WORKERS), Machine::Cores(WORKERS)];
    let variants = machines.map(|machine| [(machine, 0.3), (machine, 0.03)]);
    variants.into_iter().flatten().flat_map(run).collect()
}

/// Searches use a third of the capacity, with a burst of 300 every three seconds. From the first
/// moment there are 200 long polls and 200 event streams, and 20 more of each come every second.
/// Then the same with no searches, and with a flood on top.
pub fn healthy_app(trial: Trial) -> Vec<Figure> {
    let end = trial.seconds(60.0, 12.0);
    let simulate = |keys: u64, has_searches: bool, flood: f64| {
        trial.simulate(Machine::Workers(WORKERS), |world| {
            let (stack, mut random) = (guard(world), world.random());
            for style in [Style::LongPoll, Style::Events] {
                let waiting = move |key, seconds: f64| Query {
                    key,
                    style,
                    ..patient(seconds * SECOND)
                };
                let first = (0..200).map(|key| waiting(key % keys, random.around(10.0)));
                all_at_once(world, &stack, 0.0, first);
                world.arrivals(&stack, 0.0..end, 20.0 / SECOND, move |random, _| {
                    waiting(random.below(keys), random.exponential(10.0).min(20.0))
                });
            }
            if !has_searches {
                return;
            }
            let search = move |key: u64, work| Query {
                group: POLITE,
                key: key % keys,
                ..patient(work)
            };
            world.arrivals(&stack, 0.0..end, CAPACITY / 3.0, move |random, _| {
                search(random.next(), random.around(WORK))
            });
            if flood > 0.0 {
                return world.arrivals(&stack, WARM..end, flood * CAPACITY, |random, _| Query {
                    key: u64::MAX,
                    ..query(random.around(WORK))
                });
            }
            for burst in 0..(end / SECOND) as u64 / 3 {
                let queries = (0..300).map(|_| Query {
                    group: 2,
                    ..search(burst, random.around(WORK))
                });
                all_at_once(world, &stack, 3.0 * SECOND * burst as f64, queries);
            }
        })
    };
    let mut figures = Vec::new();
    for (keys, has_searches) in [(1, true), (1_000, true), (1, false), (1_000, false)] {
        let records = simulate(keys, has_searches, 0.0);
        let name = format!(
            "keys {keys}{}",
            if has_searches { "" } else { ", no searches" }
        );
        let refused = records.iter().filter(|record| !record.served()).count();
        let waits = records.iter().filter_map(|it| Some(it.entered? - it.sent));
        figures.extend([
            Figure::of(format!("{name}, refused"), refused as f64, "").at_most(0.0),
            Figure::of(
                format!("{name}, longest wait"),
                percentile(waits, 1.0),
                " ms",
            )
            .at_most(8_000.0),
        ]);
    }
    let records = simulate(1_000, true, 3.0);
    let in_time = |record: &Record| record.latency().is_some_and(|it| it <= SECOND);
    let served = share(polite_from(&records, WARM), in_time);
    figures.push(Figure::percent("with a flood, polite served".into(), served).at_least(99.0));
    figures
}

/// Every query takes 2 s. After 20 s at half the capacity, they come at twice it. Their clients wait, or
/// give up after 10 s.
pub fn slow_service(trial: Trial) -> Vec<Figure> {
    const SLOW: f64 = 2.0 * SECOND;
    let end = trial.seconds(300.0, 120.0);
    let run = |patience: f64| {
        let records = trial.simulate(Machine::Workers(WORKERS), |world| {
            let rate = |at| WORKERS as f64 / SLOW * if at < 20.0 * SECOND { 0.5 } else { 2.0 };
            world.arrivals_at(&guard(world), 0.0..end, rate, move |random, _| {
                Query::new(random.around(SLOW), patience)
            });
        });
        let name = format!("patience {patience}");
        let late = records.iter().filter(|record| record.sent >= end / 2.0);
        let median = percentile(late.filter_map(Record::latency), 0.5) / SLOW;
        let goodput = goodput(&records, WORKERS, end / 2.0..end);
        [
            Figure::percent(format!("{name}, goodput"), goodput).at_least(85.0),
            Figure::of(format!("{name}, median"), median, "×").at_most(4.0),
        ]
    };
    [f64::INFINITY, 10.0 * SECOND]
        .into_iter()
        .flat_map(run)
        .collect()
}

/// One request in ten goes to a route that always answers 503, on a quiet server and on an overloaded one.
pub fn broken_route(trial: Trial) -> Vec<Figure> {
    let end = trial.seconds(130.0, 10.0);
    let run = |load: f64| {
        trial.simulate(Machine::Workers(WORKERS), |world| {
            let stack = guard(world);
            polite_keys(world, &stack, 0.0..end, load);
            world.arrivals(&stack, SECOND..end, 0.1 * load * CAPACITY, |_, _| Query {
                style: Style::Unavailable,
                ..query(WORK)
            });
        })
    };
    let goodput = goodput(&run(2.0), WORKERS, SECOND..end);
    vec![
        polite_served("quiet", &run(0.5)),
        Figure::percent("overloaded, goodput".into(), goodput).at_least(95.0),
    ]
}

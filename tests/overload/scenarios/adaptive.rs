//! Backends that mislead an adaptive limit. Each runs with no queue and with the manual's.

use http::StatusCode;
use tower::Layer;
use tower_weir::{Adaptive, ConcurrencyLimitLayer};

use super::{CAPACITY, Figure, POLITE, SECOND, Trial, WORK, WORKERS};
use super::{patient, polite_from, query, with_fair_queue};
use crate::simulation::{Machine, Query, Random, Record, Stack, Style, World};
use crate::simulation::{goodput, percentile, share, stack};

/// Figures of a steady state count from here.
const WARM: f64 = 5.0 * SECOND;

#[derive(Clone, Copy)]
enum Queue {
    None,
    Fair,
}

impl Queue {
    fn layer(self, world: &World, settings: Adaptive) -> ConcurrencyLimitLayer {
        let layer = ConcurrencyLimitLayer::adaptive(settings);
        match self {
            Self::None => layer,
            Self::Fair => with_fair_queue(world, layer),
        }
    }

    fn guard(self, trial: Trial, world: &World, settings: Adaptive) -> Stack {
        let limits = trial.limits(self.layer(world, settings));
        stack(limits.layer(world.backend()))
    }

    fn name(self, figure: &str) -> String {
        match self {
            Self::None => format!("no queue, {figure}"),
            Self::Fair => format!("queue, {figure}"),
        }
    }
}

fn with_and_without_queue<F: IntoIterator<Item = Figure>>(
    trial: Trial,
    run: impl Fn(Queue) -> F,
) -> Vec<Figure> {
    [Queue::None, Queue::Fair]
        .into_iter()
        .skip(trial.automatic.into())
        .flat_map(run)
        .collect()
}

/// Queries of one cost, at a steady rate from the start.
fn steady(
    trial: Trial,
    queue: Queue,
    machine: Machine,
    (work, rate): (f64, f64),
    end: f64,
) -> Vec<Record> {
    trial.simulate(machine, |world| {
        let stack = queue.guard(trial, world, Adaptive::new());
        world.arrivals(&stack, 0.0..end, rate, move |random, _| {
            query(random.around(work))
        });
    })
}

fn unserved_from(records: &[Record], from: f64) -> f64 {
    1.0 - share(records.iter().filter(|r| r.sent >= from), Record::served)
}

/// 2 ms for a hit, and 200 for a miss.
fn cached(random: &mut Random, hits: f64) -> f64 {
    let usual = if random.chance(hits) { 2.0 } else { 200.0 };
    random.around(usual)
}

/// From the start, 2,000 requests a second for a backend that takes 200 ms however many there are.
pub fn cold_start(trial: Trial) -> Vec<Figure> {
    with_and_without_queue(trial, |queue| {
        let (load, end) = ((200.0, 2_000.0 / SECOND), trial.seconds(20.0, 4.5));
        let records = steady(trial, queue, Machine::Boundless, load, end);
        let last = records.iter().rfind(|record| !record.served());
        let last = last.map_or(0.0, |record| record.sent / SECOND);
        [Figure::of(queue.name("last unserved request at"), last, " s").at_most(3.0)]
    })
}

/// From the start, three times the capacity of 64 workers that take 200 ms.
pub fn cold_start_overloaded(trial: Trial) -> Vec<Figure> {
    with_and_without_queue(trial, |queue| {
        let (load, end) = ((200.0, 3.0 * 64.0 / 200.0), trial.seconds(30.0, 7.0));
        let records = steady(trial, queue, Machine::Workers(64), load, end);
        let mut tenths = (10..=(end / 100.0) as u32).map(|tenth| f64::from(tenth) * 100.0);
        let first = tenths.find(|&to| goodput(&records, 64, to - SECOND..to) >= 0.9);
        let first = first.map_or(f64::NAN, |to| to / SECOND);
        let later = goodput(&records, 64, 4.0 * SECOND..end);
        [
            Figure::of(
                queue.name("first second of 90% goodput ends at"),
                first,
                " s",
            )
            .at_most(4.0),
            Figure::percent(queue.name("goodput after 4 s"), later).at_least(90.0),
        ]
    })
}

/// A backend gets slower, though not for its load. What is not served counts from the change on.
pub fn healthy_slowdown(trial: Trial) -> Vec<Figure> {
    type Cost = fn(&mut Random, f64) -> f64;
    let run = |queue: Queue, name: &str, rate: f64, lasts: f64, cost: Cost| {
        let end = WARM + lasts + trial.seconds(20.0, 4.0);
        let records = trial.simulate(Machine::Boundless, |world| {
            let stack = queue.guard(trial, world, Adaptive::new());
            world.arrivals(&stack, 0.0..end, rate / SECOND, move |random, at| {
                query(cost(random, ((at - WARM) / lasts).clamp(0.0, 1.0)))
            });
        });
        let unserved = unserved_from(&records, WARM);
        Figure::percent(queue.name(&format!("{name}, unserved")), unserved).at_most(0.5)
    };
    let doubling: Cost = |random, changed| random.around(100.0 * (1.0 + changed));
    let mut figures = with_and_without_queue(trial, |queue| {
        let slowly = trial.seconds(80.0, 20.0);
        [
            run(queue, "doubles at once", 400.0, 1.0, doubling),
            run(queue, "doubles slowly", 400.0, slowly, doubling),
        ]
    });
    let fewer_hits: Cost = |random, changed| cached(random, 0.9 - 0.2 * changed);
    figures.push(run(
        Queue::Fair,
        "hits fall from 90 to 70%",
        1_000.0,
        1.0,
        fewer_hits,
    ));
    figures
}

/// Three times the capacity of 8 cores that all requests share, with costs of many shapes.
pub fn shared_cores(trial: Trial) -> Vec<Figure> {
    /// A name, the work for each request sent, how that has grown by the end, and a query.
    type Mix = (&'static str, f64, f64, fn(&mut Random) -> Query);
    let even = |random: &mut Random| query(random.around(WORK));
    let mixes: [Mix; 7] = [
        ("even", WORK, 1.0, even),
        ("log-normal", WORK, 1.0, |random| {
            query(random.log_normal(WORK))
        }),
        ("Pareto", WORK, 1.0, |random| query(random.pareto(WORK))),
        ("cache", 21.8, 1.0, |random| query(cached(random, 0.9))),
        ("drifting up", WORK, 2.0, even),
        ("drifting down", WORK, 0.5, even),
        ("a third fail", WORK * 2.0 / 3.0, 1.0, |random| Query {
            style: if random.chance(1.0 / 3.0) {
                Style::Failing
            } else {
                Style::Plain
            },
            ..query(random.around(WORK))
        }),
    ];
    let run = |queue: Queue, (name, mean, growth, make): Mix| {
        // Where costs vary much, a short run shows mostly luck.
        let varies = ["log-normal", "cache"].contains(&name);
        let end = trial.seconds(60.0, if varies { 40.0 } else { 10.0 });
        let drift = move |at: f64| growth.powf(at / (60.0 * SECOND));
        let records = trial.simulate(Machine::Cores(WORKERS), |world| {
            let stack = queue.guard(trial, world, Adaptive::new());
            let rate = move |at| 3.0 * WORKERS as f64 / (mean * drift(at));
            world.arrivals_at(&stack, 0.0..end, rate, move |random, at| {
                let query = make(random);
                let work = query.work * drift(at);
                Query { work, ..query }
            });
        });
        let goodput = goodput(&records, WORKERS, WARM..end);
        Figure::percent(queue.name(&format!("{name}, goodput")), goodput).at_least(95.0)
    };
    if trial.quick && !trial.automatic {
        // The harder half: with no queue, a free slot waits for the next arrival.
        return mixes.map(|mix| run(Queue::None, mix)).into();
    }
    with_and_without_queue(trial, |queue| mixes.map(|mix| run(queue, mix)))
}

/// At 6% load, one request in 500 has a body that takes 10 s to arrive. A layer by itself cannot
/// tell that time from work.
pub fn slow_uploads(trial: Trial) -> Vec<Figure> {
    let end = trial.seconds(300.0, 90.0);
    let run = |queue: Queue, alone: bool| {
        let records = trial.simulate(Machine::Workers(WORKERS), |world| {
            let stack = match alone {
                true => stack(queue.layer(world, Adaptive::new()).layer(world.backend())),
                false => queue.guard(trial, world, Adaptive::new()),
            };
            world.arrivals(&stack, 0.0..end, 0.06 * CAPACITY, |random, _| {
                match (random.around(WORK), random.chance(1.0 / 500.0)) {
                    (work, true) => Query {
                        upload: Some((1_000, 10.0 * SECOND)),
                        ..patient(work)
                    },
                    (work, false) => Query {
                        group: POLITE,
                        ..query(work)
                    },
                }
            });
        });
        let unserved = 1.0 - share(polite_from(&records, 0.0), Record::served);
        let name = if alone {
            "layer alone, unserved"
        } else {
            "in Limits, unserved"
        };
        Figure::percent(queue.name(name), unserved).at_most(1.0)
    };
    let placings = &[true, false][trial.automatic.into()..];
    with_and_without_queue(trial, |queue| {
        Vec::from_iter(placings.iter().map(|alone| run(queue, *alone)))
    })
}

/// Twice the capacity, for a backend that sends the head after 5 ms and works in the body. Its
/// median is compared with that of one that works before the head.
pub fn work_in_the_body(trial: Trial) -> Vec<Figure> {
    let end = trial.seconds(30.0, 8.0);
    let median = |queue: Queue, settings: Adaptive, style: Style| {
        let records = trial.simulate(Machine::Workers(WORKERS), |world| {
            let stack = queue.guard(trial, world, settings);
            world.arrivals(&stack, 0.0..end, 2.0 * CAPACITY, move |random, _| Query {
                style,
                ..patient(random.around(WORK))
            });
        });
        let warm = records.iter().filter(|record| record.sent >= WARM);
        percentile(warm.filter_map(Record::latency), 0.5)
    };
    with_and_without_queue(trial, |queue| {
        let in_body = median(
            queue,
            Adaptive::new().time_body(true),
            Style::Streamed { lead: 5.0 },
        );
        let in_head = median(queue, Adaptive::new(), Style::Prepared { lead: 5.0 });
        [Figure::of(queue.name("median"), in_body / in_head, "×").at_most(2.0)]
    })
}

/// Twice the capacity, for a backend that answers 503 at once above 8 in flight.
pub fn shedding_backend(trial: Trial) -> Vec<Figure> {
    let end = trial.seconds(30.0, 6.0);
    with_and_without_queue(trial, |queue| {
        let records = trial.simulate(Machine::Shedding(WORKERS), |world| {
            let stack = queue.guard(trial, world, Adaptive::new().heed_overload(true));
            world.arrivals(&stack, 0.0..end, 2.0 * CAPACITY, |random, _| {
                query(random.around(WORK))
            });
        });
        let shed =
            |r: &Record| r.entered.is_some() && r.status == Some(StatusCode::SERVICE_UNAVAILABLE);
        // A limit of 1 would meet the first target too. Without a queue, 8 slots are 91% busy.
        let goodput = goodput(&records, WORKERS, SECOND..end);
        [
            Figure::percent(queue.name("get its 503"), share(records.iter(), shed)).at_most(10.0),
            Figure::percent(queue.name("goodput"), goodput).at_least(85.0),
        ]
    })
}

/// Three times the capacity of 8 cores, which do less for each request in flight beyond ten.
pub fn thrashing_backend(trial: Trial) -> Vec<Figure> {
    // The limit starts at the core count, from which a large machine takes long to come down.
    let (from, end) = (2.0 * WARM, trial.seconds(60.0, 14.0));
    let run = |queue: Queue, percent: u32| {
        let machine = Machine::Thrashing {
            cores: WORKERS,
            knee: 10,
            loss: f64::from(percent) / 100.0,
        };
        let records = steady(trial, queue, machine, (WORK, 3.0 * CAPACITY), end);
        let name = queue.name(&format!("{percent}% slower for each, goodput"));
        Figure::percent(name, goodput(&records, WORKERS, from..end)).at_least(95.0)
    };
    with_and_without_queue(trial, |queue| [5, 20].map(|percent| run(queue, percent)))
}

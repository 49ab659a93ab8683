//! Open-loop clients and a backend with a fixed number of workers. Time is in service times.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use http::{Request, Response, StatusCode};
use tower::{Service, ServiceExt};

use crate::simulation::{Machine, Query, Random, Record, Stack, simulate, stack};

/// Clients give up after this many service times.
const PATIENCE: f64 = 25.0;

#[derive(Clone)]
pub struct Scenario {
    pub service_time: Duration,
    /// The share of queries that take ten times as long.
    pub slow_share: f64,
    /// The number of workers, for one `phase` each.
    pub workers: Vec<usize>,
    pub phase: f64,
    /// What each client sends, as a multiple of the capacity. Its index is its key and its group.
    pub loads: Vec<f64>,
    pub seed: u64,
}

/// A stack of a peer, which refuses with an error or with an answer that `served` does not take.
pub fn peer<S, R: 'static>(service: S, served: fn(R) -> Option<Response<Body>>) -> Stack
where
    S: Service<Request<Body>, Response = R, Future: Send> + Clone + Send + 'static,
{
    stack(tower::service_fn(move |request| {
        let answer = service.clone().oneshot(request);
        async move {
            let refusal = Response::builder().status(StatusCode::TOO_MANY_REQUESTS);
            let served = answer.await.ok().and_then(served);
            Ok::<_, Infallible>(served.unwrap_or_else(|| refusal.body(Body::empty()).unwrap()))
        }
    }))
}

impl Scenario {
    /// `guard` puts the layers under test around the backend.
    pub fn run(&self, guard: impl FnOnce(Stack) -> Stack) -> Vec<Record> {
        let machine = Machine::Threads(self.workers[0]);
        simulate(self.service_time, self.seed, machine, |world| {
            let stack = guard(world.backend());
            for (phase, &workers) in self.workers.iter().enumerate() {
                let start = self.phase * phase as f64;
                world.spawn(|world| async move {
                    world.sleep(start).await;
                    world.replace_machine(Machine::Threads(workers));
                });
                let capacity = workers as f64 / (1.0 + 9.0 * self.slow_share);
                for (client, load) in self.loads.iter().enumerate() {
                    let (scenario, span) = (self.clone(), start..start + self.phase);
                    world.arrivals(&stack, span, capacity * load, move |random, _| Query {
                        group: client,
                        key: client as u64,
                        ..Query::new(scenario.work(random), PATIENCE)
                    });
                }
            }
        })
    }

    /// The time that a query takes on a worker: ±20% around one, or around ten.
    pub fn work(&self, random: &mut Random) -> f64 {
        let slow = random.chance(self.slow_share);
        random.around(if slow { 10.0 } else { 1.0 })
    }
}

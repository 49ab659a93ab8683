//! Open-loop clients and a backend with a fixed number of workers. Time is in service times.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::{Request, Response};
use tokio::sync::oneshot;
use tower::util::BoxCloneService;
use tower::{Service, ServiceExt};

use crate::clock;

/// Clients give up after this many service times.
const PATIENCE: f64 = 25.0;

pub type Backend = BoxCloneService<Request<String>, Response<String>, Infallible>;
/// Answers whether the request was served.
pub type Stack = BoxCloneService<Request<String>, bool, Infallible>;

#[derive(Clone, Copy, Hash)]
pub struct Client(pub usize);

#[derive(Clone)]
pub struct Scenario {
    pub service_time: Duration,
    /// The share of queries that take ten times as long.
    pub slow_share: f64,
    /// The number of workers, for one `phase` each.
    pub workers: Vec<usize>,
    pub phase: f64,
    /// What each client sends, as a multiple of the capacity.
    pub loads: Vec<f64>,
    pub seed: u64,
}

#[derive(Clone, Default)]
pub struct Record {
    pub client: usize,
    pub sent: f64,
    pub work: f64,
    /// When it reached the backend.
    pub entered: Option<f64>,
    /// When the backend finished it or its client gave up, whichever was first.
    pub left: Option<f64>,
    pub served: bool,
}

#[derive(Default)]
struct World {
    now: f64,
    records: Vec<Record>,
    queue: VecDeque<(usize, oneshot::Sender<()>)>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Send(usize),
    Finish(usize),
    GiveUp(usize),
}

pub fn stack<S, R>(service: S, served: fn(R) -> bool) -> Stack
where
    S: Service<Request<String>, Response = R, Future: Send> + Clone + Send + 'static,
    R: 'static,
{
    BoxCloneService::new(tower::service_fn(move |request| {
        let answer = service.clone().oneshot(request);
        async move { Ok(answer.await.is_ok_and(served)) }
    }))
}

impl Scenario {
    pub fn run(&self, guard: impl FnOnce(Backend) -> Stack) -> Vec<Record> {
        let world = Arc::new(Mutex::new(World::default()));
        clock::block_on(async { self.drive(&world, guard(backend(world.clone()))).await });
        std::mem::take(&mut world.lock().unwrap().records)
    }

    /// The time that a query takes on a worker: ±20% around one, or around ten.
    pub fn work(&self, random: &mut fastrand::Rng) -> f64 {
        let usual = if random.f64() < self.slow_share {
            10.0
        } else {
            1.0
        };
        usual * (0.8 + 0.4 * random.f64())
    }

    fn workers_at(&self, time: f64) -> usize {
        self.workers[((time / self.phase) as usize).min(self.workers.len() - 1)]
    }

    async fn drive(&self, world: &Arc<Mutex<World>>, stack: Stack) {
        let mut random = fastrand::Rng::with_seed(self.seed);
        let end = self.phase * self.workers.len() as f64;
        // Times are never negative, so their bits sort as they do.
        let at = |time: f64, event| Reverse((time.to_bits(), event));
        let clients = 0..self.loads.len();
        let mut events: BinaryHeap<_> = clients.map(|c| at(0.0, Event::Send(c))).collect();
        let (mut running, mut waiting) = (HashMap::new(), HashMap::new());
        let mut before = 0.0;

        while let Some(Reverse((bits, event))) = events.pop() {
            let now = f64::from_bits(bits);
            world.lock().unwrap().now = now;
            clock::advance(self.service_time.mul_f64(now - before)).await;
            before = now;
            match event {
                Event::Send(client) if now < end => {
                    let work = self.work(&mut random);
                    let (id, task) = send(world, stack.clone(), client, work);
                    waiting.insert(id, task);
                    events.push(at(now + PATIENCE, Event::GiveUp(id)));
                    let capacity = self.workers_at(now) as f64 / (1.0 + 9.0 * self.slow_share);
                    let gap = -(1.0 - random.f64()).ln() / (capacity * self.loads[client]);
                    events.push(at(now + gap, Event::Send(client)));
                }
                Event::Send(_) => {}
                Event::Finish(id) => {
                    world.lock().unwrap().records[id].left.get_or_insert(now);
                    let done: oneshot::Sender<()> = running.remove(&id).unwrap();
                    done.send(()).ok();
                }
                Event::GiveUp(id) => {
                    world.lock().unwrap().records[id].left.get_or_insert(now);
                    waiting.remove(&id).unwrap().abort();
                }
            }
            // Lets each task that the event woke, and those that they wake, run at this instant.
            for _ in 0..3 {
                tokio::task::yield_now().await;
            }
            // A query that has started runs to its end, even if its client has left.
            let world = &mut *world.lock().unwrap();
            while running.len() < self.workers_at(now)
                && let Some((id, done)) = world.queue.pop_front()
            {
                if !done.is_closed() {
                    events.push(at(now + world.records[id].work, Event::Finish(id)));
                    running.insert(id, done);
                }
            }
        }
    }
}

fn send(
    world: &Arc<Mutex<World>>,
    stack: Stack,
    client: usize,
    work: f64,
) -> (usize, tokio::task::JoinHandle<()>) {
    let mut locked = world.lock().unwrap();
    let (id, sent) = (locked.records.len(), locked.now);
    locked.records.push(Record {
        client,
        sent,
        work,
        ..Record::default()
    });
    let request = Request::builder().extension(Client(client)).extension(id);
    let (request, world) = (request.body(String::new()).unwrap(), world.clone());
    let task = tokio::spawn(async move {
        let Ok(served) = stack.oneshot(request).await;
        world.lock().unwrap().records[id].served = served;
    });
    (id, task)
}

fn backend(world: Arc<Mutex<World>>) -> Backend {
    BoxCloneService::new(tower::service_fn(move |request: Request<String>| {
        let id = *request.extensions().get::<usize>().unwrap();
        let (done, finished) = oneshot::channel();
        let world = &mut *world.lock().unwrap();
        world.records[id].entered = Some(world.now);
        world.queue.push_back((id, done));
        async move {
            finished.await.ok();
            Ok(Response::new(String::new()))
        }
    }))
}

/// The share of the workers' time, within a span, that went into answers which clients got.
pub fn goodput(records: &[Record], workers: usize, (from, to): (f64, f64)) -> f64 {
    let served = records.iter().filter(|record| record.served);
    let within = |record: &Record| {
        let finished = record.left.unwrap_or(0.0);
        (finished.min(to) - (finished - record.work).max(from)).max(0.0)
    };
    served.map(within).sum::<f64>() / (workers as f64 * (to - from))
}

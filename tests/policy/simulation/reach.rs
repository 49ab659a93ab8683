//! A limit is also reached: it gives out all that it allows, and holds up no one without need.

use futures_util::future::join_all;
use tokio::time::sleep;

use crate::harness::{App, OK, Random, ms};

const SEEDS: u64 = 3;
const SECONDS: u64 = 4;
const WRITE: &str = "POST /i/_bulk bulk=index*2 work=20";
/// The length of its body.
const BYTES: u64 = 32;

/// Each measure, allowing this many of `WRITE` a second, a multiple of 50.
fn measures(per_second: u64) -> [String; 5] {
    let slots = per_second / 50;
    [
        format!("rate = '{per_second}/s', burst = 4"),
        format!("operations = '{}/s', operations_burst = 8", 2 * per_second),
        format!(
            "throughput = '{}B/s', throughput_burst = {}",
            BYTES * per_second,
            4 * BYTES
        ),
        format!("concurrency = {slots}"),
        format!("concurrent_operations = {}", 2 * slots),
    ]
}

const QUEUES: [&str; 4] = [
    "max_wait = '5s', queue = 10",
    "max_wait = '50ms', queue = 1000",
    "max_wait = '300ms', fair_by = 'api_key'",
    "max_wait = '300ms', queue = 5, criticality = 'sheddable', per = 'index'",
];

#[tokio::test(start_paused = true)]
async fn under_steady_pressure_each_limit_admits_its_allowance() {
    for seed in 0..SEEDS {
        let random = &mut Random(seed);
        let per_second = 50 * (1 + random.below(2));
        for (measure, queue) in measures(per_second)
            .iter()
            .flat_map(|it| QUEUES.map(|queue| (it, queue)))
        {
            let app = App::elastic(&format!("limits.one = {{ {measure}, {queue} }}"));
            let mut clients = Vec::new();
            for _ in 0..SECONDS * 200 {
                for _ in 0..=random.below(3) {
                    clients.push(app.start(&*format!("{WRITE} x-api-key=k{}", random.below(5))));
                }
                sleep(ms(5)).await;
            }
            let admitted = app.stats("one").admitted;
            assert!(
                100 * admitted >= 99 * SECONDS * per_second,
                "seed {seed}: {admitted} with {measure}, {queue}"
            );
            join_all(clients).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_fits_an_idle_server_is_never_held_up() {
    for seed in 0..10 * SEEDS {
        let random = &mut Random(seed);
        let limit =
            |(at, measure)| format!("limits.l{at} = {{ {measure}, {} }}\n", random.pick(&QUEUES));
        let limits: String = measures(50).into_iter().enumerate().map(limit).collect();
        let app = App::elastic(&format!(
            "memory = {{ limit = '100B', large_request = 1 }}\n{limits}"
        ));
        for _ in 0..3 {
            let reply = app.send(WRITE).await;
            assert_eq!(
                (&*reply.verdict, reply.millis, reply.body.len() as u64),
                (OK, 20, BYTES),
                "seed {seed}"
            );
            // A flood, some of whose clients leave, must leave nothing behind.
            let flood =
                [(); 40].map(|()| app.start(&*format!("{WRITE} x-api-key=k{}", random.below(3))));
            sleep(ms(random.below(100))).await;
            flood
                .iter()
                .filter(|_| random.below(3) == 0)
                .for_each(|client| client.abort());
            join_all(flood).await;
            sleep(ms(1_000)).await;
        }
    }
}

//! How soon a change reaches a whole fleet, and what an idle fleet costs Redis.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use tower_weir::policy::{Limit, PolicyHandle, PolicyLayer};
use tower_weir_benches::report::target;

use crate::redis_server::Redis;

const INSTANCES: usize = 20;
const CHANGES: u64 = 20;
/// Long enough for the rarest of an instance's routine calls.
const IDLE: Duration = Duration::from_secs(61);

pub fn run() {
    let (mut redis, folder) = (Redis::start(), tempfile::tempdir().unwrap());
    let store = format!(
        "[store]\nredis = '{}'\nsecret = 'a secret'\nfleet = true",
        redis.url
    );
    let file = |at: usize| folder.path().join(format!("{at}.toml"));
    let start = |at| {
        fs::write(file(at), format!("[limits.all]\nconcurrency = 1\n{store}")).unwrap();
        sleep(Duration::from_millis(fastrand::u64(..50)));
        PolicyLayer::from_file(file(at))
            .unwrap()
            .reload_on_change()
            .handle()
    };
    let fleet = Vec::from_iter((0..INSTANCES).map(start));
    let slots = |handle: &PolicyHandle| handle.stats().limits["all"].concurrency.unwrap();

    let slowest = |what: &str,
                   change: &dyn Fn(usize, u64),
                   has_it: &dyn Fn(&PolicyHandle, u64) -> bool| {
        let one = |number: u64| {
            sleep(Duration::from_millis(fastrand::u64(300..900)));
            let started = Instant::now();
            change(number as usize % INSTANCES, number);
            while !fleet.iter().all(|it| has_it(it, number)) && started.elapsed().as_secs() < 10 {
                sleep(Duration::from_millis(2));
            }
            started.elapsed()
        };
        let slowest = (1..=CHANGES).map(one).max().unwrap();
        let what = format!("{what} reaches {INSTANCES} instances, the slowest of {CHANGES}");
        target(
            &what,
            format!("{slowest:.2?}"),
            "≤ 1 s",
            slowest.as_secs_f64() <= 1.0,
        );
    };
    let set = |at: usize, number| {
        let limit = Limit::builder().concurrency(100 + number).build().unwrap();
        fleet[at].set_limit("all", limit).unwrap();
    };
    slowest("a change through a handle", &set, &|it, number| {
        slots(it) == 100 + number
    });
    let edit = |at, number| {
        fs::write(
            file(at),
            format!("[limits.all]\nconcurrency = {number}\n{store}"),
        )
        .unwrap()
    };
    slowest("an edited file", &edit, &|it, number| slots(it) == number);
    let block = |at: usize, number| fleet[at].block().set_enabled(number % 2 == 1);
    slowest("the block", &block, &|it, number| {
        it.block().is_enabled() == (number % 2 == 1)
    });

    sleep(Duration::from_secs(2));
    let before = redis.figure("total_commands_processed:");
    sleep(IDLE);
    let commands = redis.figure("total_commands_processed:") - before;
    let each = commands / IDLE.as_secs_f64() / INSTANCES as f64;
    let what = "an idle instance's commands a second, with those inside scripts";
    target(what, format!("{each:.2}"), "≤ 5", each <= 5.0);
}

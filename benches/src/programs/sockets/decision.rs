//! What a decision on a key that Redis has not seen costs Redis, beside the plainest script.

use std::convert::Infallible;
use std::time::Duration;

use tower::{Layer, ServiceExt};
use tower_weir::store::RedisStore;
use tower_weir::{Quota, RateLimitLayer};
use tower_weir_benches::report::{median, ratio};

use crate::redis_server::Redis;

const CALLS: u64 = 5_000;
const ROUNDS: u64 = 15;
/// A bucket as one number, with no refunds, waits or changes of quota.
const PLAIN: &str = "
local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]
local full_at = math.max(now, tonumber(redis.call('GET', KEYS[1])) or 0) + ARGV[1]
if full_at - now > tonumber(ARGV[2]) then return 0 end
redis.call('SET', KEYS[1], full_at, 'PX', math.ceil((full_at - now) / 1000))
return 1";

pub fn run() {
    let mut redis = Redis::start();
    let hash: String = redis::cmd("SCRIPT")
        .arg("LOAD")
        .arg(PLAIN)
        .query(&mut redis.connection)
        .unwrap();
    let store = RedisStore::builder(&redis.url)
        .timeout(Duration::from_secs(5))
        .build()
        .unwrap();
    let limit = RateLimitLayer::new(Quota::per_hour(100))
        .shared(&store)
        .for_any();
    let answer = tower::service_fn(async |_| Ok::<_, Infallible>(()));
    let service = limit.per(|key: &u64| *key).layer(answer);

    // One call at a time, so that no command carries several buckets.
    let ours = |_: &mut Redis, first| {
        crate::block_on(async {
            for key in first..first + CALLS {
                service.clone().oneshot(key).await.unwrap();
            }
        });
    };
    let plain = |redis: &mut Redis, first| {
        for key in first..first + CALLS {
            let mut call = redis::cmd("EVALSHA");
            call.arg(&hash)
                .arg(1)
                .arg(format!("weir:v1:rate:requests:{key:032x}"));
            assert_eq!(
                call.arg(36_000_000)
                    .arg(3_600_000_000_u64)
                    .query(&mut redis.connection),
                Ok(1)
            );
        }
    };
    plain(&mut redis, 0);
    let round = |round| {
        [&ours as &dyn Fn(&mut _, _), &plain]
            .map(|run| cost(&mut redis, |redis| run(redis, round * CALLS)))
    };
    let rounds = Vec::from_iter((1..=ROUNDS).map(round));
    assert_eq!(
        (store.stats().round_trips, store.stats().fallbacks),
        (ROUNDS * CALLS, 0)
    );
    for (at, what) in ["in the script", "with its socket"].into_iter().enumerate() {
        let of = |who: usize| median(rounds.iter().map(|round| round[who][at]));
        ratio(
            &format!("Redis's CPU for a cold key, {what}"),
            "µs",
            of(0),
            ("a plain script", of(1)),
            1.5,
        );
    }
}

/// Microseconds for each call: in scripts, and in the whole process.
fn cost(redis: &mut Redis, calls: impl FnOnce(&mut Redis)) -> [f64; 2] {
    let used = |redis: &mut Redis| {
        let process = redis.figure("used_cpu_sys:") + redis.figure("used_cpu_user:");
        [redis.figure_in("cmdstat_evalsha:", "usec="), process * 1e6]
    };
    let before = used(redis);
    calls(redis);
    let after = used(redis);
    [0, 1].map(|at| (after[at] - before[at]) / CALLS as f64)
}

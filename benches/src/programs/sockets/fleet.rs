//! Limits shared through a real Redis.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tower::{Layer, ServiceExt};
use tower_weir::store::RedisStore;
use tower_weir::{Quota, RateLimitLayer};
use tower_weir_benches::report::target;

use crate::block_on;
use crate::client::Client;
use crate::process::{Server, upstream};
use crate::redis_server::Redis;

/// Each of 30 connections sends this often: 6,000 requests a second in all.
const PACE: Duration = Duration::from_millis(5);

pub fn run() {
    for (what, connections) in [("even traffic", [10, 10, 10]), ("90% on one", [27, 2, 1])] {
        let redis = Redis::start();
        let policy = format!(
            "store.redis = '{}'\nlimits.all = {{ rate = '1000/s', shared = true }}",
            redis.url
        );
        let (admitted, seconds) = block_on(async {
            let upstream = upstream().await;
            let gateways = [(); 3].map(|()| Server::gateway(&policy, upstream, &[]));
            let servers = gateways.iter().zip(connections);
            let servers = servers.flat_map(|(gateway, count)| vec![gateway.address; count]);
            let clients = join_all(servers.map(Client::connect)).await;
            tokio::time::sleep(Duration::from_millis(500)).await;
            let start = Instant::now();
            let press = async |mut client: Client| {
                let (mut pace, mut admitted) = (tokio::time::interval(PACE), 0.0);
                while start.elapsed() < Duration::from_secs(30) {
                    admitted += f64::from(client.get("/").await == 200);
                    pace.tick().await;
                }
                admitted
            };
            let admitted: f64 = join_all(clients.into_iter().map(press)).await.iter().sum();
            (admitted, start.elapsed().as_secs_f64())
        });
        let allowance = 1_000.0 + 1_000.0 * seconds;
        let met = (0.99 * allowance..=allowance).contains(&admitted);
        let measured = format!("{admitted} of {allowance:.0}");
        target(
            &format!("three gateways, {what}"),
            measured,
            "within 1%, never more",
            met,
        );
    }
}

pub fn leases() {
    const SECONDS: u64 = 10;
    for quota in [100_000, 10_000, 1_000] {
        let redis = Redis::start();
        let store = RedisStore::new(&redis.url).unwrap();
        let layer = RateLimitLayer::new(Quota::per_second(quota)).shared(&store);
        let service = layer.layer(tower::service_fn(async |_: http::Request<String>| {
            Ok::<_, Infallible>(http::Response::new(String::new()))
        }));
        let start = Instant::now();
        block_on(async {
            let mut pace = tokio::time::interval(Duration::from_millis(1));
            for _ in 0..SECONDS * 1_000 {
                pace.tick().await;
                for _ in 0..20 {
                    tokio::spawn(service.clone().oneshot(http::Request::default()));
                }
            }
        });
        let (limit, store) = (layer.handle().stats(), store.stats());
        let requests = limit.admitted + limit.rejected;
        let per_second = requests as f64 / start.elapsed().as_secs_f64();
        let one_in = requests / store.round_trips.max(1);
        let what = format!("{per_second:.0} requests/s on one key of {quota}/s");
        let measured = format!("1 round trip in {one_in}, {} fallbacks", store.fallbacks);
        target(
            &what,
            measured,
            "at most 1 in 20",
            one_in >= 20 && store.fallbacks == 0,
        );
    }
}

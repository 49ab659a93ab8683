//! Ordinary decisions, which take a short path through the script, and go to Redis together.

use std::time::Duration;

use tower::{Layer, ServiceExt, service_fn};
use tower_weir::key::ApiKey;
use tower_weir::store::RedisStore;
use tower_weir::{Limits, Quota, RateLimitLayer};

use crate::instance::{Instance, ok, options, patient, request, retry_after};
use crate::server::Server;

const HOUR: u128 = 3_600_000_000_000;

/// The stamp, the debt, and the rest of the one stored value.
fn stored(server: &Server) -> (u128, u128, String) {
    let value: String = server.ask(&format!("GET {}", server.keys()[0]));
    let [stamp, debt, rest] = value.splitn(3, ' ').collect::<Vec<_>>()[..] else {
        panic!("{value}")
    };
    (stamp.parse().unwrap(), debt.parse().unwrap(), rest.into())
}

#[tokio::test]
async fn what_it_stores_is_exactly_format_1_and_both_paths_go_on_from_it() {
    let server = Server::start();
    let instance = Instance::new(options(&server).lease(false), Quota::per_hour(7).burst(20));
    assert_eq!(instance.status("k", 3).await, 200);
    let (start, debt, rest) = stored(&server);
    assert_eq!((debt, rest), (3 * HOUR, format!("0 7 {HOUR} 20")));

    // Asks that come together share a call, which takes the long path.
    assert_eq!(
        instance.admitted_at_once("k", 9).await + instance.admitted("k", 9).await,
        17
    );
    let (stamp, debt, _) = stored(&server);
    assert_eq!(debt, 20 * HOUR - (stamp - start) * 1_000 * 7);
    let wait = retry_after(
        &Instance::on(&server, Quota::per_hour(7).burst(20))
            .send("k", 7)
            .await,
    );
    assert!((3_500..3_600).contains(&wait.as_secs()), "{wait:?}");
    assert_eq!(stored(&server).0, stamp, "a refusal writes nothing");
}

#[tokio::test]
async fn values_that_it_cannot_count_exactly_are_left_to_the_long_path() {
    let server = Server::start();
    let quota = Quota::per_hour(5);
    assert_eq!(Instance::on(&server, quota).status("k", 1).await, 200);
    let (key, now) = (server.keys().remove(0), stored(&server).0);
    for (value, expected) in [
        (format!("{now} {} 0 5 {HOUR} 5", 3 * HOUR - 1), 2),
        (format!("{now} {} 0 5 {HOUR} 5", HOUR << 40), 0),
        (format!("{now} {} {now} 5 {HOUR} 5", 3 * HOUR), 2),
        (format!("{now} {} 0 50 {HOUR} 50", 40 * HOUR), 0),
        (format!("{} {} 0 5 {HOUR} 5", 2 * now, 4 * HOUR), 1),
        (format!("{now} 0 0 5 {HOUR} 5"), 5),
    ] {
        server.set(&key, &value);
        let instance = Instance::on(&server, quota);
        assert_eq!(instance.admitted("k", 7).await, expected, "{value}");
        assert_eq!(instance.store.stats().failures, 0);
    }
}

#[tokio::test]
async fn a_bucket_never_expires_before_it_is_full() {
    let server = Server::start();
    let instance = Instance::on(&server, Quota::new(3, Duration::from_secs(100)));
    assert_eq!(instance.status("k", 1).await, 200);
    let expiry: u128 = server.ask(&format!("PEXPIRETIME {}", server.keys()[0]));
    let lasts = expiry * 1_000 - stored(&server).0;
    assert!((33_333_334..34_000_000).contains(&lasts), "{lasts}");
}

fn three_limits(store: &RedisStore) -> Limits {
    let quotas = [
        ("a", Quota::per_hour(9)),
        ("b", Quota::per_hour(2)),
        ("c", Quota::per_calendar_month(9)),
    ];
    let limit = |(name, quota)| {
        RateLimitLayer::new(quota)
            .name(name)
            .per(ApiKey::new())
            .shared(store)
    };
    quotas
        .map(limit)
        .into_iter()
        .fold(Limits::new(), Limits::with)
}

async fn status(limits: &Limits) -> u16 {
    let response = limits.layer(service_fn(ok)).oneshot(request("k", 1)).await;
    response.unwrap().status().as_u16()
}

#[tokio::test]
async fn the_buckets_of_one_request_are_one_command() {
    let server = Server::start();
    let store = options(&server).build().unwrap();
    let limits = three_limits(&store);
    assert_eq!([status(&limits).await, status(&limits).await], [200, 200]);
    assert_eq!((store.stats().round_trips, server.keys().len()), (2, 3));
    assert_eq!(status(&limits).await, 429);
}

#[tokio::test]
async fn on_a_cluster_they_go_to_their_own_nodes() {
    let nodes = crate::cluster::cluster();
    let store = patient(RedisStore::cluster_builder(nodes.iter().map(Server::url)))
        .build()
        .unwrap();
    let limits = three_limits(&store);
    assert_eq!(
        [
            status(&limits).await,
            status(&limits).await,
            status(&limits).await
        ],
        [200, 200, 429]
    );
}

#[tokio::test]
async fn a_key_that_is_out_of_reach_fails_alone() {
    let server = Server::start();
    server.tell("ACL SETUSER app on >pw ~weir:v1:probe* ~weir:v1:b:* +@all");
    let store = patient(RedisStore::builder(format!(
        "redis://app:pw@127.0.0.1:{}",
        server.port
    )));
    let store = store
        .on_failure(tower_weir::OnFailure::Admit)
        .build()
        .unwrap();
    let limits = three_limits(&store);
    assert_eq!(
        [
            status(&limits).await,
            status(&limits).await,
            status(&limits).await
        ],
        [200, 200, 429]
    );
    assert!(store.stats().available);
}

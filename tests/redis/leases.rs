//! Hot keys save round trips and never admit too much.

use std::time::{Duration, Instant};

use tower_weir::Quota;

use crate::instance::{Instance, options, yearly};
use crate::server::Server;

#[tokio::test]
async fn leasing_cuts_round_trips() {
    let server = Server::start();
    let leasing = Instance::on(&server, Quota::per_second(1_000_000));
    assert_eq!(leasing.admitted("k", 10_000).await, 10_000);
    assert!(leasing.store.stats().round_trips <= 500);

    let exact = Instance::new(options(&server).lease(false), Quota::per_second(1_000_000));
    assert_eq!(exact.admitted("k", 100).await, 100);
    assert_eq!(exact.store.stats().round_trips, 100);
}

#[tokio::test]
async fn a_hot_key_that_is_mostly_refused_fetches_tokens_in_batches() {
    let server = Server::start();
    let instance = Instance::on(&server, Quota::per_second(1_000));
    assert_eq!(instance.status("k", 1_000).await, 200);
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(1) {
        instance.admitted("k", 100).await;
    }
    let round_trips = instance.store.stats().round_trips;
    assert!(u128::from(round_trips) < 100 + start.elapsed().as_millis() / 5);
}

#[tokio::test]
async fn a_refusal_is_remembered() {
    let server = Server::start();
    let instance = Instance::on(&server, yearly(1));
    let start = Instant::now();
    assert_eq!(instance.admitted("k", 1_000).await, 1);
    assert!(instance.store.stats().round_trips <= 2 + start.elapsed().as_secs());
}

#[tokio::test]
async fn concurrent_requests_share_calls() {
    let server = Server::start();
    let instance = Instance::new(options(&server).lease(false), yearly(150));
    instance.wait_until_available();
    server.pause();
    let resume = async { server.resume() };
    let all = tokio::task::unconstrained(instance.admitted_at_once("k", 200));
    let (admitted, ()) = tokio::join!(all, resume);
    assert_eq!(admitted, 150);
    assert!(instance.store.stats().round_trips <= 2);
}

#[tokio::test]
async fn a_small_quota_stays_exact_however_hot() {
    let server = Server::start();
    let [a, b, c] = [(); 3].map(|()| Instance::on(&server, yearly(1_000)));
    assert_eq!(a.admitted("k", 300).await, 300);
    let (by_b, by_c) = tokio::join!(b.admitted_at_once("k", 600), c.admitted_at_once("k", 600));
    assert_eq!(by_b + by_c, 700);
}

#[tokio::test]
async fn an_unused_lease_goes_back_when_it_lapses_or_the_store_is_dropped() {
    let server = Server::start();
    let other = Instance::on(&server, yearly(1_000_000));
    for key in ["lapses", "dropped"] {
        let holder = Instance::on(&server, yearly(1_000_000));
        assert_eq!(holder.admitted_at_once(key, 300).await, 300);
        assert_eq!(holder.admitted(key, 200).await, 200);
        let _kept = (key == "lapses").then_some(holder);
        other.until_admitted(key, 999_500).await;
        assert_eq!(other.status(key, 1).await, 429);
    }
}

#[tokio::test]
async fn refunds_on_a_hot_key_are_exact() {
    let server = Server::start();
    let [a, b] = [(); 2].map(|()| Instance::on(&server, yearly(1_000_000)));
    let refunding = a.clone().with(|limit| limit.charge_if(|_| false));
    for _ in 0..50 {
        assert_eq!(refunding.admitted("k", 20).await, 20);
        assert_eq!(a.admitted("k", 2).await, 2);
    }
    b.until_admitted("k", 999_900).await;
    assert_eq!(b.status("k", 1).await, 429);
}

#[tokio::test]
async fn three_instances_never_exceed_the_allowance() {
    let server = Server::start();
    let fleet = [(); 3].map(|()| Instance::on(&server, Quota::per_second(1_000)));
    let (start, mut admitted) = (Instant::now(), 0);
    while start.elapsed() < Duration::from_secs(2) || admitted < 2_000 {
        for (instance, requests) in fleet.iter().zip([90, 5, 5]) {
            admitted += instance.admitted_at_once("k", requests).await;
            assert!(u128::from(admitted) <= 1_000 + start.elapsed().as_millis());
        }
        assert!(start.elapsed() < Duration::from_secs(30), "only {admitted}");
    }
}

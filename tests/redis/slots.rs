//! Slots that a fleet shares.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use axum::body::Body;
use futures_util::future::join_all;
use http::Response;
use tokio::time::{sleep, timeout};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::key::ApiKey;
use tower_weir::store::{RedisStore, RedisStoreBuilder};
use tower_weir::{Adaptive, ConcurrencyLimitLayer, ConcurrencyLimiter, OnFailure, Permit, Reason};

use crate::instance::{Logs, ok, options, request};
use crate::server::{Server, wait_until};

const PATIENCE: Duration = Duration::from_secs(30);

fn connect(options: RedisStoreBuilder) -> RedisStore {
    let store = options.build().unwrap();
    wait_until("the store is available", || store.stats().available);
    store
}

fn slots(server: &Server, count: usize, queue: usize) -> ConcurrencyLimiter {
    let layer = ConcurrencyLimitLayer::new(count).queue(queue, PATIENCE);
    layer.shared(&connect(options(server))).into()
}

/// A slot that was freed takes a moment to reach the other instances.
async fn eventually(limiter: &ConcurrencyLimiter, cost: u64) -> Permit {
    let retry = async {
        loop {
            match limiter.acquire(cost).await {
                Ok(permit) => return permit,
                Err(_) => sleep(Duration::from_millis(20)).await,
            }
        }
    };
    timeout(PATIENCE, retry).await.expect("no slot came free")
}

async fn refusal(limiter: &ConcurrencyLimiter) -> Option<Reason> {
    limiter.acquire(1).await.err().map(|it| it.reason())
}

#[tokio::test]
async fn instances_together_have_the_slots_and_leave_nothing_behind() {
    let server = Server::start();
    let [a, b] = [(); 2].map(|()| slots(&server, 5, 0));
    let of_a = join_all([a.acquire(1), a.acquire(2)]).await;
    let of_b = join_all((0..9).map(|_| b.acquire(1))).await;
    assert!(of_a.iter().all(Result::is_ok));
    assert_eq!(of_b.iter().flatten().count(), 2);
    assert_eq!(
        [refusal(&a).await, refusal(&b).await],
        [Some(Reason::QueueFull); 2]
    );
    assert_eq!(
        a.acquire(6).await.unwrap_err().reason(),
        Reason::CostExceedsBurst
    );
    assert_eq!(a.handle().stats().concurrency, Some(5));

    drop((of_a, of_b));
    drop(eventually(&b, 5).await);
    wait_until("all is given back", || server.keys().is_empty());
}

#[tokio::test]
async fn a_queue_is_no_longer_than_it_says_and_its_waiters_get_what_others_free() {
    let server = Server::start();
    let [a, b] = [(); 2].map(|()| slots(&server, 4, 2));
    let all = a.acquire(4).await.unwrap();
    let waiter = |_| {
        let b = b.clone();
        tokio::spawn(async move { b.acquire(1).await.is_ok() })
    };
    let waiters = Vec::from_iter((0..9).map(waiter));
    while b.handle().stats().rejected < 7 {
        sleep(Duration::from_millis(5)).await;
    }
    drop(all);
    assert_eq!(
        join_all(waiters)
            .await
            .into_iter()
            .flatten()
            .filter(|it| *it)
            .count(),
        2
    );
}

/// Each instance gets its work done, whatever the others want, and the limit holds throughout.
#[tokio::test(flavor = "multi_thread")]
async fn under_pressure_no_instance_starves_and_no_slot_is_used_twice() {
    for (count, costs) in [
        (1, [1, 1, 1]),
        (12, [1, 1, 1]),
        (12, [1, 8, 8]),
        (7, [7, 1, 3]),
    ] {
        let server = Server::start();
        let (in_use, done) = (
            Arc::new(AtomicU64::new(0)),
            Arc::new([0; 3].map(AtomicU64::new)),
        );
        let mut workers = Vec::new();
        for (at, cost) in costs.into_iter().enumerate() {
            let limiter = slots(&server, count, 99);
            for _ in 0..16 {
                let (limiter, in_use, done) = (limiter.clone(), in_use.clone(), done.clone());
                workers.push(tokio::spawn(async move {
                    while done.iter().any(|it| it.load(SeqCst) < 40) {
                        let _permit = limiter.acquire(cost).await.unwrap();
                        assert!(in_use.fetch_add(cost, SeqCst) + cost <= count as u64);
                        sleep(Duration::from_millis(3)).await;
                        in_use.fetch_sub(cost, SeqCst);
                        done[at].fetch_add(1, SeqCst);
                    }
                }));
            }
        }
        let ends = timeout(2 * PATIENCE, join_all(workers)).await;
        assert!(
            ends.expect("an instance starves").iter().all(Result::is_ok),
            "{count}, {costs:?}"
        );
    }
}

#[tokio::test]
async fn each_key_has_its_own_and_none_is_named_in_redis() {
    let server = Server::start();
    let layer = || {
        ConcurrencyLimitLayer::new(1)
            .per(ApiKey::new())
            .shared(&connect(options(&server)))
    };
    let (a, b) = (layer(), layer());
    let send = async |layer: &ConcurrencyLimitLayer, key| {
        layer
            .layer(service_fn(ok))
            .oneshot(request(key, 1))
            .await
            .unwrap()
    };
    let unread = [send(&a, "sk-1").await, send(&b, "sk-2").await];
    assert_eq!(unread.each_ref().map(Response::status), [200, 200]);
    assert_eq!(
        [
            send(&b, "sk-1").await.status(),
            send(&a, "sk-2").await.status()
        ],
        [429, 429]
    );
    assert!(
        server
            .keys()
            .iter()
            .all(|key| key.ends_with(":slots") && !key.contains("sk-"))
    );
    drop(unread);
    wait_until("the keys are forgotten", || {
        a.handle().stats().keys == 0 && server.keys().is_empty()
    });
}

#[tokio::test]
async fn a_client_that_does_not_read_loses_its_slot_to_another_instance() {
    let server = Server::start();
    // If the store went, the lane would get the whole limit without asking.
    let store = connect(options(&server));
    let layer = ConcurrencyLimitLayer::new(1).shared(&store);
    // A stream, since a short answer that is ready needs no slot to be sent.
    let answer = service_fn(async |_| {
        let hits = futures_util::stream::iter([Ok::<_, Infallible>("hits")]);
        Ok::<_, Infallible>(Response::new(Body::from_stream(hits)))
    });
    let unread = layer
        .reclaim_stalled(true)
        .layer(answer)
        .oneshot(request("k", 1))
        .await
        .unwrap();

    let other = eventually(&slots(&server, 1, 0), 1).await;
    let mut reading = Box::pin(axum::body::to_bytes(Body::new(unread.into_body()), 99));
    assert!(
        timeout(Duration::from_millis(300), &mut reading)
            .await
            .is_err()
    );
    drop(other);
    assert_eq!(timeout(PATIENCE, reading).await.unwrap().unwrap(), "hits");
}

#[tokio::test]
async fn a_long_request_keeps_its_slot_also_when_redis_forgets() {
    let server = Server::start();
    let [a, b] = [slots(&server, 1, 0), slots(&server, 1, 1)];
    let long = a.acquire(1).await.unwrap();
    let mut waiter = Box::pin(b.acquire(1));
    assert!(timeout(Duration::from_secs(8), &mut waiter).await.is_err());
    server.tell("FLUSHALL");
    assert!(timeout(Duration::from_secs(2), &mut waiter).await.is_err());
    drop(long);
    assert!(waiter.await.is_ok());
}

#[tokio::test]
async fn while_redis_is_away_on_failure_decides_and_afterwards_the_fleet_counts_again() {
    for (choice, expected) in [
        (OnFailure::Local, 2),
        (OnFailure::Admit, 5),
        (OnFailure::Reject, 0),
    ] {
        let mut server = Server::start();
        let store = connect(options(&server).on_failure(choice));
        let a = ConcurrencyLimiter::from(ConcurrencyLimitLayer::new(3).shared(&store));
        let early = a.acquire(1).await.unwrap();
        server.kill();
        wait_until("the loss is seen", || !store.stats().available);
        let mut during = Vec::new();
        for _ in 0..5 {
            during.push(a.acquire(1).await);
        }
        assert_eq!(during.iter().flatten().count(), expected, "{choice}");
        let is_unavailable = |it: &Result<_, tower_weir::Rejection>| {
            it.as_ref()
                .is_err_and(|it| it.reason() == Reason::StoreUnavailable)
        };
        assert_eq!(
            during.iter().all(is_unavailable),
            choice == OnFailure::Reject
        );

        drop(during);
        server.run();
        wait_until("its slot is booked again", || !server.keys().is_empty());
        let b = slots(&server, 3, 0);
        let _rest = eventually(&b, 2).await;
        assert_eq!(
            [refusal(&a).await, refusal(&b).await],
            [Some(Reason::QueueFull); 2]
        );
        drop(early);
    }
}

#[tokio::test]
async fn a_value_that_is_not_ours_is_replaced_and_an_adaptive_limit_is_not_shared() {
    let (server, logs) = (Server::start(), Logs::capture());
    let limiter = slots(&server, 2, 0);
    let permit = limiter.acquire(1).await;
    let key = server.keys().remove(0);
    drop(permit);
    for damage in [
        "SET {} text",
        "HSET {} field value",
        "SET {} 99999999999999999999",
    ] {
        wait_until("all is given back", || server.keys().is_empty());
        server.tell(&damage.replace("{}", &key));
        assert!(limiter.acquire(2).await.is_ok(), "{damage}");
    }

    let store = connect(options(&server));
    let adaptive =
        ConcurrencyLimiter::from(ConcurrencyLimitLayer::adaptive(Adaptive::new()).shared(&store));
    assert!(adaptive.acquire(1).await.is_ok());
    assert_eq!(
        (store.stats().round_trips, logs.count("is not shared")),
        (0, 1)
    );
}

#[cfg(feature = "policy")]
#[tokio::test]
async fn a_policy_starts_and_stops_sharing_while_requests_run() {
    use tower_weir::policy::{Policy, PolicyLayer};

    let server = Server::start();
    let policy = |shared| {
        let store = format!("store = {{ redis = '{}', timeout = '20s' }}", server.url());
        Policy::from_toml(&format!(
            "{store}\nlimits.concurrency = {{ concurrency = 2, shared_concurrency = {shared} }}"
        ))
        .unwrap()
    };
    let (layer, other) = (
        PolicyLayer::new(policy(false)).unwrap(),
        slots(&server, 2, 0),
    );
    let send = async || {
        layer
            .layer(service_fn(ok))
            .oneshot(request("k", 1))
            .await
            .unwrap()
    };
    let (first, _elsewhere) = (send().await, other.acquire(1).await.unwrap());

    layer.handle().set_policy(policy(true)).unwrap();
    assert_eq!([first.status(), send().await.status()], [200, 429]);
    layer.handle().set_policy(policy(false)).unwrap();
    let second = send().await;
    assert_eq!([second.status(), send().await.status()], [200, 429]);
    drop(eventually(&other, 1).await);
}

#[tokio::test]
async fn watching_with_no_queue_counts_what_the_fleet_would_refuse() {
    let server = Server::start();
    let elsewhere = slots(&server, 2, 0);
    let _held = elsewhere.acquire(2).await.unwrap();
    let layer = ConcurrencyLimitLayer::new(2).shared(&connect(options(&server)));
    let handle = layer.handle();
    handle.set_watch(true);
    let watched = ConcurrencyLimiter::from(layer);
    for _ in 0..3 {
        assert_eq!(refusal(&watched).await, None);
        sleep(Duration::from_millis(50)).await;
    }
    assert_eq!(handle.stats().would_reject, 3);
}

#[tokio::test]
async fn shares_are_whole_requests_so_that_no_slot_lies_idle() {
    let server = Server::start();
    let (running, full) = (Arc::new(AtomicU64::new(0)), Arc::new(AtomicU64::new(0)));
    let limiters = [(); 2].map(|()| slots(&server, 12, 99));
    let work = async |limiter: &ConcurrencyLimiter| {
        for _ in 0..8 {
            let _permit = limiter.acquire(4).await.unwrap();
            running.fetch_add(1, SeqCst);
            sleep(Duration::from_millis(20)).await;
            full.fetch_add(u64::from(running.fetch_sub(1, SeqCst) == 3), SeqCst);
        }
    };
    join_all(limiters.iter().cycle().take(12).map(work)).await;
    // With shares of 6 and 6, three run at once only until both have asked.
    assert!(full.load(SeqCst) >= 16, "{full:?}");
}

#[tokio::test]
async fn one_slot_goes_round_the_instances() {
    let server = Server::start();
    let limiters = [(); 3].map(|()| slots(&server, 1, 100));
    let (order, turns) = (&std::sync::Mutex::new(Vec::new()), 450);
    let client = async |(at, limiter): (usize, &ConcurrencyLimiter)| {
        while order.lock().unwrap().len() < turns {
            let _slot = limiter.acquire(1).await.unwrap();
            order.lock().unwrap().push(at);
            sleep(Duration::from_millis(10)).await;
        }
    };
    join_all(limiters.iter().enumerate().cycle().take(9).map(client)).await;
    let order = order.lock().unwrap();
    for at in 0..3 {
        let share = order.iter().filter(|it| **it == at).count();
        let longest_wait = order.split(|it| *it == at).map(<[_]>::len).max().unwrap();
        println!("instance {at}: {share} turns, and at most {longest_wait} between two");
        assert!(share > turns / 4 && longest_wait < 80);
    }
}

#[tokio::test]
async fn a_key_has_the_slots_of_its_plan_on_all_instances_together() {
    let server = Server::start();
    let services = [(); 2].map(|()| {
        let limit = ConcurrencyLimitLayer::new(1).per(ApiKey::new());
        let limit = limit.slots_by(|head| head.query()?.parse().ok());
        limit
            .shared(&connect(options(&server)))
            .layer(service_fn(ok))
    });
    let mut unread = Vec::new();
    for service in services.iter().cycle().take(6) {
        unread.push(service.clone().oneshot(request("k", 3)).await.unwrap());
    }
    let statuses = Vec::from_iter(unread.iter().map(|it| it.status().as_u16()));
    assert_eq!(statuses, [200, 200, 200, 429, 429, 429]);
}

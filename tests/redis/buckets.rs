//! A shared bucket behaves as a local one does.

use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Quota, QuotaHeaders, RateLimitLayer, ThroughputLayer};

use crate::instance::{Instance, YEAR, ok, options, request, retry_after, upload, yearly};
use crate::server::{Server, wait_until};

#[tokio::test]
async fn two_instances_share_each_keys_allowance() {
    let server = Server::start();
    let [a, b] = [(); 2].map(|()| Instance::on(&server, yearly(5)));
    assert_eq!(a.admitted("alice", 3).await, 3);
    assert_eq!(b.admitted("alice", 9).await, 2);
    assert_eq!(a.status("alice", 1).await, 429);
    assert_eq!(b.admitted("bob", 9).await, 5);
}

#[tokio::test(start_paused = true)]
async fn an_instance_whose_clock_is_ahead_gets_no_extra_tokens() {
    let server = Server::start();
    let [behind, ahead] = [(); 2].map(|()| Instance::on(&server, Quota::per_hour(5)));
    assert_eq!(behind.admitted("k", 5).await, 5);
    for skew in [10, 86_400] {
        tokio::time::advance(Duration::from_secs(skew)).await;
        assert_eq!(ahead.status("k", 1).await, 429);
    }
}

#[tokio::test]
async fn five_a_year_is_exact() {
    let server = Server::start();
    let instance = Instance::on(&server, Quota::new(5, YEAR));
    let start = Instant::now();
    assert_eq!(instance.admitted("k", 9).await, 5);
    let wait = retry_after(&instance.send("k", 1).await);
    let slack = start.elapsed() + Duration::from_secs(1);
    assert!((YEAR / 5 - slack..=YEAR / 5).contains(&wait), "{wait:?}");
}

#[tokio::test]
async fn byte_counts_beyond_a_float_are_exact() {
    let server = Server::start();
    let store = options(&server).lease(false).build().unwrap();
    for burst in [(1 << 53) + 3, (1 << 62) + 1, u64::MAX - 1] {
        let limit = ThroughputLayer::new(yearly(burst)).name(burst.to_string());
        let limit = limit.shared(&store);
        assert_eq!(upload(&limit, burst - 2).await, 200);
        assert_eq!(upload(&limit, 3).await, 429);
        assert_eq!(upload(&limit, 2).await, 200);
        assert_eq!(upload(&limit, 1).await, 429);
    }
}

#[tokio::test]
async fn the_most_extreme_quotas_work() {
    let server = Server::start();
    for (key, period) in [("short", Duration::ZERO), ("long", Duration::MAX)] {
        let instance = Instance::on(&server, Quota::new(u64::MAX, period));
        assert_eq!(instance.status(key, u64::MAX).await, 200);
        instance
            .limit
            .handle()
            .set_quota(Quota::new(1, Duration::MAX));
        assert!(instance.admitted(key, 2).await <= 1);
        assert_eq!(instance.store.stats().failures, 0);
    }
}

#[tokio::test]
async fn what_the_quota_alone_decides_needs_no_round_trip() {
    let server = Server::start();
    let instance = Instance::on(&server, yearly(5));
    assert_eq!(instance.status("k", 0).await, 200);
    assert_eq!(instance.status("k", 6).await, 413);
    for closed in [Quota::per_second(0).burst(5), yearly(0)] {
        instance.limit.handle().set_quota(closed);
        assert_eq!(instance.status("k", 0).await, 429);
        assert_eq!(instance.status("k", 1).await, 429);
    }
    assert_eq!(instance.store.stats().round_trips, 0);
}

#[tokio::test]
async fn a_retry_at_the_promised_time_passes() {
    let server = Server::start();
    let instance = Instance::on(&server, Quota::per_second(3).burst(1));
    let refusal = loop {
        let response = instance.send("k", 1).await;
        if response.status() == 429 {
            break response;
        }
    };
    tokio::time::sleep(retry_after(&refusal)).await;
    assert_eq!(instance.status("k", 1).await, 200);
}

#[tokio::test]
async fn headers_show_the_shared_level() {
    let server = Server::start();
    let [a, b] = [(); 2].map(|()| Instance::on(&server, yearly(10)));
    let b = b.with(|limit| limit.quota_headers(QuotaHeaders::XRateLimit));
    assert_eq!(a.status("k", 4).await, 200);
    for (cost, status) in [(3, 200), (4, 429)] {
        let response = b.send("k", cost).await;
        assert_eq!(response.status(), status);
        assert_eq!(response.headers()["x-ratelimit-remaining"], "3");
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_books_ahead_for_the_whole_fleet() {
    let server = Server::start();
    let hour = Duration::from_secs(3_600);
    let queued = || Instance::on(&server, Quota::per_hour(1)).with(|l| l.queue(9, hour * 5 / 2));
    let (a, b) = (queued(), queued());
    for (instance, hours) in [(&a, 0), (&b, 1), (&a, 2)] {
        let start = tokio::time::Instant::now();
        assert_eq!(instance.status("k", 1).await, 200);
        assert_eq!((start.elapsed().as_secs() + 1_800) / 3_600, hours);
    }
    assert_eq!(b.status("k", 1).await, 429);
}

#[tokio::test]
async fn a_request_refused_further_in_costs_nothing() {
    let server = Server::start();
    let [a, b] = [(); 2].map(|()| Instance::on(&server, yearly(3)));
    let closed = RateLimitLayer::new(yearly(0)).name("inner");
    for _ in 0..10 {
        let service = a.limit.layer(closed.layer(service_fn(ok)));
        let response = service.oneshot(request("k", 3)).await.unwrap();
        let rejection = response.extensions().get::<tower_weir::Rejection>();
        assert_eq!(rejection.unwrap().limit(), "inner");
    }
    b.until_admitted("k", 3).await;
    assert_eq!(b.status("k", 1).await, 429);
}

#[tokio::test]
async fn a_refund_does_not_lift_a_bucket_above_its_burst() {
    let server = Server::start();
    let instance = Instance::on(&server, yearly(3));
    let refunding = instance.clone().with(|limit| limit.charge_if(|_| false));
    let refill_meanwhile = service_fn(|request| {
        server.tell("FLUSHALL");
        ok(request)
    });
    let service = refunding.limit.layer(refill_meanwhile);
    assert_eq!(
        service.oneshot(request("k", 3)).await.unwrap().status(),
        200
    );
    assert_eq!(instance.admitted("k", 9).await, 3);
}

#[tokio::test]
async fn a_request_dropped_during_its_call_gives_its_tokens_back() {
    let server = Server::start();
    let instance = Instance::on(&server, yearly(3));
    instance.wait_until_available();
    server.pause();
    assert!(instance.send("k", 3).now_or_never().is_none());
    wait_until("it is sent", || instance.store.stats().round_trips == 1);
    server.resume();
    instance.until_admitted("k", 3).await;
    assert_eq!(instance.status("k", 1).await, 429);
}

#[tokio::test]
async fn a_change_of_quota_leaves_what_a_local_bucket_leaves() {
    let server = Server::start();
    let changes = [
        (10, 10, 90),
        (10, 4, 90),
        (90, 4, 10),
        (90, 50, 10),
        (3, 1, 10),
    ];
    for (case, (before, used, after)) in changes.into_iter().enumerate() {
        let key = case.to_string();
        let shared = Instance::on(&server, yearly(before));
        let local = shared.clone().with(|_| RateLimitLayer::new(yearly(before)));
        let mut left = Vec::new();
        for instance in [shared, local] {
            assert_eq!(instance.admitted(&key, used).await, used);
            let slower = Quota::new(1, YEAR * 2).burst(after);
            instance.limit.handle().set_quota(slower);
            left.push(instance.admitted(&key, 99).await);
        }
        assert_eq!(left[0], left[1], "{used} of {before}, then {after}");
    }
}

#[tokio::test]
async fn instances_that_disagree_on_the_quota_mint_nothing() {
    let server = Server::start();
    let large = Instance::on(&server, yearly(1_000));
    let quick = Instance::on(&server, Quota::per_second(50).burst(1));
    let start = Instant::now();
    assert_eq!(large.status("k", 1_000).await, 200);
    let mut admitted = 0;
    for _ in 0..3 {
        admitted += quick.admitted("k", 1).await;
        tokio::time::sleep(Duration::from_millis(50)).await;
        admitted += Instance::on(&server, yearly(1_000))
            .admitted("k", 1_000)
            .await;
    }
    assert!(admitted as f64 <= 50.0 * start.elapsed().as_secs_f64());
}

//! Waiting for the tokens of a shared bucket, and leaving.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use axum::body::Body;
use futures_util::future::join_all;
use http::Request;
use http_body_util::BodyExt;
use tokio::task::JoinHandle;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::key::ApiKey;
use tower_weir::{Quota, ThroughputLayer, service::RequestBody};

use crate::instance::{Instance, YEAR, ok, options, retry_after, yearly};
use crate::server::{Server, wait_until};

/// The whole tokens that the one stored bucket lacks, of a quota with a period of a year.
fn owed(server: &Server) -> u128 {
    let value: String = server.ask(&format!("GET {}", server.keys()[0]));
    let debt: u128 = value.split(' ').nth(1).unwrap().parse().unwrap();
    debt.div_ceil(YEAR.as_nanos())
}

async fn until(mut done: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(10);
    while !done() {
        assert!(Instant::now() < deadline, "gave up waiting");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// Whatever the machine's speed, the bucket owes only for those who got a place.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_flood_on_a_full_queue_books_nothing() {
    let server = Server::start();
    let instance = Instance::on(&server, yearly(1)).with(|limit| limit.queue(10, YEAR * 500));
    assert_eq!(instance.status("k", 1).await, 200);
    let flood = (0..64).map(|_| {
        let instance = instance.clone();
        tokio::spawn(async move { instance.admitted("k", 50).await })
    });
    let flood: Vec<_> = flood.collect();
    until(|| flood.iter().filter(|task| task.is_finished()).count() == 54).await;
    until(|| instance.limit.handle().stats().queued == 10).await;
    assert_eq!(owed(&server), 11);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_flooded_queue_keeps_admitting_at_its_rate() {
    const SPAN: Duration = Duration::from_secs(5);
    let server = Server::start();
    let quota = Quota::per_second(100).burst(1);
    let plain = Instance::on(&server, quota).with(|limit| limit.queue(10, SPAN));
    let fair = Instance::on(&server, quota);
    let fair = fair.with(|limit| limit.name("fair").queue(10, SPAN).fair_by(ApiKey::new()));
    let flood = async |instance: Instance| {
        instance.wait_until_available();
        let start = Instant::now();
        let clients = (0..64).map(|_| {
            let instance = instance.clone();
            tokio::spawn(async move {
                let mut admitted = 0;
                while start.elapsed() < SPAN {
                    admitted += instance.admitted("k", 1).await;
                    tokio::time::sleep(Duration::from_millis(5)).await;
                }
                admitted
            })
        });
        let admitted: u64 = join_all(clients).await.into_iter().flatten().sum();
        let allowed = 1 + start.elapsed().as_millis() as u64 / 10;
        // Refusals that burn tokens leave about 14. Half leaves room for a machine that stalls.
        assert!((250..=allowed).contains(&admitted), "{admitted}");
    };
    tokio::join!(flood(plain), flood(fair));
}

#[tokio::test]
async fn waiters_that_leave_together_give_all_back() {
    let server = Server::start();
    let instance = Instance::on(&server, yearly(1)).with(|limit| limit.queue(10, YEAR * 500));
    assert_eq!(instance.status("k", 1).await, 200);
    let mut waiters = Vec::new();
    for queued in 1..=5 {
        let waiter = instance.clone();
        waiters.push(tokio::spawn(async move { waiter.status("k", 1).await }));
        until(|| instance.limit.handle().stats().queued == queued).await;
    }
    // The first to leave has others behind it, which keep their turns.
    server.pause();
    let trips = instance.store.stats().round_trips;
    for waiter in waiters {
        waiter.abort();
        waiter.await.unwrap_err();
        wait_until("one is sent", || instance.store.stats().round_trips > trips);
    }
    server.resume();
    until(|| owed(&server) == 2).await;
    let wait = retry_after(&Instance::on(&server, yearly(1)).send("k", 1).await);
    assert!(wait > YEAR && wait <= 2 * YEAR, "{wait:?}");
}

fn stream(limit: &ThroughputLayer, bytes: usize) -> JoinHandle<()> {
    let read = service_fn(async |request: Request<RequestBody<Body>>| {
        request.into_body().collect().await.unwrap();
        ok(Request::new(())).await
    });
    let chunks = futures_util::stream::iter([Ok::<_, Infallible>(vec![0; bytes])]);
    let response = limit
        .layer(read)
        .oneshot(Request::new(Body::from_stream(chunks)));
    tokio::spawn(async { assert_eq!(response.await.unwrap().status(), 200) })
}

#[tokio::test]
async fn a_paced_upload_that_leaves_is_refunded_though_others_wait_behind_it() {
    let server = Server::start();
    let store = options(&server).build().unwrap();
    let limit = ThroughputLayer::new(yearly(10)).shared(&store);
    stream(&limit, 10).await.unwrap();
    let mut uploads = Vec::new();
    for queued in 1..=3 {
        uploads.push(stream(&limit, 5));
        until(|| limit.handle().stats().queued == queued).await;
    }
    assert_eq!(owed(&server), 25);
    for (upload, left) in uploads.into_iter().zip([20, 15, 10]) {
        upload.abort();
        until(|| owed(&server) == left).await;
    }
}

//! Bans, pending tokens and downloads that a fleet shares.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use axum::body::{Body, to_bytes};
use futures_util::future::join_all;
use http::Response;
use tokio::sync::watch;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::key::ApiKey;
use tower_weir::{DownloadLayer, OnFailure, Quota};

use crate::instance::{Instance, YEAR, options, request, retry_after, yearly};
use crate::plans::daily;
use crate::server::{Server, wait_until};

const HOUR: Duration = Duration::from_secs(3_600);

fn has_note(server: &Server, note: &str) -> bool {
    let mut keys = server.ask::<Vec<String>>("KEYS *}").into_iter();
    keys.any(|key| {
        server
            .ask::<Option<String>>(&format!("GET {key}"))
            .is_some_and(|it| it.contains(note))
    })
}

/// Uses what the key has, and gives the wait of its first refusal.
async fn go_over(instance: &Instance) -> Duration {
    loop {
        let response = instance.send("k", 1).await;
        if response.status() != 200 {
            return retry_after(&response);
        }
    }
}

#[tokio::test]
async fn a_ban_holds_on_every_instance_after_the_bucket_has_refilled_until_a_reset() {
    let server = Server::start();
    let [a, b] =
        [(); 2].map(|()| Instance::on(&server, Quota::per_second(5)).with(|it| it.ban_for(HOUR)));
    assert_eq!(go_over(&a).await, HOUR);
    wait_until("only the ban is left", || {
        server.keys().len() == 1 && has_note(&server, "ban:")
    });
    assert!(retry_after(&b.send("k", 1).await).abs_diff(HOUR) < Duration::from_secs(60));
    assert_eq!(
        [b.status("k", 0).await, b.status("other", 1).await],
        [429, 200]
    );
    assert!(
        b.limit
            .handle()
            .balance(&["k"])
            .await
            .unwrap()
            .banned_for
            .is_some()
    );

    b.limit.handle().reset(&["k"]).await.unwrap();
    assert_eq!(b.status("k", 1).await, 200);
    a.until_admitted("k", 1).await;
}

#[tokio::test]
async fn the_fleet_counts_bans_in_a_row_together() {
    let (server, first) = (Server::start(), Duration::from_millis(700));
    for (number, times) in [(1, 1), (2, 2), (3, 4)] {
        let instance = Instance::on(&server, Quota::per_second(5));
        let instance = instance.with(|limit| limit.ban_for(first).ban_max(HOUR));
        assert_eq!(go_over(&instance).await, first * times);
        wait_until("it is stored", || {
            has_note(&server, &format!("bans:{number}:"))
        });
        tokio::time::sleep(first * times + Duration::from_millis(50)).await;
    }
}

#[tokio::test]
async fn a_ban_outlasts_an_outage_and_one_from_an_outage_reaches_redis() {
    for quota in [yearly(2), daily(2)] {
        let mut server = Server::start();
        let instance = Instance::new(options(&server).on_failure(OnFailure::Local), quota);
        let instance = instance.with(|limit| limit.ban_for(9 * YEAR));
        assert_eq!(go_over(&instance).await, 9 * YEAR);
        server.kill();
        wait_until("the loss is seen", || !instance.store.stats().available);
        assert!(retry_after(&instance.send("k", 1).await) > 8 * YEAR);
        assert_eq!(instance.admitted("other", 3).await, 2);
        server.run();
        wait_until("the new ban is stored", || has_note(&server, "ban:"));
    }
}

#[tokio::test]
async fn logins_under_way_on_one_instance_ban_no_one_on_another() {
    for (status, is_banned) in [(200, false), (401, true)] {
        let server = Server::start();
        let [a, b] = [(); 2].map(|()| {
            let instance = Instance::on(&server, Quota::per_hour(10));
            instance.with(|limit| limit.charge_if(|status| status == 401).ban_for(HOUR))
        });
        let (open, gate) = watch::channel(false);
        let login = a.limit.layer(service_fn(move |_| {
            let mut gate = gate.clone();
            async move {
                gate.wait_for(|is_open| *is_open).await.unwrap();
                Response::builder().status(status).body(Body::empty())
            }
        }));
        let logins = tokio::spawn(join_all(
            (0..10).map(|_| login.clone().oneshot(request("k", 1))),
        ));
        while !has_note(&server, "pending:10:") {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        for instance in [&a, &b] {
            assert_eq!(
                retry_after(&instance.send("k", 1).await),
                Duration::from_secs(1)
            );
        }
        open.send(true).unwrap();
        drop(logins.await);
        wait_until("they are settled", || !has_note(&server, "pending"));
        match is_banned {
            true => assert_eq!(retry_after(&a.send("k", 1).await), HOUR),
            false => assert_eq!(a.status("k", 1).await, 200),
        }
    }
}

async fn download(limit: &DownloadLayer, bytes: usize) -> (u16, usize) {
    let serve =
        service_fn(async |_| Ok::<_, Infallible>(Response::new(Body::from(vec![0; bytes]))));
    let response = limit.layer(serve).oneshot(request("k", 1)).await.unwrap();
    let status = response.status().as_u16();
    let body = to_bytes(Body::new(response.into_body()), usize::MAX).await;
    (status, body.unwrap().len())
}

fn downloads(server: &Server, quota: Quota) -> [DownloadLayer; 2] {
    let store = || options(server).build().unwrap();
    [(); 2].map(|()| {
        DownloadLayer::new(quota)
            .per(ApiKey::new())
            .shared(&store())
    })
}

#[tokio::test]
async fn downloads_on_two_instances_share_one_pace_and_outlive_redis() {
    let mut server = Server::start();
    let ([a, b], start) = (
        downloads(&server, Quota::per_second(200_000)),
        Instant::now(),
    );
    let both = tokio::join!(download(&a, 300_000), download(&b, 300_000));
    assert_eq!(both, ((200, 300_000), (200, 300_000)));
    assert!(start.elapsed() > Duration::from_millis(1_900));
    server.kill();
    assert_eq!(download(&a, 300_000).await, (200, 300_000));
}

#[tokio::test]
async fn a_month_s_downloads_are_counted_to_the_byte() {
    let server = Server::start();
    let [a, b] = downloads(&server, daily(1_000));
    for (limit, bytes, used) in [(&a, 0, 0), (&b, 999, 999), (&a, 500, 1_499)] {
        assert_eq!(download(limit, bytes).await, (200, bytes));
        let start = Instant::now();
        while b.handle().usage(&["k"]).await.unwrap().current != used {
            assert!(start.elapsed() < Duration::from_secs(30));
        }
    }
    assert_eq!(download(&b, 1).await.0, 429);
}

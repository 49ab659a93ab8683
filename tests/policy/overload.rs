//! The keys and options of a policy that decide who waits, and for how long a slot is held.

use std::cell::Cell;
use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use futures_util::{StreamExt, future::join_all, stream};
use http::{Request, Response, response::Builder};
use tokio::sync::Semaphore;
use tokio::time::sleep;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::policy::{Policy, RequestInfo};
use tower_weir::service::RequestBody;
use tower_weir::{Criticality, Slot};

use crate::harness::*;

const ONE_SLOT: &str = "[limits.slots]\nconcurrency = 1\nmax_wait = '5s'\n";

#[tokio::test(start_paused = true)]
async fn limits_and_the_application_set_the_criticality() {
    let toml = format!(
        "{ONE_SLOT}[limits.exports]\nmatch = {{ path = '/export' }}\ncriticality = 'sheddable'"
    );
    let app = App::of(layer(&toml).describe(|head| match head.path() {
        "/checkout" => RequestInfo::new().criticality(Criticality::Critical),
        _ => RequestInfo::new(),
    }));
    app.expect_together(&[
        ("GET / work=10", OK, 10),
        ("GET /export work=10", OK, 40),
        ("GET / work=10", OK, 30),
        ("GET /checkout work=10", OK, 20),
    ])
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_queue_can_serve_the_newest_first() {
    for (key, times) in [
        ("", [4_000, 4_010, 1_020]),
        ("newest_first = true", [4_000, 4_020, 1_010]),
    ] {
        let app = App::new(&format!("{ONE_SLOT}{key}"));
        app.send("GET / work=10").await;
        let mut started = vec![app.start("GET / work=4000"), app.start("GET / work=10")];
        sleep(ms(3_000)).await;
        started.push(app.start("GET / work=10"));
        for (reply, millis) in started.into_iter().zip(times) {
            assert_eq!(reply.await.unwrap().millis, millis, "{key}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_token_queue_is_shared_between_keys() {
    let app = App::new("[limits.all]\nrate = '10/s'\nburst = 1\nmax_wait = '5s'\nfair_by = 'ip'");
    let _flood = [(); 30].map(|()| app.start("GET /"));
    let calm = app.send("GET / ip=192.0.2.2").await;
    assert!(
        calm.verdict == OK && calm.millis <= 300,
        "{} after {}",
        calm.verdict,
        calm.millis
    );
}

#[tokio::test(start_paused = true)]
async fn a_slot_can_be_released_at_the_head() {
    for (key, verdict) in [("", "slots queue_timeout"), ("release_at_head = true", OK)] {
        let app = App::new(&format!("{ONE_SLOT}{key}"));
        let _unread = app.hold("POST / bytes=9").await;
        app.expect(&[("GET /", verdict)]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_small_body_is_awaited_and_a_large_one_loses_its_slot_when_told_to() {
    for (length, reclaims, verdict) in [
        (20, false, OK),
        (1 << 20, false, "slots queue_timeout"),
        (1 << 20, true, OK),
    ] {
        let app = App::of(layer(ONE_SLOT).reclaim_stalled(reclaims));
        let _upload = app.start((&*format!("POST / content-length={length}"), stalled("x")));
        sleep(ms(1)).await;
        app.expect(&[("GET /", verdict)]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_slot_keeps_the_slots_of_every_limit() {
    let toml = format!("{ONE_SLOT}[limits.each]\nconcurrency = 1\nper = 'ip'");
    let app = App::of(layer(&toml).give_slot(true));
    let hand_out = service_fn(async |request: Request<RequestBody<Body>>| {
        let mut response = Response::new(Body::empty());
        *response.extensions_mut() = request.into_parts().0.extensions;
        Ok::<_, Infallible>(response)
    });
    let response = app
        .layer
        .layer(hand_out)
        .oneshot("GET /".into_request())
        .await;
    let slot: Slot = response.unwrap().extensions_mut().remove().unwrap();
    let in_flight = || ["slots", "each"].map(|limit| app.stats(limit).in_flight);
    assert_eq!(in_flight(), [1, 1]);
    drop(slot);
    assert_eq!(in_flight(), [0, 0]);
}

/// The highest limit while 64 clients press on a backend that takes 20 ms for up to 8 at once.
async fn highest_limit(key: &str, beyond_8: fn(Builder) -> Builder) -> u64 {
    let toml = format!("[limits.slots]\nconcurrency = 'adaptive'\nmax_wait = '5s'\n{key}");
    let (app, workers) = (App::new(&toml), Arc::new(Semaphore::new(8)));
    let backend = service_fn(move |_: Request<RequestBody<Body>>| {
        let worker = workers.clone().try_acquire_owned();
        async move {
            sleep(ms(if worker.is_ok() { 20 } else { 1 })).await;
            let response = Response::builder();
            let response = if worker.is_ok() {
                response
            } else {
                beyond_8(response)
            };
            response.body(Body::empty())
        }
    });
    let (service, highest) = (app.layer.layer(backend), Cell::new(0));
    let client = async |_| {
        for round in 0..40 {
            drop(service.clone().oneshot("GET /".into_request()).await);
            if round == 20 {
                highest.set(highest.get().max(app.stats("slots").concurrency.unwrap()));
            }
        }
    };
    join_all((0..64).map(client)).await;
    highest.get()
}

#[tokio::test(start_paused = true)]
async fn an_adaptive_limit_can_heed_a_backend_that_sheds_in_http_or_grpc() {
    let answers: [fn(Builder) -> Builder; 2] =
        [|it| it.status(503), |it| it.header("grpc-status", 14)];
    for answer in answers {
        let heeding = highest_limit("heed_overload = true", answer).await;
        let deaf = highest_limit("", answer).await;
        assert!(heeding <= 12 && deaf > heeding, "{heeding} and {deaf}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_adaptive_limit_leaves_upload_time_out() {
    let app = App::new("[limits.slots]\nconcurrency = 'adaptive'\nmax_wait = '60s'");
    // Uploads take ever longer, as work does on a backend that is falling behind.
    let client = async |_| {
        for round in 0..30 {
            let late = stream::once(sleep(ms(1 + 20 * round))).map(|()| Ok::<_, Infallible>("x"));
            app.send(("POST / work=10", Body::from_stream(late))).await;
        }
    };
    join_all((0..64).map(client)).await;
    assert!(
        app.stats("slots").concurrency >= Some(64),
        "{:?}",
        app.stats("slots")
    );
}

#[tokio::test(start_paused = true)]
async fn fair_by_can_have_two_levels() {
    for fair_by in [
        "'ip then api_key'",
        "['ip', 'then', 'api_key']",
        "'host, IP  Then api-key'",
    ] {
        let app = App::new(&format!("{ONE_SLOT}fair_by = {fair_by}"));
        let invented = (0..40).map(|key| app.start(&*format!("GET / work=10 x-api-key={key}")));
        let _flood: Vec<_> = invented.collect();
        assert!(
            app.send("GET / work=10 ip=192.0.2.2").await.millis <= 30,
            "{fair_by}"
        );

        let policy = app.handle.policy();
        let written = serde_json::to_string(&*policy).unwrap();
        assert!(written.contains("ip then api_key\""), "{fair_by}");
        assert_eq!(Policy::from_json(&written).unwrap(), *policy);
    }
}

#[test]
fn a_mistake_in_two_levels_is_named() {
    for (line, expected) in [
        ("fair_by = 'ip then'", "a key on each side"),
        ("fair_by = 'ip then api_key then host'", "`then` only once"),
        ("fair_by = 'ip then apikeys'", "expected ip, api_key"),
        ("per = 'ip then api_key'", "only `fair_by` has two levels"),
    ] {
        let error = Policy::from_toml(&format!("{ONE_SLOT}{line}")).unwrap_err();
        assert!(error.to_string().contains(expected), "{line}: {error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_large_batch_leaves_the_last_slot() {
    let app = App::elastic(
        "[limits.writes]\nconcurrency = 2\nmax_operations = 999\nmax_wait = '5s'\nfair_by = 'ip'",
    );
    let bulk = |items: usize, work| {
        let body = "{\"delete\":{\"_index\":\"a\",\"_id\":\"1\"}}\n".repeat(items);
        app.start(
            Request::post("/_bulk")
                .header("work", work)
                .body(Body::from(body))
                .unwrap(),
        )
    };
    let replies = join_all([bulk(100, 1_000), bulk(100, 1_000), bulk(2, 10)]).await;
    let times: Vec<_> = replies
        .into_iter()
        .map(|reply| reply.unwrap().millis)
        .collect();
    assert_eq!(times, [1_000, 2_000, 10]);
}

#[tokio::test(start_paused = true)]
async fn a_backlog_on_two_levels_takes_no_invented_key_for_a_light_one() {
    let toml = "[backlog]\nfair_by = 'ip then api_key'\nsignals.jobs = { delay_above = 0, refuse_above = 100 }";
    let app = App::of(layer(toml).supply_signal("jobs", || 10));
    let invented = |key: usize| app.start(&*format!("PUT /documents x-api-key={key}"));
    let flood = join_all((0..400).map(invented)).await;
    assert!(flood.into_iter().all(|reply| reply.unwrap().millis > 0));
    assert_eq!(app.send("PUT /documents ip=192.0.2.2").await.millis, 0);
}

//! The cap on bodies that a throughput limit paces.

use std::convert::Infallible;

use axum::body::Body;
use futures_util::FutureExt;
use http::{Request, Response};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::key::ApiKey;
use tower_weir::{Quota, Rejection, ThroughputLayer, service::RequestBody};

/// The body as the handler got it, or the code of the refusal.
fn open(
    limit: &ThroughputLayer,
    key: usize,
    body: Body,
) -> Result<RequestBody<Body>, &'static str> {
    let (sender, bodies) = std::sync::mpsc::channel();
    let keep = service_fn(move |request: Request<RequestBody<Body>>| {
        sender.send(request.into_body()).unwrap();
        async { Ok::<_, Infallible>(Response::new(Body::empty())) }
    });
    let request = Request::post("/").header("x-api-key", key).body(body);
    let response = limit.layer(keep).oneshot(request.unwrap()).now_or_never();
    match response.unwrap().unwrap().extensions().get::<Rejection>() {
        Some(rejection) => Err(rejection.reason().code()),
        None => Ok(bodies.recv().unwrap()),
    }
}

fn endless() -> Body {
    Body::from_stream(futures_util::stream::pending::<Result<Vec<u8>, Infallible>>())
}

use crate::support::{app, chunked, post, race, secs};

#[tokio::test(start_paused = true)]
async fn paced_bodies_are_capped_for_each_key_and_in_all() {
    let limit = ThroughputLayer::new(Quota::per_second(1_000)).per(ApiKey::new());
    let mut streams = Vec::new();
    for key in 0..10 {
        streams.extend((0..10_000).map(|_| open(&limit, key, endless()).unwrap()));
        assert_eq!(open(&limit, key, endless()).unwrap_err(), "queue_full");
    }
    assert_eq!(open(&limit, 10, endless()).unwrap_err(), "queue_full");
    assert!(open(&limit, 0, Body::from("a known length")).is_ok());

    streams.pop();
    assert!(open(&limit, 10, endless()).is_ok());
    limit.handle().set_watch(true);
    assert!(open(&limit, 0, endless()).is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_paced_body_is_not_pushed_out_of_a_fair_queue() {
    let layer = ThroughputLayer::new(Quota::per_second(100)).queue(2, secs(10));
    let streams = (0..5).map(|_| chunked(3, 100).key("a"));
    let calls = streams.chain([post(100).key("b")]);
    let replies = race(&app(layer.fair_by(tower_weir::key::ApiKey::new())), calls).await;
    assert!(replies.iter().all(|reply| reply.0 == "ok"), "{replies:?}");
}

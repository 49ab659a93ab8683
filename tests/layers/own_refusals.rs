//! Refusals that the application shapes, or makes itself.

use std::convert::Infallible;

use axum::body::Body;
use axum::response::{Html, IntoResponse, Redirect};
use axum::{Json, Router};
use futures_util::{StreamExt, stream};
use http::{Response, StatusCode};
use serde_json::json;
use tower_weir::{BodyLimitLayer, Format, Limits, Reason, Rejection};

use crate::support::{app, chunked, get, hourly, logged, ms, secs};

#[tokio::test(start_paused = true)]
async fn any_axum_response_is_a_refusal_and_gets_its_status_unless_it_has_one() {
    let json = hourly(0).respond_with(|it: &Rejection| Json(json!({"why": it.reason().code()})));
    let reply = get().send(&app(json)).await;
    assert_eq!(
        (reply.status, reply.json()),
        (429, json!({"why": "rate_limited"}))
    );
    assert_eq!(reply.header("retry-after"), Some("3600"));

    let away = Limits::new()
        .with(hourly(0))
        .respond_with(|_| Redirect::to("/busy"));
    let reply = get().send(&app(away.for_axum())).await;
    assert_eq!(
        (reply.status, reply.header("location")),
        (303, Some("/busy"))
    );

    let cap = BodyLimitLayer::new(9).respond_with(|_| Html("<p>less</p>"));
    let reply = chunked(3, 5).send(&app(cap)).await;
    assert_eq!((reply.status, &reply.body[..]), (413, &b"<p>less</p>"[..]));
}

#[tokio::test(start_paused = true)]
async fn a_body_that_is_late_or_long_arrives_whole() {
    let late = hourly(0).respond_with(|_| {
        let word = async |millis| {
            if millis > 0 {
                tokio::time::sleep(ms(millis)).await;
            }
            Ok::<_, Infallible>(format!("{millis} "))
        };
        Body::from_stream(stream::iter([0, 20, 30]).then(word))
    });
    let reply = get().send(&app(late)).await;
    assert_eq!((&reply.body[..], reply.took), (&b"0 20 30 "[..], ms(50)));

    let long = hourly(0).respond_with(|_| "x".repeat(200_000));
    assert_eq!(get().send(&app(long.for_axum())).await.body.len(), 200_000);
}

#[tokio::test]
async fn a_mapper_that_forgets_the_status_is_warned_of_once() {
    let forgetful = |_: &Rejection| Response::new("busy");
    let meant = app(hourly(0).status(StatusCode::OK).mapper(forgetful));
    assert_eq!(get().send(&meant).await.status, 200);
    assert_eq!(logged("status 200").len(), 0);

    let app = app(hourly(0).mapper(forgetful));
    get().send(&app).await;
    get().send(&app).await;
    assert_eq!(logged("status 200").len(), 1);
}

fn merging() -> Rejection {
    Rejection::new(Reason::Backlog, "merges", "merging").with_retry_after(secs(7))
}

#[tokio::test]
async fn a_handler_s_refusal_gets_the_nearest_format_and_costs_nothing() {
    let handler = async || ([("x-shard", "3")], merging());
    let inner = Limits::new()
        .with(hourly(1))
        .with(hourly(1).mapper(Format::Elasticsearch));
    let app = Router::new()
        .fallback(handler)
        .layer(hourly(1))
        .layer(inner)
        .layer(hourly(1).mapper(Format::Algolia));
    for _ in 0..3 {
        let reply = get().send(&app).await;
        assert_eq!((reply.status, reply.outcome()), (429, "backlog"));
        assert_eq!(reply.json()["error"]["root_cause"][0]["reason"], "merging");
        let length = reply.body.len().to_string();
        let headers = ["x-shard", "retry-after", "content-length"].map(|name| reply.header(name));
        assert_eq!(headers, [Some("3"), Some("7"), Some(&*length)]);
    }
}

#[tokio::test]
async fn what_the_handler_has_chosen_itself_stays() {
    let shaped = |router: Router| router.layer(hourly(1).mapper(Format::Algolia));
    let status = shaped(Router::new().fallback(async || (StatusCode::CONFLICT, merging())));
    let reply = get().send(&status).await;
    assert_eq!(
        (reply.status, &reply.json()["message"]),
        (409, &json!("merging"))
    );

    let by_hand = async || (axum::Extension(merging()), "my own words").into_response();
    let reply = get().send(&shaped(Router::new().fallback(by_hand))).await;
    assert_eq!(reply.body, "my own words");

    let plain = Response::<Body>::from(Rejection::new(Reason::MissingKey, "auth", "who?"));
    assert_eq!(plain.status(), 401);
    assert!(!plain.headers().contains_key("retry-after"));
}

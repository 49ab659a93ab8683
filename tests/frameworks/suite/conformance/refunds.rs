//! A request that is refused further in costs nothing further out.

use tower_weir::key::ClientIp;
use tower_weir::{BodyLimitLayer, ConcurrencyLimitLayer, Quota, ThroughputLayer};

use crate::harness::{Call, Target, allowance, get, post};

on_every_target!(
    one_address_cannot_drain_the_total,
    a_refusal_by_any_inner_layer_is_refunded,
    a_rejection_from_a_handler_is_refunded,
    a_refusal_that_middleware_raises_as_an_error_is_refunded,
);

const LIMITED: &str = "429 rate_limited";

async fn one_address_cannot_drain_the_total(on: Target) {
    for total_first in [true, false] {
        let (total, each) = (allowance(3), allowance(2).per(ClientIp::new()));
        let (outer, inner) = if total_first {
            (total, each)
        } else {
            (each, total)
        };
        let rows = [
            (2, "200"),
            (2, "200"),
            (2, LIMITED),
            (2, LIMITED),
            (3, "200"),
            (4, LIMITED),
        ];
        let rows = rows.map(|(host, verdict)| (get("/").by(host), verdict));
        on.serve(&[&outer, &inner]).expect(rows).await;
    }
}

/// After all of `refused`, the outer layers still have their one request and their 100 bytes.
async fn assert_free(on: Target, refused: impl IntoIterator<Item = (Call, &str)>) {
    let bytes = ThroughputLayer::new(Quota::per_day(1).burst(100));
    let bytes = bytes.exempt_if(|head| head.content_length().is_none());
    let no_slots = ConcurrencyLimitLayer::new(0).exempt_if(|head| head.path() != "/busy");
    let cap = BodyLimitLayer::new(50).exempt_if(|head| head.path() == "/last");
    let server = on.serve(&[&allowance(1), &bytes, &no_slots, &cap]);
    server.expect(refused).await;
    server
        .expect([(post("/last", 100), "200"), (get("/"), LIMITED)])
        .await;
}

async fn a_refusal_by_any_inner_layer_is_refunded(on: Target) {
    let refused = [
        (post("/busy", 10), "429 queue_full"),
        (post("/echo", 51), "413 body_too_large"),
        (post("/echo", 51).chunked(), "413 body_too_large"),
        (post("/handler-error", 51).chunked(), "413 body_too_large"),
    ];
    assert_free(on, refused).await;
}

async fn a_rejection_from_a_handler_is_refunded(on: Target) {
    assert_free(on, [(post("/handler-rejection", 10), LIMITED)]).await;
}

async fn a_refusal_that_middleware_raises_as_an_error_is_refunded(on: Target) {
    let refused = [
        (
            post("/middleware-error", 51).chunked(),
            "413 body_too_large",
        ),
        (post("/middleware-rejection", 10), LIMITED),
    ];
    assert_free(on, refused).await;
}

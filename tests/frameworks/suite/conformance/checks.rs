use std::sync::Arc;

use tokio::sync::Semaphore;
use tower_weir::{CheckLayer, Limits, Reason, Verdict};

use crate::harness::{Reply, SHORT, Target, allowance, get, post};

on_every_target!(
    a_guard_lasts_as_long_as_the_response,
    a_check_that_refuses_panics_or_hangs_costs_no_token,
    the_handler_learns_which_limits_would_have_refused,
);

async fn a_guard_lasts_as_long_as_the_response(on: Target) {
    let pool = Arc::new(Semaphore::new(1));
    let check = CheckLayer::new(move |_| match pool.clone().try_acquire_owned() {
        Ok(permit) => Verdict::admit_with(permit),
        Err(_) => Verdict::refuse(Reason::Unavailable, "the pool is empty"),
    });
    let server = on.serve(&[&check]);
    let stream = server.open(get("/stream")).await;
    server.expect([(get("/"), "503 unavailable")]).await;
    server.end_stream();
    assert_eq!(Reply::read(stream).await.body, "first last");
    server.expect([(get("/"), "200")]).await;
}

async fn a_check_that_refuses_panics_or_hangs_costs_no_token(on: Target) {
    let check = CheckLayer::new(|head| {
        let path = head.path().to_owned();
        Verdict::later(async move {
            tokio::task::yield_now().await;
            match path.as_str() {
                "/unpaid" => Verdict::refuse(Reason::Forbidden, "the bill is open"),
                "/panic" => panic!("a fault in the check"),
                "/hang" => std::future::pending().await,
                _ => Verdict::admit(),
            }
        })
    });
    let limits = Limits::new().with(allowance(1)).with(check.queue(9, SHORT));
    let rows = [
        (post("/unpaid", 9), "403 forbidden"),
        (get("/panic"), "503 check_failed"),
        (get("/hang"), "429 queue_timeout"),
        (post("/echo", 9).chunked(), "200"),
        (get("/"), "429 rate_limited"),
    ];
    on.serve(&[&limits]).expect(rows).await;
}

async fn the_handler_learns_which_limits_would_have_refused(on: Target) {
    let [outer, inner] = ["a", "b"].map(|name| allowance(1).name(name).watch(true));
    let server = on.serve(&[&outer, &inner]);
    assert_eq!(server.send(get("/report")).await.body, "");
    assert_eq!(server.send(get("/report")).await.body, "ab");
}

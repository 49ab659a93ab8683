//! `/stats`, and single layers in it.

use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tower_weir::listener::ConnectionLimit;
use tower_weir::policy::{Policy, PolicyLayer};
use tower_weir::{MemoryLayer, MemoryReading, Quota, RateLimitLayer};

use crate::support::*;

#[tokio::test]
async fn each_limit_has_its_figures() {
    let server = Server::with_policy("limits.plan = { per = 'ip', rate = '2/day' }");
    for _ in 0..3 {
        server.visit("/").await;
    }
    let stats = server.get("/stats").await;
    let expected = json!({"plan": {
        "admitted": 2, "rejected": 1, "rejected_for": {"rate_limited": 1}, "would_reject": 0,
        "delayed": 0, "wait_time": 0.0, "bytes": 0, "in_flight": 0, "queued": 0, "keys": 1,
        "watch": false,
    }});
    assert_eq!(stats["limits"], expected);
    assert_eq!(
        (&stats["memory"], &stats["connections"]),
        (&json!({}), &json!({}))
    );
}

#[tokio::test]
async fn single_layers_need_no_policy() {
    let rate = RateLimitLayer::new(Quota::per_day(0)).watch(true);
    let memory = MemoryLayer::new().probe(|| Ok(MemoryReading::new(300, 1_000)));
    let admin = admin().limit(rate.handle()).limit(memory.handle());
    let server = Server::new(admin, service().layer(rate).layer(memory));

    assert_eq!(server.visit("/").await, 200);
    server
        .put("/limits/rate/watch", r#"{"enabled":false}"#)
        .await;
    assert_eq!(server.visit("/").await, 429);

    let stats = server.get("/stats?contains=RAT").await;
    assert_eq!(stats["limits"].as_object().unwrap().len(), 1);
    assert_eq!(stats["limits"]["rate"]["would_reject"], 1);
    let memory = ["used", "limit", "source", "queued"].map(|name| &stats["memory"][name]);
    assert_eq!(json!(memory), json!([300, 800, "probe", 0]));
    assert_eq!(server.get("/limits").await, json!({}));
    assert_eq!(server.call("GET", "/policy", "").await.0, 404);
}

#[tokio::test]
async fn names_that_collide_stay_apart() {
    let policy = PolicyLayer::new(Policy::default()).unwrap().handle();
    let [first, second] = [1, 2].map(|rate| RateLimitLayer::new(Quota::per_second(rate)).handle());
    let admin = admin().policy(&policy).limit(first.clone());
    let server = Server::new(admin.limit(second.clone()).limit(first.clone()), service());
    server.put("/limits/rate", r#"{"rate":"5/s"}"#).await;

    let stats = server.get("/stats").await;
    let names = Vec::from_iter(stats["limits"].as_object().unwrap().keys());
    assert_eq!(names, ["rate", "rate#2", "rate#code"]);
    for (name, watching) in [
        ("rate", [true, false, false]),
        ("rate%23code", [true, true, false]),
        ("rate%232", [true, true, true]),
    ] {
        server
            .put(&format!("/limits/{name}/watch"), r#"{"enabled":true}"#)
            .await;
        let all = [
            policy.stats().limits["rate"].clone(),
            first.stats(),
            second.stats(),
        ];
        assert_eq!(all.map(|stats| stats.watch), watching);
    }
}

#[tokio::test]
async fn connections_are_counted_by_reason() {
    let limit = ConnectionLimit::new().max(1);
    let server = Server::new(admin().connections(&limit), service());
    let listener = limit.listen(TcpListener::bind("127.0.0.1:0").await.unwrap());
    let address = listener.local_addr().unwrap();
    let _first = TcpStream::connect(address).await.unwrap();
    let _open = listener.accept().await;
    let _second = TcpStream::connect(address).await.unwrap();
    tokio::spawn(async move { listener.accept().await });

    eventually(async || server.get("/stats").await["connections"]["rejected"] == 1).await;
    let connections = &server.get("/stats").await["connections"];
    assert_eq!(connections["open"], 1);
    assert_eq!(connections["rejected_for"]["max"], 1);
}

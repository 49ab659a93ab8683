//! Advice, tested by replaying the traffic against it.

use std::collections::HashSet;
use std::time::Duration;

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};
use serde_json::{Value, json};
use tower_weir::policy::{Policy, PolicyLayer};

use crate::support::*;

/// The millisecond of each request, its key and its size. A few keys send far more than most.
fn traffic(seed: u8, keys: u32, typical: f64) -> Vec<(u64, u32, usize)> {
    let mut rng = TestRng::from_seed(RngAlgorithm::ChaCha, &[seed; 32]);
    let mut random = move || (f64::from(rng.next_u32()) + 1.0) / 2_f64.powi(32);
    let mut requests = Vec::new();
    for key in 0..keys {
        let mut at = 0.0;
        for _ in 0..(typical / random().sqrt()).min(400.0) as u32 {
            at = if at == 0.0 || random() < 0.3 {
                random() * 60e3
            } else {
                at + random() * 80.0
            };
            requests.push((at as u64, key, 1 + (random() * 4e3) as usize));
        }
    }
    requests.sort_unstable();
    requests
}

fn server(mut limit: Value) -> Server {
    limit["per"] = "api_key".into();
    let policy = Policy::from_json(&json!({ "limits": { "a": limit } }).to_string());
    Server::with_layer(PolicyLayer::new(policy.unwrap()).unwrap())
}

/// Gives the number of keys that were refused.
async fn replay(server: &Server, traffic: &[(u64, u32, usize)]) -> usize {
    let (mut now, mut refused) = (0, HashSet::new());
    for &(at, key, size) in traffic {
        tokio::time::advance(Duration::from_millis(at - std::mem::replace(&mut now, at))).await;
        let request = request("POST", "/")
            .header("x-api-key", key)
            .header("content-length", size);
        if server.send(request, vec![b' '; size]).await.status() != 200 {
            refused.insert(key);
        }
    }
    refused.len()
}

async fn advice(server: &Server) -> Value {
    server.get("/limits/a/advice").await["quotas"][0].take()
}

#[tokio::test(start_paused = true)]
async fn the_advised_number_leaves_99_percent_alone_and_a_smaller_burst_does_not() {
    for (seed, present, burst) in [
        (1, json!({ "rate": "2/s", "burst": 4 }), "burst"),
        (2, json!({ "rate": "1000/min", "watch": true }), "burst"),
        (3, json!({ "throughput": "6KiB/s" }), "throughput_burst"),
    ] {
        let (traffic, first) = (traffic(seed, 500, 4.0), server(present));
        let refused = replay(&first, &traffic).await;
        let advice = advice(&first).await;
        assert_eq!([&advice["keys"], &advice["keys_hit"]], [500, refused]);
        assert_eq!(
            advice["sampled_for_ms"],
            traffic.last().unwrap().0 - traffic[0].0
        );

        let mut advised = advice["advised"].clone();
        assert!(
            replay(&server(advised.clone()), &traffic).await <= 5,
            "{advice}"
        );
        advised[burst] = (advice["bursts"]["p99"].as_f64().unwrap() as u64 - 1).into();
        assert!(replay(&server(advised), &traffic).await > 5, "{advice}");
    }
}

#[tokio::test(start_paused = true)]
async fn it_holds_for_more_keys_than_the_sample_has_room_for() {
    let (traffic, first) = (traffic(4, 10_000, 1.5), server(json!({ "rate": "2/s" })));
    let refused = replay(&first, &traffic).await as f64;
    let advice = advice(&first).await;
    let figure = |name: &str| advice[name].as_f64().unwrap();
    assert!(figure("sampled_keys") <= 2_048.0);
    // Each process samples other keys, so these margins are six standard deviations.
    assert!((figure("keys") / 10_000.0 - 1.0).abs() < 0.2, "{advice}");
    assert!(
        (figure("keys_hit") - refused).abs() < 16.0 * refused.sqrt(),
        "{advice}"
    );
    assert!(
        replay(&server(advice["advised"].clone()), &traffic).await < 200,
        "{advice}"
    );
}

#[tokio::test(start_paused = true)]
async fn operations_and_slots_have_advice_too() {
    let server = Server::with_policy(
        "engine = 'elasticsearch'
         limits.a = { match.action = 'write', operations = '5/s', watch = true }
         limits.slots = { match.path = '/hang', concurrency = 3, max_wait = '1s' }",
    );
    let bulk = request("POST", "/a/_bulk").header("content-type", "application/x-ndjson");
    server.send(bulk, "{\"index\":{}}\n{}\n".repeat(40)).await;
    let advice = advice(&server).await;
    assert_eq!(
        (&advice["unit"], &advice["keys_hit"]),
        (&json!("operations"), &json!(1))
    );
    assert_eq!(advice["advised"]["operations_burst"], 40);

    let (first, _others) = (server.hang(), [(); 3].map(|()| server.hang()));
    tokio::time::sleep(Duration::from_millis(200)).await;
    first.abort();
    tokio::time::sleep(Duration::from_millis(1)).await;
    let slots = server.get("/limits/slots/advice").await["slots"][0].take();
    assert_eq!([&slots["requests"], &slots["waits"]], [4, 1]);
    assert_eq!(
        [&slots["used"]["max"], &slots["wait_seconds"]["max"]],
        [3.0, 0.25]
    );
}

#[tokio::test(start_paused = true)]
async fn nothing_is_sampled_until_someone_can_ask() {
    let layer = PolicyLayer::new(Policy::from_toml("limits.a.rate = '9/s'").unwrap()).unwrap();
    let (handle, unserved) = (layer.handle(), admin().policy(&layer.handle()));
    let server = Server::new(admin(), service().layer(layer).layer(unserved.layer()));
    server.visit("/").await;
    assert_eq!(handle.advice("a").unwrap().quotas, []);
    handle.start_sampling();
    server.visit("/").await;
    assert_eq!(handle.advice("a").unwrap().quotas[0].keys, 1);
    assert_eq!(handle.advice("b"), None);
}

#[tokio::test(start_paused = true)]
async fn a_trial_only_watches_and_never_replaces_a_limit_that_is_enforced() {
    let server = server(json!({ "rate": "900/s" }));
    assert_eq!(server.call("POST", "/limits/a/advice", "").await.0, 400);
    let traffic = traffic(5, 20, 4.0);
    replay(&server, &traffic).await;
    let trial = server.post("/limits/a/advice", Value::Null).await;
    assert_eq!(
        trial["limit"]["rate"],
        advice(&server).await["advised"]["rate"]
    );
    assert_eq!(replay(&server, &[(0, 1, 1); 200]).await, 0);
    assert_ne!(
        server.get("/stats").await["limits"]["a-advice"]["would_reject"],
        0
    );

    server
        .put("/limits/a-advice/watch", r#"{"enabled":false}"#)
        .await;
    assert_eq!(server.call("POST", "/limits/a/advice", "").await.0, 409);
    assert_eq!(
        server.call("DELETE", "/limits/a/advice", "").await.1["quotas"],
        json!([])
    );
}

#[tokio::test(start_paused = true)]
async fn a_calendar_quota_is_advised_for_one_period_however_many_the_sample_covers() {
    let each_minute = Vec::from_iter((0..600).map(|minute| (minute * 60_000, 0, 1)));
    for (tokens, hit) in [(100, 0), (59, 1)] {
        let server = server(json!({ "rate": format!("{tokens}/calendar hour") }));
        assert_eq!(replay(&server, &each_minute).await, hit);
        let advice = advice(&server).await;
        assert_eq!(advice["keys_hit"], hit);
        assert_eq!(advice["advised"]["rate"], "60/calendar hour");
    }
}

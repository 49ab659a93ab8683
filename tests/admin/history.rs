//! `/stats/history`, on a paused clock.

use std::time::Duration;

use serde_json::json;
use tokio::time::sleep;

use crate::support::*;

/// Just past the next sample.
const TICK: Duration = Duration::from_millis(1_001);

#[tokio::test(start_paused = true)]
async fn each_second_holds_what_happened_in_it() {
    let server = Server::with_policy("limits.plan.rate = '3/day'");
    for requests in [2, 0, 4] {
        for _ in 0..requests {
            server.visit("/").await;
        }
        sleep(TICK).await;
    }
    let history = server.get("/stats/history").await;
    let points = history["points"].as_array().unwrap();
    let seconds = Vec::from_iter(points.iter().map(|point| &point["limits"]["plan"]));
    let second = |admitted, rejected| json!({"admitted": admitted, "rejected": rejected, "would_reject": 0, "queued": 0});
    assert_eq!(json!(seconds), json!([second(2, 0), null, second(1, 3)]));
    assert_eq!(points[2]["span_ms"], 1_000);
    assert_eq!(
        server.get("/stats/history?last=1").await["points"],
        json!([points[2]])
    );
}

#[tokio::test(start_paused = true)]
async fn it_keeps_one_hour() {
    let server = Server::with_policy("limits.plan.rate = '0/s'");
    server.visit("/").await;
    sleep(Duration::from_secs(3_599) + TICK).await;
    for rejected_in_oldest in [1, 0] {
        let history = server.get("/stats/history").await;
        assert_eq!(history["points"].as_array().unwrap().len(), 3_600);
        assert_eq!(history["points"][0]["rejected"], rejected_in_oldest);
        sleep(TICK).await;
    }
}

#[tokio::test(start_paused = true)]
async fn with_ten_thousand_limits_a_point_keeps_those_in_trouble() {
    let limit = |n| format!("limits.l{n} = {{ match.path = '/{n}', rate = '1/day' }}\n");
    let server = Server::with_policy(&String::from_iter((0..10_000).map(limit)));
    for number in (0..200).chain([9_999, 9_999]) {
        server.visit(&format!("/{number}")).await;
    }
    sleep(TICK).await;

    let point = &server.get("/stats/history").await["points"][0];
    assert_eq!(point["limits"].as_object().unwrap().len(), 64);
    assert_eq!(point["limits"]["l9999"]["rejected"], 1);
    // 201 limits, and the policy as a whole.
    assert_eq!(point["omitted"], 202 - 64);
    let stats = server.get("/stats?top=1").await;
    assert_eq!(
        Vec::from_iter(stats["limits"].as_object().unwrap().keys()),
        ["l9999"]
    );
    assert_eq!(stats["limit_count"], 10_000);
}

#[tokio::test(start_paused = true)]
async fn sampling_ends_with_the_last_router() {
    let tasks = || {
        tokio::runtime::Handle::current()
            .metrics()
            .num_alive_tasks()
    };
    let Server {
        admin,
        api,
        app: _app,
    } = Server::with_policy("");
    drop(admin);
    sleep(TICK).await;
    assert_eq!(tasks(), 1);
    drop(api);
    sleep(TICK).await;
    assert_eq!(tasks(), 0);
}

//! The capture and the file.

use std::time::Duration;

use axum::body::{Body, Bytes};
use serde_json::{Value, json};

use crate::support::*;

async fn entries(server: &Server) -> Vec<Value> {
    server.get("/access-log").await["entries"]
        .as_array()
        .unwrap()
        .clone()
}

#[tokio::test]
async fn an_entry_tells_who_sent_what_and_the_verdict() {
    let server = Server::with_policy("limits.plan.rate = '1/day'");
    server.put("/access-log", r#"{"body_start":8}"#).await;
    for status in [200, 429] {
        let response = server
            .send(request_from(CLIENT, "POST", "/a?q=1"), "0123456789")
            .await;
        assert_eq!(response.status(), status);
    }
    // The refused body is read off in the background.
    eventually(async || entries(&server).await.len() == 2).await;

    let fields = [
        "address", "method", "url", "body", "verdict", "limit", "status",
    ];
    let entries = entries(&server).await;
    let seen = Vec::from_iter(entries.iter().map(|it| fields.map(|name| &it[name])));
    let expected = json!([
        [CLIENT, "POST", "/a?q=1", "01234567", "admitted", null, 200],
        [
            CLIENT,
            "POST",
            "/a?q=1",
            "01234567",
            "rate_limited",
            "plan",
            429
        ],
    ]);
    assert_eq!(json!(seen), expected);
    assert!(entries[0]["time"].as_str().unwrap().ends_with('Z'));
}

#[tokio::test]
async fn a_streamed_body_arrives_whole() {
    let server = Server::with_policy("");
    server.put("/access-log", r#"{"body_start":4}"#).await;
    let chunks = ["ab", "cé", "fg"].map(|it| Ok::<_, std::io::Error>(Bytes::from(it)));
    let body = Body::from_stream(futures_util::stream::iter(chunks));
    assert_eq!(
        text_of(server.send(request("POST", "/"), body).await).await,
        "abcéfg"
    );
    assert_eq!(entries(&server).await[0]["body"], "abc\u{fffd}");
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_given_up_is_logged() {
    let server = Server::with_policy("");
    server.put("/access-log", "").await;
    tokio::time::timeout(Duration::from_secs(2), server.visit("/hang"))
        .await
        .unwrap_err();
    let entry = &entries(&server).await[0];
    assert_eq!(
        (&entry["verdict"], &entry["duration_ms"]),
        (&json!("unanswered"), &json!(2_000))
    );
}

#[tokio::test(start_paused = true)]
async fn a_capture_ends_after_its_time_and_can_be_cleared() {
    let server = Server::with_policy("");
    server.visit("/before").await;
    assert_eq!(server.put("/access-log", "").await["remaining_ms"], 30_000);
    for (wait, url) in [(29, "/during"), (2, "/after")] {
        tokio::time::sleep(Duration::from_secs(wait)).await;
        server.visit(url).await;
    }
    assert_eq!(server.get("/access-log").await["state"], "ended");
    let entries = entries(&server).await;
    assert_eq!(
        Vec::from_iter(entries.iter().map(|it| &it["url"])),
        ["/during"]
    );

    server.call("DELETE", "/access-log", "").await;
    let off = json!({"state": "off", "remaining_ms": 0, "entries": []});
    assert_eq!(server.get("/access-log").await, off);
}

#[tokio::test(start_paused = true)]
async fn a_capture_ends_at_its_size() {
    let server = Server::with_policy("");
    for (settings, size) in [("", 1 << 20), (r#"{"size":"10KiB"}"#, 10 << 10)] {
        server.put("/access-log", settings).await;
        for _ in 0..600 {
            server.visit(&"/long".repeat(2_000)).await;
        }
        let log = server.get("/access-log").await;
        assert_eq!(log["state"], "full");
        assert!((size - 2_500..=size + 2).contains(&log["entries"].to_string().len()));
    }
}

#[tokio::test(start_paused = true)]
async fn credentials_reach_neither_the_capture_nor_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("access.jsonl");
    let server = Server::new(admin().access_log_file(&path).unwrap(), service());
    server.put("/access-log", "").await;
    let url =
        "http://me:s3cret@host/keys/s3cret?q=weir&x-algolia-api-key=s3cret&access_token=s3cret";
    let request = request("POST", url)
        .header("authorization", "Bearer s3cret")
        .header("x-api-key", "s3cret")
        .header("cookie", "id=s3cret");
    server.send(request, r#"{"apiKey":"s3cret"}"#).await;
    let captured = entries(&server).await[0].clone();
    assert!(captured.to_string().contains("q=weir") && !captured.to_string().contains("s3cret"));

    server.call("DELETE", "/access-log", "").await;
    server
        .send(request_from(CLIENT, "POST", "/later"), "text")
        .await;
    let read = || std::fs::read_to_string(&path).unwrap();
    eventually(async || read().matches('\n').count() == 2).await;
    let lines: Vec<Value> = read().lines().map(|it| it.parse().unwrap()).collect();
    assert_eq!(lines[0], captured);
    assert_eq!(
        (&lines[1]["url"], &lines[1]["body"]),
        (&json!("/later"), &Value::Null)
    );
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_drops_and_counts_every_line() {
    let server = Server::new(admin().access_log_file("/dev/full").unwrap(), service());
    for _ in 0..5_000 {
        assert_eq!(server.visit("/").await, 200);
    }
    eventually(async || server.get("/stats").await["access_log"]["dropped"] == 5_000).await;
}

//! The bans of an operator.

use std::time::Duration;

use serde_json::json;
use tower_weir::policy::PolicyLayer;
use tower_weir::{Quota, RateLimitLayer};

use crate::support::*;

/// "alice:one" and "alice:two".
const LOGINS: [&str; 2] = ["Basic YWxpY2U6b25l", "basic  YWxpY2U6dHdv"];

fn with_and_without_a_policy() -> [Server; 2] {
    let layer = RateLimitLayer::new(Quota::per_second(1_000));
    let of_layers = Server::new(admin().limit(layer.handle()), service().layer(layer));
    [Server::with_policy(""), of_layers]
}

#[tokio::test(start_paused = true)]
async fn it_holds_however_the_key_is_sent_until_its_time_is_over() {
    let (bearer, api_key) = (format!("bearer   {KEY}"), format!("ApiKey {KEY}"));
    let escaped = format!("/?q=1&x-algolia-api-key={}", KEY.replace('-', "%2D"));
    let ways: [(&str, &[(&str, &str)]); 7] = [
        ("/", &[("authorization", &bearer)]),
        ("/", &[("authorization", &api_key)]),
        ("/", &[("x-typesense-api-key", KEY)]),
        ("/", &[("x-api-key", "decoy"), ("x-api-key", KEY)]),
        ("/", &[("authorization", "Bearer decoy"), ("api-key", KEY)]),
        (&escaped, &[]),
        (&escaped, &[("x-api-key", "decoy")]),
    ];
    for server in with_and_without_a_policy() {
        let ban = json!({ "key": format!(" Bearer {KEY}\n"), "for": "10min" });
        let ban = server.post("/bans", ban).await;
        assert_eq!([&ban["id"], &ban["hint"]], [KEY_ID, "7Qp2"]);
        for (minutes, status) in [(9, 403), (2, 200)] {
            tokio::time::advance(Duration::from_secs(60 * minutes)).await;
            for (url, headers) in ways {
                assert_eq!(server.visit_with(url, headers).await, status, "{headers:?}");
            }
            assert_eq!(server.visit_with("/", &[("x-api-key", "other")]).await, 200);
        }
        assert_eq!(server.get("/bans").await, json!({ "bans": [] }));
    }
}

#[tokio::test(start_paused = true)]
async fn a_range_and_a_user_are_banned_listed_and_lifted() {
    for server in with_and_without_a_policy() {
        let range = json!({ "ip": "2001:db8::/32", "for": "1h" });
        let range = server.post("/bans", range).await;
        let user = json!({ "key": LOGINS[0], "for": "2h" });
        let user = server.post("/bans", user).await;
        assert_eq!([&range["ip"], &user["name"]], ["2001:db8::/32", "alice"]);
        assert_eq!(server.get("/bans").await["bans"], json!([range, user]));

        let refusal = server
            .send(request_from("2001:db8:1::1", "GET", "/"), ())
            .await;
        assert_eq!(refusal.status(), 403);
        assert!(text_of(refusal).await.contains(r#""code":"banned""#));
        assert_eq!(server.visit_from("2001:db9::1", "GET", "/").await, 200);

        let lift = format!("/bans/{}", range["id"].as_str().unwrap());
        assert_eq!(server.call("DELETE", &lift, "").await.0, 200);
        assert_eq!(server.call("DELETE", &lift, "").await.0, 404);
        assert_eq!(server.visit_from("2001:db8:1::1", "GET", "/").await, 200);
        assert_eq!(
            server
                .visit_with("/", &[("authorization", LOGINS[1])])
                .await,
            403
        );
    }
}

#[tokio::test]
async fn a_key_is_banned_where_the_policy_s_limits_look_for_one() {
    let server = Server::with_policy("limits.a = { per = 'header:x-tenant', rate = '9/s' }");
    server
        .post("/bans", json!({ "key": "acme", "for": "1h" }))
        .await;
    assert_eq!(server.visit_with("/", &[("x-tenant", "acme")]).await, 403);
    assert_eq!(server.visit_with("/", &[("x-other", "acme")]).await, 200);
}

#[tokio::test]
async fn a_mistake_bans_no_one_and_shows_no_key() {
    let server = Server::with_policy("");
    for (ban, words) in [
        (json!({ "key": KEY }), "for"),
        (json!({ "key": KEY, "for": "10" }), "unit"),
        (json!({ "key": KEY, "for": "0s" }), "unit"),
        (json!({ "key": KEY, "for": "99999999999999days" }), "3650"),
        (json!({ "key": KEY, "ip": CLIENT, "for": "1h" }), "one of"),
        (json!({ "key": " ", "for": "1h" }), "empty"),
        (json!({ "ip": KEY, "for": "1h" }), "address"),
        (json!({ "id": KEY, "for": "1h" }), "16 hex"),
        (json!({ KEY: "1h" }), "one of"),
    ] {
        let (status, answer) = server.call("POST", "/bans", &ban.to_string()).await;
        let message = answer["error"]["message"].as_str().unwrap();
        assert!(status == 400 && message.contains(words), "{ban}: {answer}");
        assert!(!message.contains(KEY), "{answer}");
    }
    assert_eq!(server.get("/bans").await, json!({ "bans": [] }));
}

#[tokio::test]
async fn a_ban_that_nothing_would_enforce_is_refused() {
    let admin = admin();
    let (api, app) = (admin.router(), service());
    let (server, ban) = (Server { admin, api, app }, r#"{"key":"k","for":"1h"}"#);
    let (status, answer) = server.call("POST", "/bans", ban).await;
    assert_eq!(
        (status, &answer["error"]["code"]),
        (404, &json!("no_policy"))
    );
}

#[tokio::test]
async fn stored_bans_keep_their_meaning_and_outlast_a_new_policy() {
    let (_folder, path) = policy_file(include_str!("../fixtures/policy-v1-bans.toml"));
    let start = || Server::with_layer(PolicyLayer::from_file(&path).unwrap());
    let first = start();
    first
        .put("/policy", r#"{"limits":{"a":{"rate":"99/s"}}}"#)
        .await;
    for server in [first, start()] {
        assert_eq!(server.visit_with("/", &[("x-api-key", KEY)]).await, 403);
        assert_eq!(
            server
                .visit_with("/", &[("authorization", LOGINS[0])])
                .await,
            403
        );
        assert_eq!(server.visit_from("203.0.113.9", "GET", "/").await, 403);
        assert_eq!(
            server.visit_with("/", &[("x-api-key", "pardoned")]).await,
            200
        );
    }
}

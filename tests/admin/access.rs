//! Who gets in, and that the API answers when nothing else does.

use axum::{Router, body::Body};
use tower::ServiceExt;
use tower_weir::admin::Admin;
use tower_weir::policy::{Policy, PolicyLayer};
use tower_weir::{Quota, RateLimitLayer};

use crate::support::*;

const ON: &str = r#"{"enabled":true}"#;
const ROUTES: [(&str, &str, &str); 23] = [
    ("GET", "/policy", ""),
    ("GET", "/limits", ""),
    ("GET", "/limits/all", ""),
    ("GET", "/block", ""),
    ("GET", "/stats", ""),
    ("GET", "/stats/history", ""),
    ("GET", "/clients", ""),
    ("POST", "/clients", r#"{"key":"k"}"#),
    ("GET", "/quotas", ""),
    ("GET", "/limits/all/advice", ""),
    ("DELETE", "/limits/all/advice", ""),
    ("GET", "/bans", ""),
    ("POST", "/bans", r#"{"id":"00000000000000a1","for":"1h"}"#),
    ("DELETE", "/bans/00000000000000a1", ""),
    ("GET", "/metrics", ""),
    ("GET", "/access-log", ""),
    ("PUT", "/access-log", ""),
    ("DELETE", "/access-log", ""),
    ("PUT", "/block", ON),
    ("PUT", "/limits/all/watch", ON),
    ("PUT", "/limits/all", r#"{"rate":"9/s"}"#),
    ("DELETE", "/limits/all", ""),
    ("PUT", "/policy", "{}"),
];

#[tokio::test]
async fn every_route_refuses_a_missing_or_wrong_token() {
    let server = Server::with_policy("limits.all.rate = '1/s'");
    let wrong = [
        "",
        "Bearer",
        "Bearer ",
        "Bearer open-sesam",
        "Bearer open-sesame!",
        "Bearer OPEN-SESAME",
        "Basic open-sesame",
        TOKEN,
    ];
    for (method, url, body) in ROUTES {
        let before = (server.get("/policy").await, server.get("/block").await);
        let with_header = wrong.map(|value| request(method, url).header("authorization", value));
        let without = [
            request(method, url),
            request(method, &format!("{url}?token={TOKEN}")),
        ];
        for request in with_header.into_iter().chain(without) {
            let request = request.body(Body::from(body)).unwrap();
            let response = server.api.clone().oneshot(request).await.unwrap();
            assert_eq!(response.status(), 401, "{method} {url}");
            assert_eq!(response.headers()["www-authenticate"], "Bearer");
        }
        assert_eq!(
            (server.get("/policy").await, server.get("/block").await),
            before
        );
        assert_eq!(
            server.raw(method, url, body).await.status(),
            200,
            "{method} {url}"
        );
    }
}

#[test]
fn a_token_that_guards_nothing_or_cannot_be_sent_is_refused() {
    for token in ["", "  ", "s3cret\n", "s3crét"] {
        assert!(Admin::with_token(token).is_err(), "{token:?}");
    }
    assert!(!format!("{:?}", admin()).contains(TOKEN));
}

#[tokio::test]
async fn the_page_is_open_and_allows_only_its_own_script() {
    let mut policies = Vec::new();
    for _ in 0..2 {
        let request = request("GET", "/").body(Body::empty()).unwrap();
        let response = admin().router().oneshot(request).await.unwrap();
        let policy = response.headers()["content-security-policy"]
            .to_str()
            .unwrap()
            .to_owned();
        assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"));
        let nonce = policy
            .split("'nonce-")
            .nth(1)
            .unwrap()
            .split('\'')
            .next()
            .unwrap();
        let page = text_of(response).await;
        assert_eq!(page.matches(nonce).count(), 2);
        assert!(!page.contains("://"));
        policies.push(policy);
    }
    assert_ne!(policies[0], policies[1]);
}

#[tokio::test]
async fn it_works_under_a_prefix_behind_the_apps_own_auth() {
    let layer = PolicyLayer::new(Policy::from_toml("limits.all.rate = '1/s'").unwrap()).unwrap();
    let admin = Admin::guarded_by_own_auth().policy(&layer.handle());
    let app = Router::new().nest("/{tenant}/weir", admin.router());
    for url in ["/a/weir", "/a/weir/stats", "/a/weir/limits/all"] {
        let request = request("GET", url).body(Body::empty()).unwrap();
        assert_eq!(
            app.clone().oneshot(request).await.unwrap().status(),
            200,
            "{url}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn it_answers_while_every_limit_is_full_and_during_a_block() {
    let server = Server::with_policy(
        "limits.all = { concurrency = 1, queue = 1, max_wait = '1h', rate = '2/day' }",
    );
    let (_running, waiting) = (server.hang(), server.hang());
    eventually(async || server.get("/stats").await["limits"]["all"]["queued"] == 1).await;
    assert_eq!(server.visit("/").await, 429);

    for blocked in [false, true] {
        server
            .put("/block", &format!(r#"{{"enabled":{blocked}}}"#))
            .await;
        for (method, url, _) in ROUTES.into_iter().filter(|route| route.0 == "GET") {
            assert_eq!(server.raw(method, url, "").await.status(), 200, "{url}");
        }
        assert_eq!(server.get("/stats").await["blocked"], blocked);
    }
    assert_eq!(
        (waiting.await.unwrap(), server.visit("/").await),
        (503, 503)
    );

    assert_eq!(server.call("DELETE", "/limits/all", "").await.0, 200);
    server.put("/block", r#"{"enabled":false}"#).await;
    assert_eq!(server.visit("/").await, 200);
}

#[tokio::test]
async fn a_layer_follows_the_block_of_a_policy_that_is_added_later() {
    let policy = PolicyLayer::new(Policy::default()).unwrap().handle();
    let layer = RateLimitLayer::new(Quota::per_second(100));
    let admin = admin().limit(layer.handle()).policy(&policy);
    let server = Server::new(admin, service().layer(layer));

    policy.block().set_enabled(true);
    assert!(server.admin.block().is_enabled());
    assert_eq!(server.visit("/").await, 503);
    server.put("/block", r#"{"enabled":false}"#).await;
    assert_eq!(server.visit("/").await, 200);
}

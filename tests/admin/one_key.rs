//! Reading and resetting one key.

use serde_json::json;
use tower_weir::key::ClientIp;
use tower_weir::{ConcurrencyLimitLayer, Quota, RateLimitLayer};

use crate::support::{CLIENT, Server, admin, request, service};

#[tokio::test(start_paused = true)]
async fn a_key_of_a_policy_is_read_and_reset() {
    let server = Server::with_policy("limits.plan = { per = 'api_key', rate = '1/min' }");
    let visit = async |key| {
        server
            .send(request("GET", "/").header("x-api-key", key), ())
            .await
            .status()
    };
    assert_eq!(
        [
            visit("sk-1").await,
            visit("sk-1").await,
            visit("sk-2").await
        ],
        [200, 429, 200]
    );

    let balance = |remaining, full_in_ms| json!({"balances": [{"unit": "requests", "quota": "1 per minute", "remaining": remaining, "debt": 0, "full_in_ms": full_in_ms}]});
    let key = r#"{"key": "sk-1"}"#;
    assert_eq!(
        server.call("POST", "/limits/plan/balance", key).await,
        (200, balance(0, 60_000))
    );
    assert_eq!(
        server.call("POST", "/limits/plan/reset", key).await,
        (200, balance(1, 0))
    );
    assert_eq!([visit("sk-1").await, visit("sk-2").await], [200, 429]);
}

#[tokio::test]
async fn so_is_one_of_a_layer_and_mistakes_never_quote_the_key() {
    let plan = RateLimitLayer::new(Quota::per_hour(1))
        .per(ClientIp::new())
        .name("plan");
    let admin = admin()
        .limit(plan.handle())
        .limit(ConcurrencyLimitLayer::new(1).handle());
    let server = Server::new(admin, service().layer(plan));
    assert_eq!(
        [server.visit("/").await, server.visit("/").await],
        [200, 429]
    );
    let key = json!({"key": [CLIENT]}).to_string();
    assert_eq!(server.call("POST", "/limits/plan/reset", &key).await.0, 200);
    assert_eq!(server.visit("/").await, 200);

    for (limit, body, status) in [
        ("plan", r#"{"key": "sk-1"}"#, 400),
        ("plan", r#"{"sk-1": 1}"#, 400),
        ("plan", r#""sk-1""#, 400),
        ("plan", r#"{"key": {"a": "sk-1"}}"#, 400),
        ("plan", "", 400),
        ("concurrency", "", 400),
        ("nothing", r#"{"key": "sk-1"}"#, 404),
    ] {
        let (found, answer) = server
            .call("POST", &format!("/limits/{limit}/balance"), body)
            .await;
        assert!(
            found == status && !answer.to_string().contains("sk-1"),
            "{body}: {answer}"
        );
    }
    assert_eq!(
        server.raw("GET", "/limits/plan/balance", "").await.status(),
        405
    );
    assert_eq!(
        server.call("GET", "/fleet", "").await.1["error"]["code"],
        "no_fleet"
    );
}

#[tokio::test]
async fn the_routes_need_the_token() {
    use tower::ServiceExt;

    let server = Server::with_policy("limits.plan.rate = '1/min'");
    for (method, url) in [
        ("POST", "/limits/plan/balance"),
        ("POST", "/limits/plan/reset"),
        ("GET", "/fleet"),
    ] {
        let request = request(method, url)
            .body(axum::body::Body::empty())
            .unwrap();
        assert_eq!(
            server.api.clone().oneshot(request).await.unwrap().status(),
            401
        );
    }
}

#[tokio::test(start_paused = true)]
async fn usage_is_read_for_one_key_or_for_thousands_and_no_key_is_echoed() {
    let server = Server::with_policy(
        "limits.plan = { per = 'api_key', rate = '2/calendar hour', ban_for = '9h' }\n\
         limits.bucket = { rate = '9/s' }",
    );
    let visit = || server.send(request("GET", "/").header("x-api-key", "sk-7"), ());
    for status in [200, 200, 429] {
        assert_eq!(visit().await.status(), status);
    }
    tokio::time::advance(std::time::Duration::from_secs(3_600)).await;
    let post = async |route: &str, body: serde_json::Value| {
        server
            .call("POST", &format!("/limits/{route}"), &body.to_string())
            .await
    };
    let one = post("plan/usage", json!({"key": "sk-7"})).await.1["usage"].clone();
    assert_eq!([&one[0]["current"], &one[0]["previous"]], [0, 2]);
    let balance = &post("plan/balance", json!({"key": "sk-7"})).await.1["balances"][0];
    assert_eq!(
        (&balance["usage"], &balance["banned_for_ms"]),
        (&one[0], &json!(8 * 3_600_000))
    );

    let keys = |count| json!({"keys": Vec::from_iter((0..count).map(|n| format!("sk-{n}")))});
    let (_, all) = post("plan/usage", keys(10_000)).await;
    assert_eq!(
        (&all["usages"][7], &all["usages"][9_999][0]["previous"]),
        (&one, &json!(0))
    );
    assert!(!all.to_string().contains("sk-"));
    for (route, body, status) in [
        ("plan/usage", keys(10_001), 400),
        ("plan/reset", keys(1), 400),
        ("bucket/usage", json!({}), 400),
        ("other/usage", keys(1), 404),
    ] {
        assert_eq!(post(route, body).await.0, status, "{route}");
    }
}

#[cfg(feature = "jwt")]
#[tokio::test]
async fn a_policy_from_afar_cannot_name_a_file_to_verify_tokens_with() {
    let policy = json!({"clients": {"jwt": {"secret": {"env": "PATH"}}}}).to_string();
    let (status, error) = Server::with_policy("")
        .call("PUT", "/policy", &policy)
        .await;
    assert!(
        status == 400 && error.to_string().contains("clients.jwt"),
        "{error}"
    );
}

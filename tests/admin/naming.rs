//! Clients by their keys.

use serde_json::{Value, json};
use tower_weir::ConcurrencyLimitLayer;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn keys_are_listed_with_a_hint_only_if_they_are_long() {
    let server =
        Server::with_policy("limits.a = { match.path = '/a', per = 'api_key', rate = '1/h' }");
    server.put("/access-log", "").await;
    for (url, key, count) in [("/a", KEY, 3), ("/", "short", 5)] {
        for _ in 0..count {
            server.visit_with(url, &[("x-api-key", key)]).await;
        }
    }
    let lists = server.get("/clients").await;
    let row = json!({
        "id": KEY_ID, "hint": "7Qp2", "requests": 3, "search": 0, "write": 0, "other": 3, "rejected": 2,
    });
    assert_eq!(lists["refused_keys"], json!([row]));
    assert_eq!(lists["refused_clients"][0]["rejected"], 2);
    let busiest = &lists["keys"][0];
    assert_eq!(
        (&busiest["requests"], busiest.get("hint")),
        (&json!(5), None)
    );

    for pasted in [KEY, &format!("X-Api-Key: {KEY}"), &format!("Bearer {KEY} ")] {
        assert_eq!(server.post("/clients", json!({ "key": pasted })).await, row);
    }
    let log = server.get("/access-log").await;
    assert_eq!(log["entries"][0]["key"], json!({ "id": KEY_ID }));
    let shown = format!("{lists}{log}");
    assert!(!shown.contains("sk-live") && !shown.contains("short"));
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_made_up_keys_does_not_hide_the_one_that_is_refused() {
    let server = Server::with_policy("limits.a = { per = 'api_key', rate = '1/h' }");
    for n in 0..5_000 {
        let key = if n % 10 == 0 {
            KEY.into()
        } else {
            n.to_string()
        };
        server.visit_with("/", &[("x-api-key", &key)]).await;
    }
    let lists = server.get("/clients").await;
    assert_eq!(
        [&lists["keys"][0]["id"], &lists["refused_keys"][0]["id"]],
        [KEY_ID; 2]
    );
}

#[tokio::test]
async fn any_concurrency_limit_names_its_holders_and_what_they_run() {
    let layer = ConcurrencyLimitLayer::new(2).name("slots");
    let of_layers = Server::new(admin().limit(layer.handle()), service().layer(layer));
    for server in [
        of_layers,
        Server::with_policy("limits.slots.concurrency = 2"),
    ] {
        let client = server.clone();
        tokio::spawn(async move {
            client
                .visit(&format!("/hang?q=private&x-algolia-api-key={KEY}"))
                .await
        });
        let holder = async || -> Value {
            server.get("/stats").await["limits"]["slots"]["holders"][0].clone()
        };
        eventually(async || !holder().await.is_null()).await;
        let holder = holder().await;
        assert_eq!(
            [&holder["key"]["id"], &holder["request"]],
            [KEY_ID, "GET /hang"]
        );
        assert_eq!(holder["address"], CLIENT);
    }
}

#[cfg(feature = "jwt")]
#[tokio::test]
async fn a_verified_claim_names_its_client_and_a_ban_of_it_covers_new_tokens() {
    use jsonwebtoken::{EncodingKey, Header, encode};

    let token = |secret: &str, serial: u32| {
        let claims = json!({ "org": "bakery", "jti": serial, "exp": 4_102_444_800_u64 });
        let key = EncodingKey::from_secret(secret.as_bytes()).unwrap();
        encode(&Header::default(), &claims, &key).unwrap()
    };
    let server = Server::with_policy(
        "clients.jwt.secret = 's'\nlimits.a = { per = 'jwt:org', rate = '9/s' }",
    );
    let visit = async |key: &str| server.visit_with("/", &[("x-api-key", key)]).await;
    for key in [token("s", 1), token("s", 2), token("forged", 1)] {
        assert_eq!(visit(&key).await, 200);
    }
    let keys = server.get("/clients").await["keys"].take();
    assert_eq!(
        (&keys[0]["claim"], &keys[0]["requests"]),
        (&json!("bakery"), &json!(2))
    );
    assert_eq!(keys[1].get("claim"), None);

    let ban = server
        .post("/bans", json!({ "key": token("s", 1), "for": "1h" }))
        .await;
    assert_eq!(ban["id"], keys[0]["id"]);
    assert_eq!(
        [visit(&token("s", 3)).await, visit("bakery").await],
        [403, 200]
    );
}

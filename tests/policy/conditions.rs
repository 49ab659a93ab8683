//! Matching on headers and addresses, and keys from the query.

use tower_weir::policy::{Limit, Policy};

use crate::harness::{App, OK, policy};

#[tokio::test]
async fn a_limit_matches_headers_and_ranges() {
    let app = App::new(
        r#"
        clients.trusted_proxies = "192.0.2.1"
        limits.free = { match.headers = { X-Plan = ["free*", "trial"] }, rate = "99/s" }
        limits.both = { match.headers = { x-plan = "*", x-team = "red" }, rate = "99/s" }
        limits.office = { match.ip = ["10.1.0.0/16", "2001:db8::/32"], rate = "99/s" }
        limits.desk = { match = { ip = "10.1.2.3", method = "POST" }, rate = "99/s" }
        "#,
    );
    for (request, expected) in [
        ("GET /", ""),
        ("GET / x-plan=free-2", "free"),
        ("GET / x-plan=gold x-plan=trial", "free"),
        ("GET / x-team=red", ""),
        ("GET / x-plan=gold x-team=red", "both"),
        ("POST / ip=10.1.2.3", "desk office"),
        ("POST / ip=::ffff:10.1.2.4", "office"),
        ("GET / ip=2001:db8:7::1", "office"),
        ("GET / x-forwarded-for=10.1.9.9", "office"),
        ("GET / ip=10.2.0.1 x-forwarded-for=10.1.9.9", ""),
    ] {
        assert_eq!(app.applied(request).await.join(" "), expected, "{request}");
    }
}

#[tokio::test]
async fn a_bulk_is_counted_for_each_of_two_limits_that_differ_only_in_a_header() {
    let app = App::elastic(
        r#"
        limits.a = { match = { index = "logs", headers.x-plan = "a" }, max_operations = 1 }
        limits.b = { match = { index = "logs", headers.x-plan = "b" }, max_operations = 1 }
        "#,
    );
    app.expect(&[
        ("POST /_bulk x-plan=a bulk=index:logs*2", "a"),
        ("POST /_bulk x-plan=b bulk=index:logs*2", "b"),
    ])
    .await;
}

#[tokio::test]
async fn no_spelling_of_a_query_gives_a_key_a_second_allowance() {
    let app = App::new("limits.each = { per = 'query:api key', rate = '1/h' }");
    app.expect(&[
        ("GET /?api+key=a%20b", OK),
        ("GET /?q=1&%61pi%20key=a+b", "each"),
        ("GET /?api+key=a+b&api+key=a%20b", "each"),
        ("GET /?api+key=c", OK),
        ("GET /?api+key=new&api+key=c", OK),
        ("GET /?api+key=newer&api+key=c", "each"),
        ("GET /?api+key=c&api+key=newest", "each"),
        ("GET /", "each"),
    ])
    .await;
    app.handle.reset("each", &["a b"]).await.unwrap();
    app.expect(&[("GET /?api+key=a+b", OK), ("GET /?api+key=c", "each")])
        .await;
}

#[tokio::test]
async fn a_credential_in_a_match_is_masked_and_comes_back() {
    let app = App::new(
        "limits.one = { match.headers = { x-api-key = 'sk-live', x-plan = 'gold' }, rate = '0/s' }",
    );
    let shown = serde_json::to_string(&*app.handle.policy()).unwrap();
    assert!(
        shown.contains("gold") && !format!("{shown}{:?}", app.handle.policy()).contains("sk-live")
    );
    app.handle
        .set_policy(Policy::from_json(&shown).unwrap())
        .unwrap();
    app.expect(&[("GET / x-api-key=sk-live x-plan=gold", "one")])
        .await;

    let revealing = Policy::from_json(&shown.replace("x-api-key", "x-shown")).unwrap();
    assert_eq!(
        app.handle.set_policy(revealing).unwrap_err().key(),
        Some("limits.one.match.headers")
    );
}

#[tokio::test]
async fn a_proxy_on_a_unix_socket_is_believed() {
    let app =
        App::new("clients.trust_unix_socket = true\nlimits.each = { per = 'ip', rate = '1/h' }");
    struct OnSocket(&'static str);
    impl crate::harness::IntoRequest for OnSocket {
        fn into_request(self) -> http::Request<axum::body::Body> {
            http::Request::get("/")
                .header("x-forwarded-for", self.0)
                .body(().into())
                .unwrap()
        }
    }
    for (client, status) in [("10.0.0.1", 200), ("10.0.0.2", 200), ("10.0.0.1", 429)] {
        assert_eq!(app.send(OnSocket(client)).await.status, status);
    }
}

#[test]
fn the_builder_and_the_file_agree_and_mistakes_name_their_key() {
    let built = Limit::builder()
        .header("X-Plan", "a")
        .ip("10.0.0.0/8")
        .per("query:k")
        .concurrency(1);
    let file = policy(
        "limits.x = { match = { headers.x-plan = 'a', ip = '10.0.0.0/8' }, per = 'query:k', concurrency = 1 }",
    );
    assert_eq!(file.limit("x"), Some(&built.build().unwrap()));
    assert_eq!(
        Policy::from_json(&serde_json::to_string(&file).unwrap()).unwrap(),
        file
    );
    for (text, key) in [
        ("match.ip = []", "match.ip"),
        ("match.ip = '10.0.0.0/33'", "match.ip"),
        ("match.headers = { 'x plan' = 'a' }", "match.headers"),
        ("match.headers = { A = 'a', a = 'b' }", "match.headers"),
        ("per = 'query:'", "per"),
        ("cost_header = 'x-rows'", "cost_header"),
        ("shared_concurrency = true", "shared_concurrency"),
    ] {
        let error = Policy::from_toml(&format!("[limits.x]\nconcurrency = 1\n{text}")).unwrap_err();
        assert_eq!(error.key(), Some(&*format!("limits.x.{key}")), "{error}");
    }
}

//! The `[clients]` section and the emergency block.

use tokio::time::sleep;
use tower::{ServiceBuilder, ServiceExt};
use tower_weir::{Quota, RateLimitLayer};

use crate::harness::{App, IntoRequest, OK, ms};

const CLIENTS: &str = "
    [clients]
    trusted_proxies = '10.0.0.0/8'
    ipv6_prefix = 48
    exempt = '203.0.113.9'
    allow = '192.0.2.0/24, 2001:db8::/32'
    deny = '192.0.2.66, 203.0.113.9'
    exempt_paths = ['/health', '/status/*']
";

#[tokio::test]
async fn lists_and_keys_use_the_client_behind_a_trusted_proxy() {
    let app = App::new(&format!(
        "limits.l = {{ per = 'ip', rate = '1/day' }}{CLIENTS}"
    ));
    let denied = "clients address_denied";
    app.expect(&[
        ("GET / ip=192.0.2.66", denied),
        ("GET /health ip=192.0.2.66", denied),
        ("GET / ip=198.51.100.1", denied),
        ("GET / ip=198.51.100.1 x-forwarded-for=203.0.113.9", denied),
        (
            "GET / ip=10.0.0.1 x-forwarded-for=192.0.2.1,192.0.2.66",
            denied,
        ),
        ("GET / ip=10.0.0.1 x-forwarded-for=192.0.2.1", OK),
        ("GET / ip=192.0.2.1", "l"),
        ("GET / ip=2001:db8:0:1::1", OK),
        ("GET / ip=2001:db8:0:2::1", "l"),
    ])
    .await;
}

#[tokio::test]
async fn exempt_requests_pass_uncounted_but_not_those_that_only_look_exempt() {
    let app = App::new(&format!("limits.l.rate = '0/s'{CLIENTS}"));
    app.expect(&[
        ("GET / ip=203.0.113.9", OK),
        ("GET /health?full", OK),
        ("GET /status/nodes/", OK),
        ("GET /healthy", "l"),
        ("GET /status/../search", "l"),
        ("GET /status/%2e%2e%2fsearch", "l"),
        ("GET /search/../health", "l"),
    ])
    .await;
    assert_eq!(app.stats("l").admitted, 0);
}

#[tokio::test]
async fn layers_further_in_skip_what_the_policy_exempts() {
    let stack = ServiceBuilder::new()
        .layer(App::new(CLIENTS).layer)
        .layer(RateLimitLayer::new(Quota::per_second(0)))
        .service(axum::Router::new().fallback(async || {}));
    for (request, status) in [("GET /health", 200), ("GET /", 429)] {
        let response = stack.clone().oneshot(request.into_request()).await;
        assert_eq!(response.unwrap().status(), status);
    }
}

#[tokio::test(start_paused = true)]
async fn a_block_releases_every_waiter_uncharged_and_can_be_lifted() {
    let app = App::new(&format!(
        "limits.tokens = {{ match.path = '/tokens', rate = '1/s', max_wait = '9s' }}
        limits.slots = {{ match.path = '/slots', concurrency = 1, max_wait = '9s' }}
        limits.total.rate = '5/day'
        memory = {{ limit = '1kB', admit_when_idle = false }}{CLIENTS}"
    ));
    let running = ["GET /tokens", "GET /slots work=1000"].map(|request| app.start(request));
    let waiting = ["GET /tokens", "GET /slots", "PUT / bytes=100000"];
    let waiting = waiting.map(|request| app.start(request));
    sleep(ms(10)).await;

    app.handle.block().set_enabled(true);
    for reply in waiting {
        let reply = reply.await.unwrap();
        assert!(reply.verdict.ends_with(" blocked"), "{}", reply.verdict);
        assert_eq!((reply.status, reply.millis), (503, 10));
    }
    let exempt = [("GET /health", OK), ("GET / ip=203.0.113.9", OK)];
    app.expect(&exempt).await;
    app.expect(&[("GET /", "clients blocked")]).await;
    for reply in running {
        assert_eq!(reply.await.unwrap().verdict, OK);
    }

    app.handle.block().set_enabled(false);
    app.expect(&[
        ("GET /tokens", OK),
        ("GET /slots", OK),
        ("GET /", OK),
        ("GET /", "total"),
    ])
    .await;
}

#[tokio::test]
async fn a_block_outlasts_a_change_of_policy() {
    let app = App::new("");
    app.handle.block().set_enabled(true);
    for toml in ["limits.l.rate = '9/s'", "enabled = false"] {
        app.change(toml);
        app.expect(&[("GET /", "clients blocked")]).await;
    }
}

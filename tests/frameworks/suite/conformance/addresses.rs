use tower_weir::key::ClientIp;
use tower_weir::{BodyLimitLayer, IpFilterLayer};

use crate::harness::{Call, Target, allowance, get, post};

on_every_target!(
    exempt_wins_over_deny_and_deny_over_allow,
    an_exempt_address_skips_every_later_layer,
    only_a_trusted_proxy_is_believed,
);

const DENIED: &str = "403 address_denied";

async fn exempt_wins_over_deny_and_deny_over_allow(on: Target) {
    let filter = IpFilterLayer::new()
        .allow("127.0.0.0/29".parse().unwrap())
        .deny("127.0.0.2/31".parse().unwrap())
        .exempt("127.0.0.3".parse().unwrap());
    let rows = [(1, "200"), (2, DENIED), (3, "200"), (8, DENIED)];
    let rows = rows.map(|(host, verdict)| (get("/").by(host), verdict));
    on.serve(&[&filter]).expect(rows).await;
}

async fn an_exempt_address_skips_every_later_layer(on: Target) {
    let filter = IpFilterLayer::new().exempt("127.0.0.2".parse().unwrap());
    let server = on.serve(&[&filter, &allowance(0), &BodyLimitLayer::new(1)]);
    let upload = post("/echo", 9).chunked();
    server
        .expect([(upload.clone().by(2), "200"), (upload, "429 rate_limited")])
        .await;
}

async fn only_a_trusted_proxy_is_believed(on: Target) {
    let client = ClientIp::new().trusted_proxies("127.0.0.2, 10.0.0.0/8".parse().unwrap());
    let filter = IpFilterLayer::new().client_ip(client);
    let server = on.serve(&[&filter.deny("203.0.113.7".parse().unwrap())]);
    let rows: [(u8, &[&str], &str); 5] = [
        (1, &["203.0.113.7"], "200"),
        (2, &["192.0.2.9, 203.0.113.7, 10.0.0.2"], DENIED),
        (2, &["192.0.2.9", "203.0.113.7", "10.0.0.2"], DENIED),
        (2, &["203.0.113.7", "192.0.2.9"], "200"),
        (2, &["192.0.2.9", "203.0.113.7"], DENIED),
    ];
    let rows = rows.map(|(host, lines, verdict)| {
        let add = |call: Call, line| call.header("x-forwarded-for", line);
        (lines.iter().fold(get("/").by(host), add), verdict)
    });
    server.expect(rows).await;
}

//! `IpFilterLayer` and `ClientIp`.

use std::net::SocketAddr;

use axum::extract::connect_info::MockConnectInfo;
use tower_weir::key::ClientIp;
use tower_weir::{AddressList, BodyLimitLayer, ConcurrencyLimitLayer, IpFilterLayer};

use crate::support::*;

fn list(text: &str) -> AddressList {
    text.parse().unwrap()
}

fn behind_proxy() -> ClientIp {
    ClientIp::new().trusted_proxies(list("10.0.0.0/8"))
}

/// The client, where `peer` sends these lines of the header `name`.
fn client(peer: &str, name: &str, lines: &[&str]) -> String {
    let call = lines
        .iter()
        .fold(get().peer(peer), |call, line| call.header(name, line));
    let address = behind_proxy()
        .forwarded_header(name)
        .address(&(&call.0).into());
    address.unwrap().to_string()
}

#[tokio::test(start_paused = true)]
async fn forwarding_from_an_untrusted_peer_is_ignored() {
    for (name, line) in [
        ("x-forwarded-for", "192.0.2.9"),
        ("forwarded", "for=192.0.2.9"),
        ("x-real-ip", "192.0.2.9"),
    ] {
        assert_eq!(client("198.51.100.1", name, &[line]), "198.51.100.1");
    }
    for (key, peer, clients) in [
        (ClientIp::new(), "10.0.0.1", 1),
        (behind_proxy(), "198.51.100.1", 1),
        (behind_proxy().forwarded_header("x-real-ip"), "10.0.0.1", 1),
        (behind_proxy(), "10.0.0.1", 5),
    ] {
        let call = |i| {
            get()
                .peer(peer)
                .header("x-forwarded-for", format!("192.0.2.{i}"))
        };
        assert_eq!(passed(&app(hourly(1).per(key)), 5, call).await, clients);
    }
}

#[test]
fn the_client_is_the_nearest_untrusted_hop_however_it_is_spelled() {
    let xff = "X-Forwarded-For";
    let cases: [(&str, &[&str]); 10] = [
        (xff, &["192.0.2.9, 203.0.113.7, 10.0.0.2"]),
        (xff, &["192.0.2.9,203.0.113.7,,\t10.0.0.2,"]),
        (xff, &["192.0.2.9", "203.0.113.7", "10.0.0.2"]),
        (xff, &["192.0.2.9, 203.0.113.7:51000, 10.0.0.2:80"]),
        (xff, &["[::ffff:203.0.113.7]:443, ::ffff:10.0.0.2"]),
        (xff, &["\"nonsense, 203.0.113.7"]),
        (
            "Forwarded",
            &["for=192.0.2.9, For=\"203.0.113.7:1\";proto=https, for=10.0.0.2"],
        ),
        (
            "Forwarded",
            &["for=\"", "by=10.0.0.2;for=203.0.113.7;host=\"a,b\""],
        ),
        ("X-Real-IP", &["203.0.113.7"]),
        ("X-Real-IP", &["192.0.2.9", "203.0.113.7"]),
    ];
    for (name, lines) in cases {
        assert_eq!(client("10.0.0.1", name, lines), "203.0.113.7", "{lines:?}");
    }
    assert_eq!(client("10.0.0.1", xff, &["192.0.2.9, unknown"]), "10.0.0.1");
    assert_eq!(
        client("10.0.0.1", "forwarded", &["for=\"[2001:DB8::1]:80\""]),
        "2001:db8::1"
    );
}

#[tokio::test(start_paused = true)]
async fn one_client_with_many_addresses_has_one_allowance() {
    let block: fn(usize) -> Call = |i| get().peer(&format!("2001:db8:0:1::{}", i + 1));
    let blocks: fn(usize) -> Call = |i| get().peer(&format!("2001:db8:0:{i}::1"));
    let spellings: fn(usize) -> Call = |i| get().peer(["192.0.2.1", "::ffff:192.0.2.1"][i % 2]);
    let mapped: fn(usize) -> Call = |i| get().peer(&format!("::ffff:192.0.2.{i}"));
    for (key, call, expected) in [
        (ClientIp::new(), block, 2),
        (ClientIp::new(), blocks, 5),
        (ClientIp::new(), spellings, 2),
        (ClientIp::new(), mapped, 5),
        (ClientIp::new().ipv6_prefix(128), block, 5),
        (ClientIp::new().ipv6_prefix(48), blocks, 2),
    ] {
        assert_eq!(passed(&app(hourly(2).per(key)), 5, call).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_list_matches_every_spelling() {
    for entry in [
        "192.0.2.1",
        "::ffff:192.0.2.1",
        "192.0.2.77/24",
        "::FFFF:c000:200/120",
    ] {
        let app = app(IpFilterLayer::new().deny(list(entry)));
        for (peer, status) in [
            ("192.0.2.1", 403),
            ("::ffff:192.0.2.1", 403),
            ("192.0.3.1", 200),
        ] {
            assert_eq!(
                get().peer(peer).send(&app).await.status,
                status,
                "{peer} in {entry}"
            );
        }
    }
}

#[test]
fn a_typo_in_a_list_is_an_error_that_names_the_entry() {
    for entry in [
        "10.0.0.0/33",
        "10.0.0/8",
        "10.0.0.256",
        "::/129",
        "10.0.0.0/",
        "localhost",
    ] {
        let error = AddressList::parse(["192.0.2.1", entry]).unwrap_err();
        assert!(error.to_string().contains(entry));
    }
}

#[tokio::test(start_paused = true)]
async fn exempt_wins_over_deny_which_wins_over_allow() {
    let filter = IpFilterLayer::new()
        .allow(list("192.0.2.0/24"))
        .deny(list("192.0.2.128/25"))
        .exempt(list("192.0.2.200, 203.0.113.1"))
        .client_ip(behind_proxy());
    let app = app(filter);
    for (address, status) in [
        ("192.0.2.127", 200),
        ("192.0.2.128", 403),
        ("192.0.2.200", 200),
        ("203.0.113.1", 200),
        ("203.0.113.2", 403),
    ] {
        for call in [
            get().peer(address),
            get().peer("10.0.0.1").header("x-forwarded-for", address),
        ] {
            assert_eq!(call.send(&app).await.status, status, "{address}");
        }
    }
    assert_eq!(get().outcome(&app).await, "address_denied", "no peer");
}

#[tokio::test(start_paused = true)]
async fn an_empty_allow_list_admits_nobody() {
    let app = app(IpFilterLayer::new().allow(list("")));
    assert_eq!(
        get().peer("192.0.2.1").outcome(&app).await,
        "address_denied"
    );
}

#[tokio::test(start_paused = true)]
async fn an_exempt_address_skips_later_layers() {
    let filter = IpFilterLayer::new().exempt(list("192.0.2.1"));
    let app = app((
        filter,
        hourly(0),
        ConcurrencyLimitLayer::new(0),
        BodyLimitLayer::new(0),
    ));
    assert_eq!(chunked(2, 2).peer("192.0.2.1").outcome(&app).await, "ok");
    assert_eq!(get().peer("192.0.2.2").outcome(&app).await, "rate_limited");
}

#[tokio::test(start_paused = true)]
async fn axums_mock_peer_is_seen() {
    let mock = MockConnectInfo(SocketAddr::from(([192, 0, 2, 1], 80)));
    let app = app(IpFilterLayer::new().deny(list("192.0.2.1"))).layer(mock);
    assert_eq!(get().outcome(&app).await, "address_denied");
}

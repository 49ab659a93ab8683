//! The busiest clients.

use std::net::Ipv4Addr;
use std::time::Duration;

use serde_json::{Value, json};
use tower_weir::key::ClientIp;
use tower_weir::policy::Action;

use crate::support::*;

async fn clients(server: &Server, query: &str) -> Vec<Value> {
    let answer = server.get(&format!("/clients{query}")).await;
    answer["clients"].as_array().unwrap().clone()
}

fn row(address: &str, [search, write, other, rejected]: [u64; 4]) -> Value {
    json!({
        "address": address, "requests": search + write + other,
        "search": search, "write": write, "other": other, "rejected": rejected,
    })
}

#[tokio::test(start_paused = true)]
async fn addresses_and_actions_are_those_of_the_policy() {
    let server = Server::with_policy(
        "engine = 'elasticsearch'
         clients = { trusted_proxies = '10.0.0.1', ipv6_prefix = 48 }
         limits.plan = { match.action = 'search', rate = '1/day' }",
    );
    for (peer, client, method, url) in [
        ("10.0.0.1", "2001:db8:1:a::1", "POST", "/books/_count"),
        ("10.0.0.1", "2001:db8:1:b::1", "GET", "/books/_search"),
        ("10.0.0.1", "2001:db8:1:c::1", "DELETE", "/books/_doc/1"),
        (CLIENT, "203.0.113.9", "PUT", "/books"),
    ] {
        server
            .send(
                request_from(peer, method, url).header("x-forwarded-for", client),
                (),
            )
            .await;
    }
    let expected = [
        row("2001:db8:1::/48", [2, 1, 0, 1]),
        row(CLIENT, [0, 0, 1, 0]),
    ];
    assert_eq!(clients(&server, "").await, expected);
}

#[tokio::test(start_paused = true)]
async fn without_a_policy_the_action_is_guessed() {
    let server = Server::new(admin(), service());
    for (method, url) in [("POST", "/books/search"), ("POST", "/books"), ("GET", "/")] {
        server.send(request(method, url), ()).await;
    }
    assert_eq!(clients(&server, "").await, [row("unknown", [1, 1, 1, 0])]);
}

#[tokio::test(start_paused = true)]
async fn the_application_can_say_who_does_what() {
    let client = ClientIp::new().trusted_proxies("10.0.0.1".parse().unwrap());
    let server = Server::new(
        admin().client_ip(client).action(|_| Action::Search),
        service(),
    );
    server
        .send(
            request_from("10.0.0.1", "PUT", "/").header("x-forwarded-for", CLIENT),
            (),
        )
        .await;
    assert_eq!(clients(&server, "").await, [row(CLIENT, [1, 0, 0, 0])]);
}

#[tokio::test(start_paused = true)]
async fn a_busy_client_is_found_among_far_more_than_the_table_holds() {
    let server = Server::new(admin(), service());
    for number in 0..40_000 {
        let passer_by = Ipv4Addr::from_bits(0x0a00_0000 + number).to_string();
        server.visit_from(&passer_by, "GET", "/").await;
        if number % 100 == 0 {
            server.visit("/").await;
        }
    }
    let top = clients(&server, "").await;
    assert_eq!((top.len(), &top[0]["address"]), (10, &json!(CLIENT)));
    assert!((360..=400).contains(&top[0]["requests"].as_u64().unwrap()));
    assert_eq!(top[1]["requests"], 1);
    assert_eq!(clients(&server, "?top=100").await.len(), 100);
}

#[tokio::test(start_paused = true)]
async fn an_old_flood_gives_way_to_whoever_sends_now() {
    let server = Server::with_policy("limits.none.rate = '0/s'");
    for _ in 0..50 {
        server.visit_from("192.0.2.66", "GET", "/").await;
    }
    tokio::time::sleep(Duration::from_secs(20)).await;
    server.visit("/").await;
    assert_eq!(
        clients(&server, "").await[0],
        row("192.0.2.66", [0, 0, 50, 50])
    );
    tokio::time::sleep(Duration::from_secs(11)).await;
    assert_eq!(clients(&server, "").await, [row(CLIENT, [0, 0, 1, 1])]);
}

#[tokio::test]
async fn with_sampling_and_the_log_off_requests_are_not_looked_at() {
    let admin = admin().action(|_| panic!("a request was looked at"));
    let app = service().layer(admin.layer().sample_clients(false));
    let server = Server {
        app,
        api: admin.router(),
        admin,
    };
    assert_eq!(server.visit("/").await, 200);
    assert!(clients(&server, "").await.is_empty());
}

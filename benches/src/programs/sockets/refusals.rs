//! Refusals per second beside the answers of a bare route, with one core each for server and wrk.

use axum::Router;
use axum::routing::get;
use tower_governor::GovernorLayer;
use tower_governor::governor::GovernorConfigBuilder;
use tower_weir::key::ClientIp;
use tower_weir::{Quota, RateLimitLayer};
use tower_weir_benches::report::{median, note, target};

use crate::client::wrk;
use crate::process::{self, Server};

pub fn run() {
    let servers =
        ["bare", "weir", "governor"].map(|guard| Server::role(&format!("refusals {guard}")));
    let rounds: Vec<_> = (0..7)
        .map(|_| servers.each_ref().map(|s| wrk(s.address, 2)))
        .collect();
    assert!(
        rounds
            .iter()
            .all(|[bare, a, b]| bare.refused == 0.0 && a.refused > 0.99 && b.refused > 0.99)
    );
    let of_bare = |at: usize| {
        median(
            rounds
                .iter()
                .map(|round| round[at].per_second / round[0].per_second),
        )
    };
    let bare = median(rounds.iter().map(|round| round[0].per_second));
    let measured = format!("{:.2}× of a bare route's {bare:.0}/s", of_bare(1));
    target("refusals", measured, "≥ 0.9×", of_bare(1) >= 0.9);
    note("tower_governor", format!("{:.2}×", of_bare(2)));
}

pub fn serve(guard: &str) {
    let app = Router::new().route("/", get(async || "ok"));
    let theirs = GovernorConfigBuilder::default()
        .per_second(3_600)
        .burst_size(1)
        .finish();
    let app = match guard {
        "weir" => app.route_layer(RateLimitLayer::new(Quota::per_hour(1)).per(ClientIp::new())),
        "governor" => app.route_layer(GovernorLayer::new(theirs.unwrap())),
        _ => app,
    };
    crate::block_on(process::serve(app));
}

//! What limits add to a request inside an axum router, with its response read to the end.

use std::time::Duration;

use axum::Router;
use axum::routing::get;
use tower::ServiceBuilder;
use tower_governor::GovernorLayer;
use tower_governor::governor::GovernorConfigBuilder;
use tower_governor::key_extractor::GlobalKeyExtractor;
use tower_weir::key::{ApiKey, ClientIp};
use tower_weir::policy::{Policy, PolicyLayer};
use tower_weir::{ConcurrencyLimitLayer, Limits, QuotaHeaders, RateLimitLayer};
use tower_weir_benches::report::{note, ratio};

use crate::layers::{Authorization, Clients};
use crate::limiters::{BURST, our_quota};
use crate::timing::race;

pub fn run() {
    for addresses in [1, 10_000] {
        println!("       from {addresses} address(es):");
        compare(&Clients::new(addresses));
    }
}

/// `Limits::automatic()` on an idle server, beside a fair queue that is set by hand.
pub fn automatic() {
    let slots = ConcurrencyLimitLayer::new(8).queue(1_000, Duration::from_secs(5));
    let by_hand = Limits::new().with(slots.fair_by(ApiKey::new()));
    let app = || Router::new().route("/{index}/_search", get(async || "hits"));
    let guarded = |limits: Limits| app().route_layer(limits.for_axum());
    let apps = [app(), guarded(Limits::automatic()), guarded(by_hand)];
    let (clients, [bare, ours, theirs]) =
        (Clients::new(10_000), apps.map(|app| app.with_state(())));
    let [bare, ours, theirs] = race([
        &mut || clients.time_reading(&bare),
        &mut || clients.time_reading(&ours),
        &mut || clients.time_reading(&theirs),
    ]);
    note(
        "a whole request",
        format!("{:.0} ns, by hand {:.0} ns", ours.nanos, theirs.nanos),
    );
    let (ours, theirs) = (ours.beyond(bare), theirs.beyond(bare));
    let what = format!(
        "added ({:.1} allocations, by hand {:.1})",
        ours.allocations, theirs.allocations
    );
    ratio(&what, "ns", ours.nanos, ("by hand", theirs.nanos), 1.1);
}

fn compare(clients: &Clients) {
    let app = || Router::new().route("/{index}/_search", get(async || "hits"));
    // With no target, the figure is for comparison.
    let added = |what: &str, ours: Router, theirs: Router, at_most: Option<f64>| {
        let [bare, ours, theirs] = [app(), ours, theirs].map(|app| app.with_state(()));
        let [bare, ours, theirs] = race([
            &mut || clients.time_reading(&bare),
            &mut || clients.time_reading(&ours),
            &mut || clients.time_reading(&theirs),
        ]);
        let (ours, theirs) = (ours.beyond(bare), theirs.beyond(bare));
        let what = format!(
            "{what} ({:.1} allocations, peer {:.1})",
            ours.allocations, theirs.allocations
        );
        let (ours, theirs) = (ours.nanos, theirs.nanos);
        match at_most {
            Some(at_most) => ratio(&what, "ns", ours, ("peer", theirs), at_most),
            None => note(
                &what,
                format!("{ours:.1} ns, peer {theirs:.1} ns, {:.2}×", ours / theirs),
            ),
        }
    };
    let mut config = GovernorConfigBuilder::default();
    let config = config.per_second(1).burst_size(BURST);
    let rate = || RateLimitLayer::new(our_quota());
    let per_address = || rate().per(ClientIp::new());

    let one = app().route_layer(GovernorLayer::new(config.finish().unwrap()));
    added(
        "a layer that does nothing",
        app().route_layer(tower::layer::util::Identity::new()),
        one.clone(),
        None,
    );
    added(
        "one per-address layer",
        app().route_layer(per_address().for_axum()),
        one,
        Some(1.0),
    );
    let theirs = app().route_layer(GovernorLayer::new(config.use_headers().finish().unwrap()));
    for headers in [QuotaHeaders::XRateLimit, QuotaHeaders::Ietf10] {
        let ours = app().route_layer(per_address().quota_headers(headers).for_axum());
        added(
            &format!("with {headers:?} headers"),
            ours,
            theirs.clone(),
            Some(0.95),
        );
    }

    let total = GovernorLayer::new(config.key_extractor(GlobalKeyExtractor).finish().unwrap());
    let by_address = GovernorLayer::new(config.finish().unwrap());
    let by_key = GovernorLayer::new(config.key_extractor(Authorization).finish().unwrap());
    let stack = ServiceBuilder::new()
        .layer(total.clone())
        .layer(by_address.clone())
        .layer(by_key.clone());
    let four = app().route_layer(stack.concurrency_limit(8));
    let one_by_one = app()
        .route_layer(tower::limit::ConcurrencyLimitLayer::new(8))
        .route_layer(by_key)
        .route_layer(by_address)
        .route_layer(total);
    let limits = |slots: ConcurrencyLimitLayer| {
        let rates = Limits::new()
            .with(rate())
            .with(per_address())
            .with(rate().per(ApiKey::new()));
        app().route_layer(rates.with(slots).for_axum())
    };
    let slots = || ConcurrencyLimitLayer::new(8);
    let fair = || {
        slots()
            .queue(1_000, Duration::from_secs(5))
            .fair_by(ApiKey::new())
    };
    added(
        "three rates and a fair queue as Limits",
        limits(fair()),
        four.clone(),
        Some(1.15),
    );
    added(
        "the same with no queue, as the peer has none",
        limits(slots()),
        four.clone(),
        None,
    );
    added(
        "the first, beside peers that each have a route_layer",
        limits(fair()),
        one_by_one,
        None,
    );

    let quota = format!("rate = '1/s', burst = {BURST}");
    let policy = Policy::from_toml(&format!(
        "[limits]\ntotal = {{ {quota} }}\naddress = {{ per = 'ip', {quota} }}\nkey = {{ per = 'api_key', {quota} }}\n\
         slots = {{ concurrency = 8, max_wait = '5s', fair_by = 'api_key' }}"
    ));
    let policy = PolicyLayer::new(policy.unwrap())
        .unwrap()
        .reclaim_stalled(true);
    added(
        "those four as a policy",
        app().route_layer(policy.for_axum()),
        four,
        Some(1.5),
    );
}

//! A set-up that cannot do what it says warns once, names the fix, and runs on.

use axum::Router;
use tower_weir::key::{ApiKey, ClientIp, Extension, Header, MissingKey};
use tower_weir::{
    Adaptive, BacklogLayer, ConcurrencyLimitLayer, Criticality, IpFilterLayer, Limits, MemoryLayer,
    Quota, Signal, ThroughputLayer,
};

use crate::support::*;

type Make = fn() -> Router;

#[derive(Clone, Hash)]
struct User(u32);

/// The warnings from making an app and sending it 150 requests, which all pass.
async fn warnings(make: Make, call: fn() -> Call) -> Vec<String> {
    start_logging();
    let before = logged("WARN").len();
    assert_eq!(passed(&make(), 150, |_| call()).await, 150);
    logged("WARN").split_off(before)
}

fn visitor() -> Call {
    get().peer("192.0.2.1").key("a").extension(7_u32)
}

fn plenty() -> tower_weir::RateLimitLayer {
    hourly(1_000)
}

fn slots() -> ConcurrencyLimitLayer {
    ConcurrencyLimitLayer::new(1)
}

#[tokio::test(start_paused = true)]
async fn each_mistake_gets_one_warning_with_its_fix() {
    #[rustfmt::skip]
    let rows: [(Make, &str); 16] = [
        (|| app(plenty().per(Extension::<User>::new())), "mistakes::User`"),
        (|| app(plenty().per((ApiKey::new(), Extension::<User>::new()))), "inside the layer that inserts"),
        (|| app(plenty().per(Extension::<User>::new()).on_missing_key(MissingKey::Skip)), "mistakes::User`"),
        (|| app(slots().queue(1, secs(1)).fair_by(Extension::<User>::new())), "mistakes::User`"),
        (|| app(plenty().per(Header::new("x-tenant:"))), "no space or colon"),
        (|| app(plenty().per(Header::new("x-tennant"))), "read what your clients send"),
        (|| app(plenty().per(ClientIp::new().forwarded_header("x-real-ip"))), "`trusted_proxies`"),
        (|| app(IpFilterLayer::new().deny("::1".parse().unwrap()).client_ip(ClientIp::new().forwarded_header("forwarded"))), "`trusted_proxies`"),
        (|| app(slots().fair_by(ApiKey::new())), "add a `queue`"),
        (|| app(Limits::new().with(plenty().fair_by(ApiKey::new()))), "add a `queue`"),
        (|| app(ThroughputLayer::new(Quota::per_second(9)).criticality(|_| Criticality::Critical)), "add a `queue`"),
        (|| app(slots().newest_first(true)), "add a `queue`"),
        (|| app(BacklogLayer::new().weights(|_| 2)), "add `fair_by`"),
        (|| app(ConcurrencyLimitLayer::adaptive(Adaptive::new().time_body(true)).release_at_head(true)), "drop `release_at_head`"),
        (|| app(plenty().per(ApiKey::new()).max_keys(0)), "raise `max_keys`"),
        (|| app(slots().per(ApiKey::new()).max_keys(0)), "raise `max_keys`"),
    ];
    for (row, (make, fix)) in rows.into_iter().enumerate() {
        let warnings = warnings(make, visitor).await;
        assert!(
            warnings.len() == 1 && warnings[0].contains(fix),
            "row {row}: {warnings:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_option_that_a_clone_shares_with_its_original_gets_a_warning() {
    fn beside<L: Clone>(original: L, change: fn(L) -> L) -> Router {
        drop(change(original.clone()));
        app(Limits::new())
    }
    #[rustfmt::skip]
    let rows: [Make; 6] = [
        || beside(plenty(), |it| it.watch(true)),
        || beside(plenty(), |it| it.per(ApiKey::new()).name("login").message("slow down")),
        || beside(slots(), |it| it.max_keys(9)),
        || beside(MemoryLayer::new(), |it| it.limit_bytes(9)),
        || beside(IpFilterLayer::new(), |it| it.deny("10.0.0.0/8".parse().unwrap())),
        || beside(BacklogLayer::new(), |it| it.signal(Signal::new("jobs", || 0))),
    ];
    for (row, make) in rows.into_iter().enumerate() {
        let warnings = warnings(make, visitor).await;
        assert!(
            warnings.len() == 1 && warnings[0].contains("with `new`"),
            "row {row}: {warnings:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn sound_set_ups_get_none() {
    fn changed_through_handles() -> Router {
        let (rate, memory) = (plenty(), MemoryLayer::new());
        let (handle, other) = (rate.handle(), memory.handle());
        let rate = rate.name("plan");
        handle.set_watch(true);
        other.set_limit_bytes(1 << 40);
        app((rate.clone().exempt_if(|_| false), rate))
    }
    let behind_proxy = || {
        let client = ClientIp::new().forwarded_header("x-real-ip");
        app(plenty().per(client.trusted_proxies("10.0.0.0/8".parse().unwrap())))
    };
    let keyed = || {
        app(slots()
            .per(Extension::<u32>::new())
            .queue(1, secs(1))
            .fair_by(ApiKey::new()))
    };
    for make in [changed_through_handles, behind_proxy, keyed] {
        assert_eq!(warnings(make, visitor).await, [""; 0]);
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_peer_address_the_warning_has_a_way_out_for_axum_0_7() {
    let warnings = warnings(|| app(plenty().per(ClientIp::new())), get).await;
    assert!(
        warnings.len() == 1 && warnings[0].contains("on axum 0.7"),
        "{warnings:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn keyless_requests_are_counted_and_are_no_mistake_beside_keyed_ones() {
    let layer = plenty().per(Extension::<User>::new());
    let (handle, app) = (layer.handle(), app(layer));
    get().extension(User(1)).send(&app).await;
    passed(&app, 150, |_| get()).await;
    assert_eq!((handle.stats().keyless, logged("WARN").len()), (150, 0));
}

#[tokio::test(start_paused = true)]
async fn a_newcomer_to_a_full_table_is_told_so_and_counted() {
    let layer = hourly(1).per(ApiKey::new()).max_keys(1);
    let (handle, app) = (layer.handle(), app(layer));
    assert_eq!(passed(&app, 2, |key| get().key(key)).await, 2);
    assert!(
        get()
            .key(0)
            .send(&app)
            .await
            .message()
            .contains("allows 1 request")
    );
    assert!(
        get()
            .key(2)
            .send(&app)
            .await
            .message()
            .contains("full table of keys")
    );
    assert_eq!(handle.stats().beyond_max_keys, 2);
}

#[cfg(feature = "policy")]
#[tokio::test(start_paused = true)]
async fn a_policy_warns_of_what_the_application_does_not_give_it() {
    use tower_weir::policy::{Policy, PolicyLayer, RequestInfo};

    let policy =
        |keys: &str| Policy::from_toml(&format!("limits.a = {{ rate = '9/s', {keys} }}")).unwrap();
    for (keys, fix) in [
        ("match.action = 'search'", "set `engine`"),
        ("match.index = 'books'", "set `engine`"),
        ("per = 'index'", "set `engine`"),
        ("operations = '9/s'", "set `engine`"),
        ("match.tags.plan = 'free'", "`tag` or `describe`"),
        ("per = 'tag:plan'", "`tag` or `describe`"),
    ] {
        start_logging();
        let before = logged("WARN").len();
        let layer = || PolicyLayer::new(policy(keys)).unwrap();
        drop(app(layer().describe(|_| RequestInfo::new())));
        if keys.contains("tag") {
            drop(app(layer().tag("plan", "free")));
        }
        assert_eq!(logged("WARN").len(), before, "{keys}");

        let changed = PolicyLayer::new(Policy::default()).unwrap();
        drop((app(layer()), app(changed.clone())));
        changed.handle().set_policy(policy(keys)).unwrap();
        changed.handle().set_watch("a", true).unwrap();
        let warnings = logged("WARN").split_off(before);
        assert!(
            warnings.len() == 2 && warnings.iter().all(|it| it.contains(fix)),
            "{warnings:?}"
        );
    }
}

#[cfg(feature = "policy")]
#[tokio::test(start_paused = true)]
async fn a_policy_warns_of_a_header_that_no_request_has() {
    use tower_weir::policy::{Policy, PolicyLayer};

    let make = || {
        let policy = Policy::from_toml("limits.a = { rate = '999/s', per = 'header:x-tennant' }");
        app(PolicyLayer::new(policy.unwrap()).unwrap())
    };
    let warnings = warnings(make, visitor).await;
    assert!(
        warnings.len() == 1 && warnings[0].contains("`per` names"),
        "{warnings:?}"
    );
}

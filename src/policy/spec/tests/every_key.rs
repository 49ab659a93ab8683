use std::time::Duration;

use http::{Method, StatusCode};

use super::{EVERY_KEY, load};
use crate::policy::spec::{Amount, Concurrency, KeyPart, Limit, Measure, Policy};
use crate::search::{Action, Engine};
use crate::{AddressList, Format, OnFailure, OnTimeout, Quota, QuotaHeaders};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn the_sections_have_their_values() {
    let policy = load(EVERY_KEY);
    assert_eq!(
        (policy.engine, policy.enabled),
        (Some(Engine::OpenSearch), false)
    );
    assert_eq!(policy.max_counted_body, 20_000_000);
    assert_eq!(
        (policy.format(), policy.response.headers),
        (Format::Problem, QuotaHeaders::Ietf10)
    );

    let list = |text| AddressList::parse([text]).unwrap();
    let clients = policy.clients;
    assert_eq!(
        (clients.forwarded_header.as_str(), clients.ipv6_prefix),
        ("x-real-ip", 56)
    );
    assert!(
        clients.trusted_proxies == list("10.1.0.0/16") && clients.exempt == list("10.2.0.0/24")
    );
    assert!(clients.allow == list("203.0.113.0/24"));
    assert!(clients.deny == list("203.0.113.128/25,2001:db8:bad::/48"));
    assert!(
        clients.exempt_paths[0].matches("/ready") && clients.exempt_paths[1].matches("/internal/a")
    );

    let memory = policy.memory.unwrap();
    assert_eq!(
        (memory.limit, memory.release),
        (Amount::Bytes(3 << 30), Amount::Percent(10.0))
    );
    assert_eq!(memory.max_held, 300);
    assert_eq!((memory.large_request, memory.factor), (256 << 10, 2.5));
    assert_eq!(
        (memory.max_hold, memory.body_timeout),
        (20 * SECOND, 4 * SECOND)
    );
    assert_eq!(
        (memory.on_timeout, memory.admit_when_idle),
        (OnTimeout::Keep, false)
    );

    let connections = policy.connections.unwrap();
    assert_eq!(
        (connections.max, connections.max_per_ip),
        (Some(4000), Some(64))
    );
    assert_eq!(connections.rate, Some(Quota::new(250, SECOND).burst(500)));
    assert_eq!(connections.warmup, Some(30 * SECOND));

    let store = policy.store.unwrap();
    assert_eq!(
        store.redis[0].expose(),
        "redis://app:example-password@127.0.0.1:7001"
    );
    assert_eq!(
        (store.redis.len(), store.cluster, store.lease),
        (2, true, false)
    );
    assert_eq!(
        (&*store.prefix, store.secret.unwrap().expose()),
        ("shop", "example-secret")
    );
    assert_eq!(
        (store.timeout.as_millis(), store.on_failure),
        (80, OnFailure::Reject)
    );
}

#[test]
fn the_limits_have_their_values() {
    let policy = load(EVERY_KEY);
    let limit = &policy.limits["imports"];
    let per: Vec<_> = limit.per.iter().map(ToString::to_string).collect();
    assert_eq!(
        per.join(" "),
        "api_key header:x-team host index ip path:tenant tag:plan"
    );
    assert_eq!(
        limit.measures,
        [
            Measure::Rate(Quota::new(90, 60 * SECOND).burst(15)),
            Measure::Operations(Quota::new(2500, SECOND).burst(7500)),
            Measure::Throughput(Quota::new(8 << 20, SECOND).burst(24 << 20)),
            Measure::Concurrency(Concurrency::Fixed(6)),
            Measure::ConcurrentOperations(12_000),
            Measure::MaxBody(12 << 20),
            Measure::MaxOperations(3000),
        ]
    );
    assert_eq!((limit.queue, limit.max_wait), (40, Some(SECOND * 3 / 2)));
    assert_eq!(limit.fair_by, [KeyPart::ApiKey]);
    assert_eq!(
        ["gold-key-1", "gold-2", "other"].map(|key| limit.weight_of(key)),
        [9, 4, 1]
    );
    assert_eq!((limit.priority, limit.max_keys), (-2, 5000));
    assert_eq!(
        (limit.watch, limit.shared, limit.enabled),
        (true, true, false)
    );
    assert_eq!(limit.status, Some(StatusCode::SERVICE_UNAVAILABLE));
    assert_eq!(limit.message.as_deref(), Some("Imports are paused"));

    let matching = &limit.matching;
    assert_eq!(matching.method, [Method::POST, Method::PUT]);
    assert_eq!(matching.action, [Action::Write, Action::Update]);
    assert_eq!(
        matching.path[0].capture("/tenants/a/v2/b", "tenant"),
        Some("a")
    );
    assert_eq!(
        matching.path_regex[0].capture("/tenants/a/v2/b", "version"),
        Some("2")
    );
    assert!(matching.index[0].matches("orders-1") && matching.host[0].matches("a.example.com"));
    assert!(matching.tags["plan"][1].matches("trial-7"));

    assert_eq!(
        policy.limits["queries"].summary(),
        r#"concurrency="adaptive" queue=1000 max_wait="300ms" priority=0 watch=false shared=false enabled=true max_keys=1000000"#
    );
}

#[test]
fn the_defaults_are_as_documented() {
    assert_eq!(load(""), Policy::default());
    assert_eq!(
        load("[memory]\n[store]\nredis = 'redis://a'").summaries(),
        [
            r#"policy: enabled=true max_counted_body="100MiB""#,
            r#"response: format="json" headers="none""#,
            r#"clients: forwarded_header="x-forwarded-for" ipv6_prefix=64"#,
            r#"memory: limit="80%" large_request="64KiB" factor=1.0 release="5%" max_hold="1min" on_timeout="reject" max_held=1000 body_timeout="10s" admit_when_idle=true"#,
            r#"store: redis="redis://a" cluster=false prefix="weir" lease=true timeout="50ms" on_failure="local""#,
        ]
    );
}

#[test]
fn the_builder_sets_every_key() {
    let imports = Limit::builder()
        .method(Method::POST)
        .method(Method::PUT)
        .path("/tenants/{tenant}/*")
        .path_regex(".*/v(?<version>[0-9]+)/.*")
        .action(Action::Write)
        .action(Action::Update)
        .index("orders-*")
        .host("*.example.com")
        .tag("plan", "free")
        .tag("plan", "trial-*")
        .per("ip, api_key, index, host, header:x-team, tag:plan")
        .per("path:tenant")
        .rate(Quota::new(90, 60 * SECOND).burst(15))
        .operations(Quota::new(2500, SECOND).burst(7500))
        .throughput(Quota::new(8 << 20, SECOND).burst(24 << 20))
        .concurrency(6)
        .concurrent_operations(12_000)
        .queue(40)
        .max_wait(SECOND * 3 / 2)
        .fair_by("api_key")
        .weight("gold-*", 4)
        .weight("gold-key-1", 9)
        .max_body(12 << 20)
        .max_operations(3000)
        .priority(-2)
        .watch(true)
        .shared(true)
        .enabled(false)
        .status(StatusCode::SERVICE_UNAVAILABLE)
        .message("Imports are paused")
        .max_keys(5000);
    let built = Policy::builder()
        .engine(Engine::OpenSearch)
        .enabled(false)
        .max_counted_body(20_000_000)
        .response_format(Format::Problem)
        .response_headers(QuotaHeaders::Ietf10)
        .trusted_proxies("10.1.0.0/16")
        .forwarded_header("x-real-ip")
        .ipv6_prefix(56)
        .exempt("10.2.0.0/24")
        .allow("203.0.113.0/24")
        .deny("203.0.113.128/25")
        .deny("2001:db8:bad::/48")
        .exempt_path("/ready")
        .exempt_path("/internal/*")
        .limit("imports", imports.build().unwrap())
        .limit(
            "queries",
            Limit::builder()
                .adaptive_concurrency()
                .max_wait(SECOND * 3 / 10),
        )
        .memory_limit_bytes(3 << 30)
        .memory_large_request(256 << 10)
        .memory_factor(2.5)
        .memory_release_percent(10.0)
        .memory_max_hold(20 * SECOND)
        .memory_on_timeout(OnTimeout::Keep)
        .memory_max_held(300)
        .memory_body_timeout(4 * SECOND)
        .memory_admit_when_idle(false)
        .connections_max(4000)
        .connections_max_per_ip(64)
        .connections_rate(Quota::new(250, SECOND).burst(500))
        .connections_warmup(30 * SECOND)
        .store_redis("redis://app:example-password@127.0.0.1:7001")
        .store_redis("redis://127.0.0.1:7002")
        .store_cluster(true)
        .store_prefix("shop")
        .store_secret("example-secret")
        .store_lease(false)
        .store_timeout(SECOND * 2 / 25)
        .store_on_failure(OnFailure::Reject);
    assert_eq!(built.build().unwrap(), load(EVERY_KEY));
}

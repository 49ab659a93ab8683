//! `Limits`: several layers with one decision.

use axum::Router;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use tokio::time::sleep;
use tower_weir::key::{ApiKey, ClientIp, Header};
use tower_weir::{
    BacklogLayer, BodyLimitLayer, ConcurrencyLimitLayer, EmergencyBlock, Format, IpFilterLayer,
    Limits, MemoryLayer, MemoryReading, Quota, QuotaHeaders, RateLimitLayer, Signal,
    ThroughputLayer,
};

use crate::support::*;

/// The layers in a `Limits` as given, and the other way round. Each is made anew for each order.
macro_rules! both_orders {
    ($($layer:expr),+ $(,)?) => {{
        let adders: &[&dyn Fn(Limits) -> Limits] = &[$(&|limits: Limits| limits.with($layer)),+];
        [
            app(adders.iter().fold(Limits::new(), |limits, add| add(limits))),
            app(adders.iter().rfold(Limits::new(), |limits, add| add(limits))),
        ]
    }};
}

fn slots(count: usize, max_wait: u64) -> ConcurrencyLimitLayer {
    ConcurrencyLimitLayer::new(count).queue(99, ms(max_wait))
}

fn memory(bytes: u64) -> MemoryLayer {
    let probe = || Ok(MemoryReading::new(0, 1 << 30));
    MemoryLayer::new().probe(probe).limit_bytes(bytes)
}

#[tokio::test(start_paused = true)]
async fn a_keys_waiters_take_none_of_the_total() {
    for app in both_orders![slots(4, 1_000), slots(1, 10_000).per(ApiKey::new())] {
        let calls = ["a", "a", "a", "a", "b"].map(|key| get().key(key).work(2_000));
        assert_eq!(race(&app, calls).await[4], ("ok", 2_000));
    }
}

#[tokio::test(start_paused = true)]
async fn those_who_wait_for_a_narrow_limit_take_none_of_a_wide_one() {
    let exports = || slots(1, 60_000).exempt_if(|head| head.path() != "/export");
    for app in both_orders![slots(2, 10), exports()] {
        let calls = ["/export", "/export", "/export", "/"].map(|path| get().path(path).work(100));
        assert_eq!(race(&app, calls).await[3], ("ok", 100));
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_waits_for_tokens_has_no_slot() {
    let rate = || RateLimitLayer::new(Quota::per_second(1)).per(ApiKey::new());
    for app in both_orders![ConcurrencyLimitLayer::new(1), rate().queue(9, secs(9))] {
        get().key("a").send(&app).await;
        let replies = race(&app, [get().key("a"), get().key("b")]).await;
        assert_eq!(replies, [("ok", 1_000), ("ok", 0)]);
    }
}

#[tokio::test(start_paused = true)]
async fn the_longest_wait_is_the_answer_and_only_its_limit_counts_it() {
    let rate = |quota| RateLimitLayer::new(quota).per(ApiKey::new());
    for app in both_orders![
        rate(Quota::per_second(1)),
        hourly(1),
        rate(Quota::per_day(1))
    ] {
        get().send(&app).await;
        assert_eq!(get().send(&app).await.header("retry-after"), Some("86400"));
    }
    let (second, hour) = (rate(Quota::per_second(1)), hourly(1));
    let app = app(Limits::new().with(second.clone()).with(hour.clone()));
    assert_eq!(passed(&app, 3, |_| get()).await, 1);
    let counts = [second, hour]
        .map(|it| it.handle().stats())
        .map(|it| (it.admitted, it.rejected));
    assert_eq!(counts, [(1, 0), (1, 2)]);
}

#[tokio::test(start_paused = true)]
async fn a_request_that_can_never_pass_is_not_told_to_retry() {
    let heavy = || ConcurrencyLimitLayer::new(2).cost(cost);
    for app in both_orders![
        hourly(0),
        BodyLimitLayer::new(9),
        hourly(5).cost(cost),
        heavy()
    ] {
        for call in [post(10), get().cost(6), get().cost(3)] {
            let reply = call.send(&app).await;
            assert_eq!((reply.status, reply.header("retry-after")), (413, None));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_by_any_kind_costs_the_others_nothing() {
    let only_here = |head: &tower_weir::RequestHead<'_>| head.path() != "/closed";
    let behind = || BacklogLayer::new().signal(Signal::new("jobs", || 1).refuse_above(0));
    let open = || {
        let bytes = ThroughputLayer::new(Quota::per_hour(100_000));
        let limits = Limits::new().with(hourly(1)).with(bytes);
        limits.with(ConcurrencyLimitLayer::new(1))
    };
    for limits in [
        open().with(hourly(0).exempt_if(only_here)),
        open().with(BodyLimitLayer::new(1).exempt_if(only_here)),
        open().with(behind().exempt_if(only_here)),
        open().with(memory(0).max_hold(secs(1)).exempt_if(only_here)),
        open().with(ConcurrencyLimitLayer::new(0).exempt_if(only_here)),
    ] {
        let app = app(limits);
        assert_eq!(passed(&app, 3, |_| post(100_000).path("/closed")).await, 0);
        assert_eq!(passed(&app, 3, |_| post(100_000)).await, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn an_exempt_address_passes_every_limit_here_and_further_in() {
    let block = EmergencyBlock::new();
    block.set_enabled(true);
    let list = || "192.0.2.1".parse().unwrap();
    let (deny, exempt) = (
        || IpFilterLayer::new().deny(list()),
        || IpFilterLayer::new().exempt(list()),
    );
    for app in both_orders![hourly(0).blocked_by(&block), deny(), exempt()] {
        assert_eq!(get().peer("192.0.2.1").outcome(&app).await, "ok");
        assert_eq!(get().peer("192.0.2.2").outcome(&app).await, "blocked");
    }
    let app = app((Limits::new().with(exempt()), hourly(0)));
    assert_eq!(get().peer("192.0.2.1").outcome(&app).await, "ok");
}

#[tokio::test(start_paused = true)]
async fn each_limit_answers_in_its_own_format_also_after_a_wait_or_half_a_body() {
    let limits = Limits::new()
        .mapper(Format::Problem)
        .with(hourly(4).quota_headers(QuotaHeaders::XRateLimit))
        .with(BodyLimitLayer::new(4).mapper(Format::Algolia))
        .with(slots(1, 10).mapper(Format::Qdrant))
        .with(None::<MemoryLayer>);
    let app = app(limits);
    assert_eq!(chunked(5, 1).send(&app).await.json()["status"], 413);
    let running = get().work(100).start(&app).await;
    assert!(get().send(&app).await.json()["status"]["error"].is_string());
    assert_eq!(
        running.reply().await.header("x-ratelimit-remaining"),
        Some("3")
    );
    assert_eq!(passed(&app, 4, |_| get()).await, 3);
    let refused = get().send(&app).await;
    assert_eq!(
        refused.header("content-type"),
        Some("application/problem+json")
    );
}

#[tokio::test(start_paused = true)]
async fn limits_that_share_layers_in_any_order_cannot_deadlock() {
    let (a, b) = (slots(1, 9_000), slots(1, 9_000));
    let one = app(Limits::new().with(a.clone()).with(b.clone()));
    let twice = app(Limits::new().with(b).with(a.clone()).with(a));
    let mut started = Vec::new();
    for app in [&one, &twice].repeat(5) {
        started.push(get().work(10).start(app).await);
    }
    for call in started {
        assert_eq!(call.reply().await.outcome(), "ok");
    }
}

#[tokio::test(start_paused = true)]
async fn an_upload_never_waits_to_grow_for_one_that_waits_for_its_slot() {
    let rate = || RateLimitLayer::new(Quota::per_second(9));
    let own = || slots(1, 30_000).per(ApiKey::new());
    for app in both_orders![memory(1 << 20), rate(), own(), slots(2, 30_000)] {
        // The older reservation waits behind its key, and then for the slot of the stream.
        get().key("a").work(100).start(&app).await;
        let older = post(500_000).key("a").start(&app).await;
        let (mut sender, call) = piped();
        let stream = call.key("b").start(&app).await;
        sender.send_data(vec![0; 70_000].into()).await.unwrap();
        get().key("c").work(50_000).start(&app).await;
        sleep(ms(200)).await;
        sender.send_data(vec![0; 900_000].into()).await.unwrap();
        drop(sender);
        assert_eq!(stream.reply().await.timed(), ("ok", 200));
        assert_eq!(older.reply().await.timed(), ("ok", 200));
    }
}

/// A kind of limit, its key, its size, its period or work, and how long it waits.
type Spec = (u8, u8, u64, u64, u64);
/// The milliseconds since the one before, the client, the team, the body's bytes and the work.
type Arrival = (u64, u8, u8, usize, u16);

fn add(limits: Limits, name: String, (kind, key, size, period, wait): Spec) -> Limits {
    macro_rules! keyed {
        ($layer:expr) => {{
            let layer = $layer.name(name).queue(2, ms(wait));
            limits.with(match key {
                0 => layer,
                1 => layer.per(ApiKey::new()),
                2 => layer.per(ClientIp::new()),
                3 => layer.per(Header::new("x-api-key")),
                _ => layer.per(Header::new("x-team")),
            })
        }};
    }
    match kind {
        0 | 1 => keyed!(RateLimitLayer::new(Quota::new(size, ms(period)))),
        2 => keyed!(ThroughputLayer::new(Quota::new(size * 100, ms(period)))),
        3..=5 => keyed!(ConcurrencyLimitLayer::new(size as usize)),
        6 => limits.with(BodyLimitLayer::new(size * 60).name(name)),
        _ => limits.with(
            memory(size * 100)
                .large_request(50)
                .max_hold(ms(wait))
                .name(name),
        ),
    }
}

/// Whether each request is admitted, and its `Retry-After`.
#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn outcomes(specs: &[Spec], arrivals: &[Arrival]) -> Vec<(bool, Option<String>)> {
    let named = specs.iter().enumerate();
    let limits = named.fold(Limits::new(), |limits, (at, spec)| {
        add(limits, format!("l{at}"), *spec)
    });
    let app: Router = app(limits);
    let mut started = Vec::new();
    for &(gap, client, team, bytes, work) in arrivals {
        sleep(ms(gap)).await;
        let call = post(bytes).key(client).header("x-team", team).work(work);
        started.push(
            call.peer(&format!("192.0.2.{}", client / 2))
                .start(&app)
                .await,
        );
    }
    let mut outcomes = Vec::new();
    for call in started {
        let reply = call.reply().await;
        outcomes.push((
            reply.status == 200,
            reply.header("retry-after").map(String::from),
        ));
    }
    outcomes
}

fn specs() -> impl Strategy<Value = (Vec<Spec>, Vec<Spec>)> {
    let periods = prop::sample::select(&[300, 2_000, 60_000]);
    let waits = prop::sample::select(&[0, 0, 250, 3_000]);
    let spec = (0..8u8, 0..5u8, 1..5u64, periods, waits);
    let given = prop::collection::vec(spec, 2..7);
    given.prop_flat_map(|specs| (Just(specs.clone()), Just(specs).prop_shuffle()))
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(10), failure_persistence: None, ..Config::with_cases(150) })]

    #[test]
    fn neither_names_nor_order_change_who_is_admitted_or_when_to_retry(
        (given, shuffled) in specs(),
        arrivals in prop::collection::vec((0..90u64, 0..4u8, 0..3u8, 0..130usize, 1..400u16), 30),
    ) {
        prop_assert_eq!(outcomes(&given, &arrivals), outcomes(&shuffled, &arrivals));
    }
}

//! Who goes first wherever requests wait: slot time, a queue that stays full, criticality and deadlines.

use std::collections::BTreeSet;
use std::iter::repeat_n;

use axum::Router;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tower_weir::key::ApiKey;
use tower_weir::{
    BacklogLayer, ConcurrencyLimitLayer, Criticality, Limits, MemoryLayer, MemoryReading, Quota,
    RateLimitLayer, RequestHead, Signal, ThroughputLayer,
};

use crate::support::*;

fn one_slot(len: usize) -> ConcurrencyLimitLayer {
    ConcurrencyLimitLayer::new(1).queue(len, secs(5))
}

fn by_path(head: &RequestHead<'_>) -> Criticality {
    match head.path() {
        "/critical" => Criticality::Critical,
        "/sheddable" => Criticality::Sheddable,
        _ => Criticality::Normal,
    }
}

/// Clients that each wait for an answer and then ask again, for 20 s. Gives all their replies.
async fn closed_loop(app: &Router, clients: usize, call: impl Fn() -> Call) -> Vec<Reply> {
    let end = Instant::now() + secs(20);
    let client = async |_| {
        let mut replies = Vec::new();
        while Instant::now() < end {
            replies.push(call().send(app).await);
        }
        replies
    };
    let replies = join_all((0..clients).map(client)).await;
    replies.into_iter().flatten().collect()
}

#[tokio::test(start_paused = true)]
async fn keys_share_slot_time_by_weight_whatever_their_requests_cost() {
    for (weight, work) in [(1, 50), (3, 50), (3, 2)] {
        let gold = move |head: &RequestHead<'_>| match head.header("x-api-key") {
            Some("gold") => weight,
            _ => 1,
        };
        let app = app(one_slot(99).fair_by(ApiKey::new()).weights(gold));
        let (gold, plain) = tokio::join!(
            closed_loop(&app, 4, || get().key("gold").work(work)),
            closed_loop(&app, 4, || get().key("plain").work(10)),
        );
        let ratio = (gold.len() * usize::from(work)) as f64 / (plain.len() * 10) as f64;
        assert!(
            (ratio / f64::from(weight) - 1.0).abs() < 0.1,
            "{ratio} at {weight}, {work}"
        );
    }
}

/// One request each 10 ms, each of 20 ms. Gives the order in which they end.
async fn order_under_overload(layer: ConcurrencyLimitLayer) -> Vec<usize> {
    let (app, mut started) = (app(layer), Vec::new());
    for _ in 0..40 {
        started.push(get().key("a").work(20).start(&app).await);
        sleep(ms(10)).await;
    }
    let replies = join_all(started.into_iter().map(Started::reply)).await;
    assert!(replies.iter().all(|reply| reply.outcome() == "ok"));
    let mut order = Vec::from_iter(0..40);
    order.sort_by_key(|&i| ms(10 * i as u64) + replies[i].took);
    order
}

#[tokio::test(start_paused = true)]
async fn only_a_fair_queue_serves_the_newest_first_unless_told_otherwise() {
    let fair = || one_slot(99).fair_by(ApiKey::new());
    for (layer, is_in_order) in [
        (one_slot(99), true),
        (one_slot(99).newest_first(true), false),
        (fair(), false),
        (fair().newest_first(false), true),
    ] {
        let order = order_under_overload(layer).await;
        assert!(
            order[..5].is_sorted(),
            "a young queue keeps its order: {order:?}"
        );
        assert_eq!(order.is_sorted(), is_in_order, "{order:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn clients_that_wait_for_each_answer_are_not_starved() {
    let app = app(one_slot(99).fair_by(ApiKey::new()));
    let replies = closed_loop(&app, 50, || get().key("batch").work(10)).await;
    assert!(replies.iter().all(|reply| reply.outcome() == "ok"));
    assert!(replies.len() >= 2_000);
}

#[tokio::test(start_paused = true)]
async fn a_waiter_whose_grpc_timeout_has_passed_never_runs() {
    let slow_bucket = RateLimitLayer::new(Quota::per_second(1)).queue(9, secs(5));
    for limits in [
        Limits::new().with(one_slot(9)),
        Limits::new().with(slow_bucket),
    ] {
        let within = |timeout| get().header("grpc-timeout", timeout);
        let calls = [
            get().work(1_000),
            within("300m"),
            within("3S"),
            within("nonsense"),
        ];
        let replies = race(&app(limits), calls).await;
        assert_eq!(replies[1], ("queue_timeout", 300));
        assert_eq!([replies[2].0, replies[3].0], ["ok"; 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_grpc_timeout_ends_the_wait_for_a_small_body() {
    let (_sender, call) = piped();
    let call = call
        .header("content-length", 9)
        .header("grpc-timeout", "300m");
    let reply = call.send(&app(Limits::new().with(one_slot(9)))).await;
    assert_eq!(reply.timed(), ("queue_timeout", 300));
}

#[tokio::test(start_paused = true)]
async fn refusals_of_a_full_queue_come_back_one_after_another() {
    let app = app(one_slot(10));
    race(&app, repeat_n(100, 11).map(|work| get().work(work))).await;
    for _ in 0..11 {
        get().work(100).start(&app).await;
    }
    let mut waits = Vec::new();
    for _ in 0..100 {
        let reply = get().send(&app).await;
        waits.push(reply.header("retry-after").unwrap().parse::<u64>().unwrap());
    }
    assert!(
        waits.is_sorted() && waits[0] <= 2 && waits[99] <= 60,
        "{waits:?}"
    );
    assert!(BTreeSet::from_iter(&waits).len() >= 8, "{waits:?}");
}

/// Each lets one 100 KiB upload of 100 ms through at a time, and has room for three to wait.
fn each_kind_of_wait() -> [(&'static str, Limits); 4] {
    const BYTES: u64 = 100 << 10;
    let requests = RateLimitLayer::new(Quota::per_second(10).burst(1)).queue(3, secs(5));
    let bytes = ThroughputLayer::new(Quota::per_second(10 * BYTES).burst(BYTES)).queue(3, secs(5));
    let memory = MemoryLayer::new()
        .probe(|| Ok(MemoryReading::new(0, 1 << 40)))
        .limit_bytes(BYTES + BYTES / 2)
        .factor(1.0)
        .max_held(3);
    let (key, limits) = (ApiKey::new, || Limits::new().criticality(by_path));
    [
        ("slots", limits().with(one_slot(3).fair_by(key()))),
        ("requests", limits().with(requests.fair_by(key()))),
        ("bytes", limits().with(bytes.fair_by(key()))),
        ("memory", limits().with(memory.fair_by(key()))),
    ]
}

fn upload() -> Call {
    post(100 << 10).work(100)
}

#[tokio::test(start_paused = true)]
async fn the_more_critical_go_first_and_push_the_less_critical_out() {
    for (kind, limits) in each_kind_of_wait() {
        let paths = [
            "/",
            "/",
            "/sheddable",
            "/sheddable",
            "/critical",
            "/sheddable",
        ];
        let replies = race(&app(limits), paths.map(|path| upload().path(path))).await;
        let served = replies.iter().map(|reply| reply.0 == "ok");
        assert!(
            served.eq([true, true, true, false, true, false]),
            "{kind}: {replies:?}"
        );
        assert!(
            replies[4].1 < replies[2].1 && replies[1].1 < replies[2].1,
            "{kind}: {replies:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_finds_room_beside_a_flood_in_each_kind_of_wait() {
    for (kind, limits) in each_kind_of_wait() {
        let calls = repeat_n("flood", 30)
            .chain(["calm"])
            .map(|key| upload().key(key));
        let replies = race(&app(limits), calls).await;
        assert_eq!(replies[30].0, "ok", "{kind}");
        assert_eq!(
            replies.iter().filter(|it| it.0 == "ok").count(),
            4,
            "{kind}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_layers_own_criticality_wins_over_that_of_its_limits() {
    let slots = one_slot(9).criticality(|_| Criticality::Normal);
    let app = app(Limits::new().with(slots).criticality(by_path));
    let calls = ["/", "/sheddable", "/critical"].map(|path| get().path(path).work(10));
    assert_eq!(race(&app, calls).await, [10, 20, 30].map(|at| ("ok", at)));
}

#[tokio::test(start_paused = true)]
async fn criticality_moves_the_thresholds_of_the_backlog() {
    for (pending, expected) in [
        (180, [("backlog", 0), ("ok", 4_000), ("ok", 0)]),
        (250, [("backlog", 0), ("backlog", 0), ("ok", 0)]),
        (301, [("backlog", 0); 3]),
    ] {
        let signal = Signal::new("jobs", move || pending)
            .delay_above(100)
            .refuse_above(200);
        let app = app(BacklogLayer::new().signal(signal).criticality(by_path));
        let calls = ["/sheddable", "/", "/critical"].map(|path| post(1).path(path));
        assert_eq!(race(&app, calls).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn statistics_show_who_holds_the_slots_and_how_long_requests_waited() {
    let slots = ConcurrencyLimitLayer::new(3)
        .queue(9, secs(5))
        .fair_by(ApiKey::new());
    let (handle, app) = (slots.handle(), app(slots));
    let mut started = Vec::new();
    for (key, from) in [
        ("secret-a", "192.0.2.1"),
        ("secret-b", "192.0.2.2"),
        ("secret-b", "192.0.2.2"),
        ("secret-c", "192.0.2.3"),
    ] {
        started.push(get().key(key).peer(from).work(200).start(&app).await);
    }
    sleep(ms(50)).await;
    let holders = handle.stats().holders;
    let seen = holders
        .iter()
        .map(|it| (it.address.unwrap().to_string(), it.slots, it.longest));
    assert!(
        seen.eq([
            ("192.0.2.2".into(), 2, ms(50)),
            ("192.0.2.1".into(), 1, ms(50))
        ]),
        "{holders:?}"
    );
    assert!(!format!("{holders:?}").contains("secret"));

    join_all(started.into_iter().map(Started::reply)).await;
    let stats = handle.stats();
    assert_eq!(stats.waits().find(|step| step.1 > 0), Some((ms(250), 1)));
    assert_eq!(stats.holders, []);
}

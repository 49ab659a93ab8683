//! `Limits::automatic()`, its options and its handle. `tests/overload` puts it under load.

use futures_util::future::join_all;
use tokio::time::sleep;
use tower_weir::key::{ApiKey, ClientIp, Header, KeyExtractor};
use tower_weir::{ConcurrencyLimitLayer, Criticality, Limits, MemoryLayer, MemoryReading};

use crate::support::*;

/// With one slot, so that the order shows whatever the machine's cores.
fn narrow(limits: Limits) -> axum::Router {
    limits.handle().slots().unwrap().set_concurrency(1);
    app(limits.for_axum())
}

/// How long the last call takes, behind forty others of 10 ms.
async fn behind_a_flood(limits: Limits, flood: impl Fn(usize) -> Call, last: Call) -> u128 {
    let calls = (0..40).map(flood).chain([last]).map(|call| call.work(10));
    race(&narrow(limits), calls).await[40].1
}

#[tokio::test(start_paused = true)]
async fn it_warns_of_nothing_without_addresses_or_keys() {
    let app = app(Limits::automatic().for_axum());
    assert_eq!(passed(&app, 300, |_| get().work(1)).await, 300);
    // Whether this machine has a memory limit is its own matter.
    let warnings = logged("WARN").into_iter();
    assert_eq!(warnings.filter(|it| !it.contains("::probe")).count(), 0);
    assert_eq!(logged("no peer address").len(), 1);
}

#[tokio::test(start_paused = true)]
async fn quotas_are_added_to_it() {
    let limits = Limits::automatic().with(hourly(2)).max_wait(secs(1));
    assert_eq!(
        format!("{limits:?}"),
        r#"Limits ["rate", "memory", "overload"]"#
    );
    assert_eq!(passed(&app(limits), 5, |_| get()).await, 2);
}

#[tokio::test(start_paused = true)]
async fn addresses_share_first_and_then_keys() {
    let invented = |n| get().peer("192.0.2.1").key(n);
    let one_key = |_| get().key("flood");
    assert!(behind_a_flood(Limits::automatic(), invented, get().peer("192.0.2.2")).await <= 30);
    assert!(behind_a_flood(Limits::automatic(), one_key, get().key("calm")).await <= 30);
}

#[tokio::test(start_paused = true)]
async fn the_tenant_can_be_named_with_the_address_or_without() {
    let tenant = || Header::new("x-tenant");
    let named = || Limits::automatic().tenant(tenant());
    let flood = |n| get().header("x-tenant", "flood").key(n);
    assert!(behind_a_flood(named(), flood, get().header("x-tenant", "calm")).await <= 30);
    let invented = |n| get().peer("192.0.2.1").header("x-tenant", n);
    assert!(behind_a_flood(named(), invented, get().peer("192.0.2.2")).await <= 30);

    let client = ClientIp::new().trusted_proxies("10.0.0.0/8".parse().unwrap());
    let proxied = Limits::automatic().tenant(client.then(ApiKey::new()));
    let from = |address| get().peer("10.0.0.1").header("x-forwarded-for", address);
    assert!(behind_a_flood(proxied, |n| from("192.0.2.1").key(n), from("192.0.2.2")).await <= 30);
}

#[tokio::test(start_paused = true)]
async fn critical_requests_go_first() {
    let limits = Limits::automatic().criticality(|head| match head.path() {
        "/checkout" => Criticality::Critical,
        _ => Criticality::Normal,
    });
    assert_eq!(
        behind_a_flood(limits, |_| get(), get().path("/checkout")).await,
        20
    );
}

#[tokio::test(start_paused = true)]
async fn the_longest_wait_holds_for_slots_and_for_memory() {
    let limits = Limits::automatic().max_wait(ms(300));
    let memory = limits.handle().memory().unwrap();
    let app = narrow(limits);
    let replies = race(&app, [get().work(900), get()]).await;
    assert_eq!(replies, [("ok", 900), ("queue_timeout", 300)]);

    memory.set_limit_bytes(1);
    // Readings are taken in real time.
    while memory.stats().memory.unwrap().limit != 1 {
        std::thread::sleep(ms(5));
        sleep(ms(50)).await;
    }
    assert_eq!(post(MIB).send(&app).await.timed(), ("memory_pressure", 300));
}

#[tokio::test(start_paused = true)]
async fn its_options_say_so_on_other_limits() {
    start_logging();
    let limits = Limits::new().max_wait(secs(1)).tenant(ApiKey::new());
    assert_eq!(logged("an option of `Limits::automatic()`").len(), 2);
    assert!(limits.handle().slots().is_none());
}

#[tokio::test(start_paused = true)]
async fn a_quiet_upload_is_not_refused() {
    let app = app(Limits::automatic());
    let (mut sender, call) = piped();
    let upload = call.start(&app).await;
    sleep(secs(600)).await;
    sender.send_data("late".into()).await.unwrap();
    drop(sender);
    assert_eq!(upload.reply().await.body, "4");
}

#[tokio::test(start_paused = true)]
async fn a_queue_that_stays_or_refuses_is_overload_and_a_burst_is_not() {
    let limits = Limits::automatic().max_wait(secs(3));
    let (handle, app) = (limits.handle(), narrow(limits));
    let burst = |n| join_all((0..n).map(|_| get().work(100).start(&app)));
    let mut seen = Vec::new();
    for (requests, pauses) in [(9, [500, 1_000, 1_000]), (50, [1_500, 2_000, 1_000])] {
        burst(requests).await;
        for pause in pauses {
            sleep(ms(pause)).await;
            seen.push(handle.is_overloaded());
        }
    }
    assert_eq!(seen, [false, false, false, true, true, false]);
}

#[tokio::test(start_paused = true)]
async fn one_key_s_own_limit_and_a_watching_one_are_no_overload() {
    let own = ConcurrencyLimitLayer::new(1).per(ApiKey::new());
    let trial = ConcurrencyLimitLayer::new(1).watch(true);
    let limits = Limits::new().with(own).with(trial.clone());
    let (handle, app) = (limits.handle(), app(limits));
    let replies = race(&app, ["a", "a", "b"].map(|key| get().key(key).work(100))).await;
    assert_eq!(replies, [("ok", 100), ("queue_full", 0), ("ok", 100)]);
    assert!(trial.handle().is_overloaded() && !handle.is_overloaded());
}

#[tokio::test(start_paused = true)]
async fn uploads_that_are_held_are_overload() {
    let full = MemoryLayer::new().probe(|| Ok(MemoryReading::new(95, 100)));
    let limits = Limits::new().with(full.admit_when_idle(false));
    let (handle, app) = (limits.handle(), app(limits));
    let upload = post(MIB).start(&app).await;
    assert!(!handle.is_overloaded());
    sleep(secs(2)).await;
    assert!(handle.is_overloaded());
    upload.give_up().await;
    assert!(!handle.is_overloaded());
}

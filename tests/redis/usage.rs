//! Calendar quotas that are billed: what a key has used, also through an outage.

use std::sync::mpsc::channel;
use std::time::Duration;

use tower::{Layer, ServiceExt, service_fn};
use tower_weir::store::RedisStore;
use tower_weir::{
    ConcurrencyLimitLayer, ConcurrencyLimiter, OnFailure, Quota, RateLimitLayer, Reason,
};

use crate::cluster::cluster;
use crate::instance::{Instance, Logs, YEAR, ok, options, patient, request, yearly};
use crate::plans::{admit, age, daily};
use crate::server::{Server, wait_until};

/// With the shipped `on_failure`, and a timeout that only a pause trips.
fn hasty(server: &Server, quota: Quota) -> Instance {
    let options = RedisStore::builder(server.url()).timeout(Duration::from_millis(500));
    let instance = Instance::new(options, quota);
    instance.wait_until_available();
    instance
}

async fn used(instance: &Instance, key: &str) -> Option<(u64, u64)> {
    let usage = instance.limit.handle().usage(&[key]).await.ok()?;
    Some((usage.current, usage.previous))
}

/// It also has to stay so, or what is added twice would pass.
async fn settles_at(instance: &Instance, key: &str, expected: (u64, u64)) {
    let mut in_a_row = 0;
    for _ in 0..600 {
        in_a_row = (in_a_row + 1) * u32::from(used(instance, key).await == Some(expected));
        if in_a_row == 30 {
            return;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    panic!("{:?}, not {expected:?}", used(instance, key).await);
}

#[tokio::test]
async fn usage_is_whole_whatever_the_plan_and_lasts_through_the_next_period() {
    let server = Server::start();
    let [small, large] = [10, 100].map(|tokens| Instance::on(&server, daily(tokens)));
    assert_eq!(
        [large.status("k", 40).await, small.status("k", 1).await],
        [200, 429]
    );
    let balance = small.limit.handle().balance(&["k"]).await.unwrap();
    assert_eq!((balance.remaining, balance.usage.unwrap().current), (0, 40));

    age(&server, 1);
    assert_eq!(used(&small, "k").await, Some((0, 40)));
    assert_eq!(large.admitted("k", 3).await, 3);
    assert_eq!(used(&small, "k").await, Some((3, 40)));
    small.limit.handle().reset(&["k"]).await.unwrap();
    assert_eq!(used(&large, "k").await, Some((0, 40)));

    server.tell("FLUSHALL");
    assert_eq!(large.status("k", 7).await, 200);
    age(&server, 2);
    assert_eq!(used(&large, "k").await, Some((0, 0)));
    assert!(server.keys().is_empty());
}

#[tokio::test]
async fn a_debt_is_billed_once_in_the_period_in_which_it_was_made() {
    let server = Server::start();
    let instance = Instance::on(&server, daily(10));
    admit(&instance, "k").await.charge(13);
    settles_at(&instance, "k", (14, 0)).await;
    age(&server, 1);
    assert_eq!(instance.admitted("k", 9).await, 6);
    assert_eq!(used(&instance, "k").await, Some((6, 14)));
}

#[tokio::test]
async fn a_pause_reopens_nothing_and_its_use_is_added_once() {
    // The longer one outlasts a connection.
    for pause in ["1500", "4000"] {
        let server = Server::start();
        let [a, b] = [(); 2].map(|()| hasty(&server, daily(3)));
        assert_eq!(
            a.admitted("spent", 3).await + b.admitted("spent", 1).await,
            3
        );
        assert_eq!(a.admitted("begun", 1).await, 1);
        let allowance = admit(&a, "owing").await;
        tokio::time::sleep(Duration::from_millis(1_100)).await;

        server.tell(&format!("CLIENT PAUSE {pause}"));
        let (of_a, of_b) = tokio::join!(a.admitted_at_once("new", 2), b.admitted("new", 5));
        allowance.charge(10);
        assert_eq!((of_a, of_b), (2, 3));
        assert_eq!(
            a.admitted("spent", 5).await + b.admitted("spent", 5).await,
            0
        );
        assert_eq!(a.admitted("begun", 5).await, 2);

        settles_at(&b, "new", (5, 0)).await;
        for (key, expected) in [("spent", 3), ("begun", 3), ("owing", 11)] {
            assert_eq!(used(&b, key).await, Some((expected, 0)), "{key}");
            assert_eq!(b.status(key, 1).await, 429);
        }
    }
}

#[tokio::test]
async fn use_beyond_the_quota_in_an_outage_is_billed_and_is_no_debt() {
    let mut server = Server::start();
    let instance = hasty(&server, daily(3)).with(|limit| limit.on_failure(OnFailure::Admit));
    server.kill();
    assert_eq!(instance.admitted("k", 8).await, 8);
    server.run();
    settles_at(&instance, "k", (8, 0)).await;
    age(&server, 1);
    assert_eq!(Instance::on(&server, daily(3)).admitted("k", 5).await, 3);
    assert_eq!(used(&instance, "k").await, Some((3, 8)));
}

#[tokio::test]
async fn what_another_limit_refuses_in_an_outage_is_not_use() {
    let mut server = Server::start();
    let instance = hasty(&server, daily(5));
    let inner = RateLimitLayer::new(yearly(2)).layer(service_fn(ok));
    let service = instance.limit.layer(inner);
    server.kill();
    for _ in 0..9 {
        service.clone().oneshot(request("k", 1)).await.unwrap();
    }
    server.run();
    settles_at(&instance, "k", (2, 0)).await;
}

#[tokio::test]
async fn each_limit_can_fail_in_its_own_way() {
    let server = Server::stopped();
    let store = RedisStore::new(server.url()).unwrap();
    for (choice, statuses) in [
        (OnFailure::Local, [200, 429]),
        (OnFailure::Admit, [200, 200]),
        (OnFailure::Reject, [503, 503]),
    ] {
        for quota in [yearly(1), daily(1)] {
            let instance = Instance::on(&server, quota).with(|limit| limit.on_failure(choice));
            assert_eq!(
                [instance.status("k", 1).await, instance.status("k", 1).await],
                statuses
            );
        }
    }
    let slots = ConcurrencyLimitLayer::new(1).on_failure(OnFailure::Reject);
    let refused = ConcurrencyLimiter::from(slots.shared(&store))
        .acquire(1)
        .await;
    assert_eq!(refused.unwrap_err().reason(), Reason::StoreUnavailable);
}

#[tokio::test]
async fn one_instance_of_the_fleet_reports_a_share_once() {
    let (server, (sender, alerts)) = (Server::start(), channel());
    let instances = [(); 3].map(|()| {
        let sender = sender.clone();
        let alert = move |alert| sender.send(alert).unwrap();
        Instance::on(&server, daily(100)).with(|limit| limit.on_usage(80, alert))
    });
    assert_eq!(instances[0].status("k", 79).await, 200);
    let all = instances.iter().map(|it| it.admitted_at_once("k", 20));
    assert_eq!(
        futures_util::future::join_all(all)
            .await
            .iter()
            .sum::<u64>(),
        21
    );
    let alert = alerts.recv_timeout(Duration::from_secs(30)).unwrap();
    assert_eq!((alert.key, alert.percent), (vec!["k".to_owned()], 80));
    assert!((80..=100).contains(&alert.usage.current));

    // A charge that no request waits for can reach it too.
    admit(&instances[1], "later").await.charge(90);
    assert_eq!(
        alerts.recv_timeout(Duration::from_secs(30)).unwrap().key,
        ["later"]
    );
    assert!(alerts.recv_timeout(Duration::from_millis(300)).is_err());
}

#[tokio::test]
async fn an_upgrade_gives_the_difference_at_once_and_going_back_and_forth_nothing() {
    let server = Server::start();
    let on = |tokens| {
        let plan = Quota::new(tokens, YEAR);
        Instance::on(&server, yearly(1)).with(|limit| limit.quota_by(move |_| Some(plan)))
    };
    assert_eq!(on(100).admitted_at_once("k", 101).await, 100);
    assert_eq!(on(10).status("k", 1).await, 429);
    assert_eq!(on(1_000).admitted_at_once("k", 1_000).await, 900);
    for plan in [10, 1_000, 100, 10, 1_000] {
        assert_eq!(on(plan).status("k", 1).await, 429, "{plan}");
    }
}

#[tokio::test]
async fn thousands_of_keys_are_read_in_one_call_on_a_cluster() {
    let nodes = cluster();
    let options = patient(RedisStore::cluster_builder(nodes.iter().map(Server::url)));
    let instance = Instance::new(options.clone(), daily(9));
    let keys = Vec::from_iter((0..2_000).map(|n| [n.to_string()]));
    let expected = |n: usize| {
        if n.is_multiple_of(20) {
            1 + n as u64 % 9
        } else {
            0
        }
    };
    for n in (0..keys.len()).step_by(20) {
        assert_eq!(instance.status(&keys[n][0], expected(n)).await, 200);
    }
    let usages = instance.limit.handle().usages(&keys).await.unwrap();
    assert!(
        usages
            .iter()
            .map(|it| it.current)
            .eq((0..2_000).map(expected))
    );

    let logs = Logs::capture();
    let odd = Instance::new(options, daily(2)).with(|limit| limit.name("odd}"));
    assert_eq!(odd.admitted("k", 3).await, 2);
    odd.limit.handle().reset(&["k"]).await.unwrap();
    assert_eq!(
        (odd.admitted("k", 3).await, logs.count("stray brace")),
        (2, 1)
    );
}

#[tokio::test]
async fn a_redis_that_evicts_is_named_once() {
    let (server, logs) = (Server::start_with("--maxmemory 64mb"), Logs::capture());
    let instance = Instance::on(&server, daily(9));
    assert_eq!(instance.status("k", 1).await, 200);
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(logs.count("noeviction"), 0);
    server.tell("CONFIG SET maxmemory-policy volatile-lru");
    assert_eq!(instance.status("k", 1).await, 200);
    wait_until("it warns", || logs.count("noeviction") == 1);
}

#[tokio::test]
async fn the_sample_of_notes_keeps_its_meaning() {
    let server = Server::start();
    let sample = include_str!("../fixtures/redis-notes-v1.txt").lines();
    for line in sample.filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let (key, value) = line.split_once(' ').unwrap();
        server.set(key, value);
    }
    let on = |quota| Instance::new(options(&server).secret("sample"), quota);
    let (sender, alerts) = channel();
    let monthly = on(Quota::per_calendar_month(10)).with(|limit| {
        let (first, second) = (sender.clone(), sender);
        let limit = limit.on_usage(50, move |alert| first.send(alert.percent).unwrap());
        limit.on_usage(70, move |alert| second.send(alert.percent).unwrap())
    });
    assert_eq!(used(&monthly, "alice").await, Some((5, 12)));
    assert_eq!(monthly.admitted("alice", 9).await, 3);
    assert_eq!(alerts.recv_timeout(Duration::from_secs(30)), Ok(70));

    let banning = on(yearly(5)).with(|limit| limit.ban_for(YEAR));
    assert_eq!(banning.status("bob", 1).await, 429);
    assert_eq!(banning.status("carol", 1).await, 200);
    assert_eq!(
        monthly.store.stats().failures + banning.store.stats().failures,
        0
    );
}

#[tokio::test]
async fn notes_that_are_damaged_are_no_outage() {
    let server = Server::start();
    let instance = Instance::on(&server, daily(99)).with(|limit| limit.ban_for(YEAR));
    assert_eq!(instance.status("k", 1).await, 200);
    let notes = format!("{0}:{{{0}}}", server.keys()[0]);
    for value in [
        "",
        "x",
        "previous:nan:9999999999999 ban:-1:9999999999999",
        "pending:1e400:99999999999999999999",
    ] {
        server.set(&notes, value);
        assert_eq!(instance.status("k", 1).await, 200, "{value}");
    }
    server.tell(&format!("DEL {notes}"));
    server.tell(&format!("LPUSH {notes} x"));
    assert_eq!(used(&instance, "k").await, Some((5, 0)));
}

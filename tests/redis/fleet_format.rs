//! What a fleet stores, and what it does with values that it cannot use.

use tower_weir::policy::Limit;

use crate::fleet::{A_WHILE, Member, STATE, slots, store};
use crate::instance::{Instance, Logs, options};
use crate::server::{Server, wait_until};

fn value(server: &Server, key: &str) -> Vec<u8> {
    server.ask(&format!("GET {key}"))
}

/// The value of the fixture's line with this label.
fn sample(label: &str) -> (&'static str, Vec<u8>) {
    let mut lines = concat!(
        include_str!("../fixtures/redis-fleet-v1.txt"),
        include_str!("../fixtures/redis-trace-v1.txt")
    )
    .lines();
    let line = lines.find_map(|line| line.strip_prefix(label)?.strip_prefix(' '));
    let (key, value) = line.expect(label).split_once(' ').unwrap();
    let Some(hex) = value.strip_prefix("hex:") else {
        return (key, value.into());
    };
    let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
    (key, (0..hex.len()).step_by(2).map(byte).collect())
}

fn load(server: &Server, label: &str) {
    let (key, value) = sample(label);
    server.set_bytes(key, &value);
}

#[test]
fn the_sample_of_a_fleet_s_state_keeps_its_meaning() {
    let server = Server::start();
    load(&server, "state");
    let member = Member::start(&server, "limits.own.concurrency = 9");
    member.wait_for("searches=4");
    let expected = Limit::builder()
        .concurrency(4)
        .fair_by("api_key")
        .weight("sk-gold", 3);
    let expected = expected
        .max_wait(std::time::Duration::from_secs(2))
        .build()
        .unwrap();
    assert_eq!(member.handle.policy().limit("searches"), Some(&expected));
    assert!(member.handle.block().is_enabled());
    assert_eq!(value(&server, STATE), sample("state").1);
}

#[cfg(feature = "admin")]
#[tokio::test]
async fn so_do_those_of_a_report_and_of_a_trace() {
    use tower::ServiceExt;

    let server = Server::start();
    load(&server, "report");
    let key = sample("report").0;
    server.tell(&format!("PEXPIRE {key} 30000"));
    server.tell(&format!(
        "ZADD weir:v1:{{fleet}}:instances 9999999999 {}",
        key.rsplit(':').next().unwrap()
    ));
    let (list, trace) = sample("trace");
    server
        .query::<()>(
            redis::cmd("ZADD")
                .arg(list)
                .arg(9_999_999_999_u64)
                .arg(trace),
        )
        .unwrap();
    let member = Member::start(&server, "");
    let admin = tower_weir::admin::Admin::guarded_by_own_auth().policy(&member.handle);
    let request = http::Request::get("/fleet").body(axum::body::Body::empty());
    let response = admin.router().oneshot(request.unwrap()).await.unwrap();
    let body = axum::body::to_bytes(response.into_body(), 1 << 20)
        .await
        .unwrap();
    let view: serde_json::Value = serde_json::from_slice(&body).unwrap();
    assert!(
        view["instances"]
            .as_array()
            .unwrap()
            .iter()
            .any(|it| it["name"] == "sample-1"),
        "{view}"
    );
    assert_eq!(
        (
            &view["limits"]["searches"]["rejected"],
            &view["clients"][0]["address"]
        ),
        (&7.into(), &"192.0.2.1".into())
    );
    assert_eq!(view["lost"][0]["name"], "sample-2");
}

#[tokio::test]
async fn so_do_those_of_a_calendar_quota_and_of_slots() {
    let server = Server::start();
    load(&server, "calendar");
    load(&server, "slots");
    let quota = tower_weir::Quota::per_calendar_month(5).utc_offset_minutes(330);
    let instance = Instance::new(options(&server).secret("sample"), quota);
    assert_eq!(instance.admitted("alice", 9).await, 2);

    let layer = tower_weir::ConcurrencyLimitLayer::new(5)
        .name("searches")
        .shared(&instance.store);
    let limiter = tower_weir::ConcurrencyLimiter::from(layer);
    let permits = futures_util::future::join_all((0..5).map(|_| limiter.acquire(1))).await;
    assert_eq!(
        (permits.iter().flatten().count(), server.keys().len()),
        (3, 2)
    );
}

#[test]
fn nothing_stored_shows_a_key_or_a_secret_and_only_the_state_stays() {
    let server = Server::start();
    let limits =
        "[limits.a]\nconcurrency = 1\nmax_wait = '1s'\nfair_by = 'api_key'\nweights.sk-live = 3";
    let (first, second) = (Member::start(&server, limits), Member::start(&server, ""));
    second.wait_for("a=1");
    assert_eq!(first.handle.policy(), second.handle.policy());
    wait_until("both have reported", || server.keys().len() == 4);
    for key in server.keys() {
        assert_eq!(
            server.ask::<i64>(&format!("TTL {key}")) < 0,
            key == STATE,
            "{key}"
        );
        if !key.ends_with("instances") {
            let text = String::from_utf8_lossy(&value(&server, &key)).into_owned();
            assert!(
                text.starts_with("weir-fleet 1 ")
                    && !text.contains("sk-live")
                    && !text.contains("sample")
            );
        }
    }
}

#[test]
fn a_damaged_or_unsigned_state_is_logged_and_repaired() {
    let (server, logs) = (Server::start(), Logs::capture());
    let member = Member::start(&server, "limits.a.concurrency = 1");
    let mut flipped = value(&server, STATE);
    *flipped.last_mut().unwrap() ^= 1;
    let unsigned = br#"{"policy":{"number":9,"seeded":1,"changed":9,"text":"{}"},"block":{"enabled":true,"changed":9}}"#;
    for (round, damage) in [
        Some(&flipped[..]),
        Some(&flipped[..30]),
        Some(unsigned),
        None,
    ]
    .into_iter()
    .enumerate()
    {
        std::thread::sleep(A_WHILE);
        match damage {
            Some(damage) => server.set_bytes(STATE, damage),
            None => {
                server.tell("RPUSH list item");
                server.tell(&format!("RENAME list {STATE}"));
            }
        }
        wait_until("it is restored", || logs.count("it is restored") > round);
        assert_eq!(logs.count("damaged or unsigned"), round + 1);
        assert_eq!(
            (member.limits(), member.handle.block().is_enabled()),
            ("a=1".into(), false)
        );
    }
    Member::start(&server, "").wait_for("a=1");
}

#[test]
fn a_state_of_another_secret_or_a_later_format_is_logged_and_left_alone() {
    let later = b"weir-fleet 2 anything at all".to_vec();
    for (stored, secret, words) in [
        (sample("state").1, "other", "this instance's secret"),
        (later, "sample", "too new"),
    ] {
        let (server, logs) = (Server::start(), Logs::capture());
        server.set_bytes(STATE, &stored);
        let member = Member::with_file(&format!(
            "limits.own.concurrency = 1\n{}",
            store(&server, secret)
        ));
        assert!(
            member
                .handle
                .set_limit("a", slots(1))
                .unwrap_err()
                .to_string()
                .contains(words)
        );
        std::thread::sleep(A_WHILE);
        assert_eq!(
            (member.limits(), member.handle.block().is_enabled()),
            ("own=1".into(), false)
        );
        assert_eq!((logs.count(words), value(&server, STATE)), (1, stored));
    }
}

#[test]
fn a_policy_with_a_key_of_a_later_release_is_passed_on_but_not_run_and_the_block_works() {
    let (server, logs) = (Server::start(), Logs::capture());
    load(&server, "later");
    let a = Member::start(&server, "limits.own.concurrency = 1");
    assert!(
        a.handle
            .set_limit("b", slots(1))
            .unwrap_err()
            .to_string()
            .contains("too new")
    );
    server.tell("FLUSHALL");
    a.handle.block().set_enabled(true);
    wait_until("it is restored", || logs.count("it is restored") == 1);

    let b = Member::start(&server, "limits.own.concurrency = 2");
    wait_until("the block has spread", || b.handle.block().is_enabled());
    assert_eq!([a.limits(), b.limits()], ["own=1", "own=2"]);
    wait_until("both have said so", || {
        logs.count("too new for this release, and is ignored") == 2
    });
}

#[test]
fn a_policy_of_thousands_of_limits_is_shared_and_its_report_stays_small() {
    let server = Server::start();
    let limits: String = (0..3_000)
        .map(|n| format!("limits.tenant-{n}.concurrency = 1\n"))
        .collect();
    let (first, second) = (Member::start(&server, &limits), Member::start(&server, ""));
    first.handle.set_limit("last", slots(1)).unwrap();
    wait_until("it has arrived", || {
        second.handle.policy().limits().count() == 3_001
    });
    for key in server.keys().iter().filter(|key| key.contains("instance:")) {
        assert!(value(&server, key).len() < 64 << 10);
    }
}

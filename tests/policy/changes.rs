//! Changes to a running policy.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use axum::body::Body;
use bytes::Bytes;
use http_body_util::channel::Channel;
use tokio::time::sleep;
use tower_weir::Quota;
use tower_weir::policy::{Limit, Policy, PolicyLayer};

use crate::harness::{App, OK, bulk, ms, policy};

#[tokio::test]
async fn limits_from_code_and_json_are_added_replaced_and_removed() {
    let closed = Limit::builder().path("/a").rate(Quota::per_second(0));
    let built = Policy::builder().limit("a", closed).build().unwrap();
    let app = App::of(PolicyLayer::new(built).unwrap());
    app.expect(&[("GET /a", "a"), ("GET /b", OK)]).await;

    let on = |path| Limit::from_json(&format!(r#"{{"match":{{"path":"{path}"}},"rate":"0/s"}}"#));
    app.handle.set_limit("a", on("/c").unwrap()).unwrap();
    app.handle.set_limit("b", on("/b").unwrap()).unwrap();
    app.expect(&[("GET /a", OK), ("GET /b", "b"), ("GET /c", "a")])
        .await;

    app.handle.remove_limit("a").unwrap();
    app.handle.set_watch("b", true).unwrap();
    app.expect(&[("GET /b", OK), ("GET /c", OK)]).await;
    assert_eq!(app.stats("b").rejected, 1);
}

#[tokio::test]
async fn a_change_that_fails_changes_nothing() {
    let app = App::new("limits.l.rate = '0/s'");
    let half_done = app.handle.update(|policy| {
        let limit = policy.remove_limit("l").unwrap();
        policy.insert_limit("no/slashes", limit).map(drop)
    });
    assert!(half_done.is_err());
    assert!(app.handle.remove_limit("other").is_err());
    assert!(app.handle.reload().is_err());
    app.expect(&[("GET /", "l")]).await;
}

#[cfg(not(feature = "redis"))]
#[tokio::test]
async fn a_store_is_refused_without_the_feature() {
    let shared = policy("store.redis = 'redis://127.0.0.1:1'");
    let error = PolicyLayer::new(shared.clone()).unwrap_err().to_string();
    assert!(error.contains("`redis` feature"), "{error}");

    let app = App::new("limits.l.rate = '0/s'");
    assert!(app.handle.set_policy(shared).is_err());
    app.expect(&[("GET /", "l")]).await;
}

#[tokio::test(start_paused = true)]
async fn used_allowance_stays_used() {
    for per in ["", ", per = 'ip'"] {
        let limit = |keys: &str| format!("limits.l = {{ {keys}{per} }}\n");
        let app = App::new(&limit("rate = '2/day'"));
        app.expect(&[("GET /", OK), ("GET /", OK)]).await;
        for next in [
            limit("rate = '2/day'"),
            limit("rate = '2/day', concurrency = 9, message = 'No'"),
            limit("rate = '2/day'") + "limits.added.rate = '9/s'",
            limit("rate = '2/hour'"),
            limit("rate = '1/day'"),
        ] {
            app.change(&limit("rate = '2/day', enabled = false"));
            app.change(&next);
            app.expect(&[("GET /", "l")]).await;
        }
        assert_eq!((app.stats("l").admitted, app.stats("l").rejected), (2, 5));
    }
}

#[tokio::test(start_paused = true)]
async fn permits_and_waiters_survive() {
    let slots = |count| format!("limits.l = {{ concurrency = {count}, max_wait = '9s' }}");
    // Two run for 100 ms, two wait, and the policy changes at 10 ms.
    for (next, expected) in [
        (slots(2), [100, 100, 200, 200]),
        (slots(3), [100, 100, 110, 200]),
        (slots(1), [100, 100, 200, 300]),
        ("limits.l.concurrency = 2".into(), [100, 100, 200, 200]),
        ("limits.l.rate = '9/s'".into(), [100, 100, 200, 200]),
        (String::new(), [100, 100, 200, 200]),
    ] {
        let app = App::new(&slots(2));
        let started = expected.map(|millis| (app.start("GET / work=100"), millis));
        sleep(ms(10)).await;
        app.change(&next);
        for (reply, millis) in started {
            let reply = reply.await.unwrap();
            assert_eq!((&*reply.verdict, reply.millis), (OK, millis), "{next}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn requests_from_before_and_after_a_change_cannot_deadlock() {
    let slot = |name| format!("limits.{name} = {{ concurrency = 1, max_wait = '9s' }}\n");
    let app = App::new(&slot('m'));
    let mut started = Vec::new();
    for names in ["mz", "amz", "az", "amz", "am", "amz"] {
        started.extend([0; 3].map(|_| app.start("GET / work=10")));
        app.change(&names.chars().map(slot).collect::<String>());
    }
    for reply in started {
        assert_eq!(reply.await.unwrap().verdict, OK);
    }
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_spans_a_change_is_charged_to_the_new_policy_alone() {
    let app = App::elastic("limits.old.operations = '1/day'");
    let (mut sender, body) = Channel::<Bytes>::new(1);
    let reply = app.start(("POST /a/_bulk", Body::new(body)));
    sender.send_data(bulk("index*2").into()).await.unwrap();
    sleep(ms(10)).await;
    app.change("engine = 'elasticsearch'\nlimits.new.operations = '3/day'");
    sender.send_data(bulk("index").into()).await.unwrap();
    drop(sender);
    assert_eq!(reply.await.unwrap().body, bulk("index*3"));
    app.expect(&[("GET /", "new")]).await;
}

#[tokio::test]
async fn a_request_never_sees_a_mix_of_two_policies() {
    // Each refuses by one limit, whose message says so. A mix would admit, or say otherwise.
    let version = |closed, open| {
        policy(&format!(
            "limits.{closed} = {{ concurrency = 0, message = 'closed' }}
            limits.{open} = {{ concurrency = 9, message = 'open' }}"
        ))
    };
    let versions = [version("a", "b"), version("b", "a")];
    let app = App::of(PolicyLayer::new(versions[0].clone()).unwrap());
    let (handle, done) = (app.handle.clone(), Arc::new(AtomicBool::new(false)));
    let finish = done.clone();
    let changer = std::thread::spawn(move || {
        for next in versions.iter().cycle().take(2_000) {
            handle.set_policy(next.clone()).unwrap();
        }
        finish.store(true, Relaxed);
    });
    for _ in 0..100_000 {
        let reply = app.send("GET /").await;
        let text = String::from_utf8_lossy(&reply.body);
        assert!(text.contains("closed"), "{}: {text}", reply.verdict);
        if done.load(Relaxed) {
            break;
        }
    }
    changer.join().unwrap();
}

//! Plans, usage, bans and downloads in a policy.

use std::time::Duration;

use tokio::sync::mpsc::unbounded_channel;
use tokio::time::advance;
use tower_weir::Quota;
use tower_weir::policy::{Limit, LimitBuilder, Policy, PolicyLayer};

use crate::harness::{App, OK, layer, policy};

const PLANS: &str = r#"
    [limits.monthly]
    per = "api_key"
    rate = "2/calendar month"
    concurrency = 1
    max_body = 10

    [limits.monthly.plans.pro]
    match.headers.x-plan = "pro"
    rate = "5/calendar month"
    concurrency = 2
    max_body = 20
"#;

const FREE: &str = "GET / x-api-key=a";
const PRO: &str = "GET / x-api-key=a x-plan=pro";

#[tokio::test(start_paused = true)]
async fn a_key_keeps_its_use_from_plan_to_plan() {
    let app = App::new(PLANS);
    let over = "monthly rate_limited";
    app.expect(&[(PRO, OK), (PRO, OK), (PRO, OK), (FREE, over)])
        .await;
    app.change(&PLANS.replace("5/calendar", "4/calendar"));
    app.expect(&[(PRO, OK), (PRO, over), (FREE, over)]).await;
    let usages = app.handle.usages("monthly", &[["a"], ["b"]]).await.unwrap();
    assert_eq!([usages[0][0].current, usages[1][0].current], [4, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_plan_has_its_own_slots_and_caps() {
    let app = App::new(PLANS);
    let held = app.hold(FREE).await;
    app.expect(&[(FREE, "monthly queue_full"), (PRO, OK)]).await;
    drop(held);
    app.expect(&[
        ("POST / x-api-key=b bytes=15", "monthly body_too_large"),
        ("POST / x-api-key=b bytes=15 x-plan=pro", OK),
    ])
    .await;
}

#[tokio::test(start_paused = true)]
async fn the_application_is_told_whose_quota_runs_out() {
    let (sender, mut alerts) = unbounded_channel();
    let alert = move |alert| sender.send(alert).unwrap();
    let toml = "engine = 'elasticsearch'\nlimits.docs = { per = ['index', 'ip'], operations = '10/calendar day' }";
    let app = App::of(layer(toml).on_usage("docs", 80, alert));
    app.expect(&[("POST /_bulk bulk=index:a*7,index:b*9", OK)])
        .await;
    drop(app);
    let alert = alerts.recv().await.unwrap();
    assert_eq!((alert.usage.unit, alert.usage.current), ("operations", 9));
    assert_eq!(alert.key, ["b", "192.0.2.1"]);
    assert_eq!(alerts.recv().await, None);
}

#[tokio::test(start_paused = true)]
async fn a_ban_outlasts_a_change_of_numbers_and_ends_with_a_reset_or_with_the_key() {
    let toml = "limits.flood = { per = 'ip', rate = '1/s', ban_for = '10min', status = 403 }";
    let (app, banned) = (App::new(toml), "flood rate_limited");
    app.expect(&[("GET /", OK), ("GET /", banned)]).await;
    app.change(&toml.replace("1/s", "2/s"));
    advance(Duration::from_secs(60)).await;
    let reply = app.send("GET /").await;
    assert_eq!(
        (reply.status, reply.headers["retry-after"].to_str().unwrap()),
        (403, "540")
    );
    app.handle.reset("flood", &["192.0.2.1"]).await.unwrap();
    app.expect(&[("GET /", OK), ("GET /", OK), ("GET /", banned)])
        .await;

    advance(Duration::from_secs(60)).await;
    app.change("limits.flood = { per = 'ip', rate = '2/s' }");
    app.expect(&[("GET /", OK)]).await;
}

#[tokio::test(start_paused = true)]
async fn a_download_is_charged_once_also_when_the_request_was_counted() {
    let app = App::elastic(
        "limits.out = { download = '1KB/s', download_burst = 100, max_operations = 999, concurrency = 1 }",
    );
    let (long, start) = (
        app.start("POST /a/_bulk bulk=index*100"),
        tokio::time::Instant::now(),
    );
    tokio::time::sleep(Duration::from_millis(250)).await;
    assert_eq!(app.send("GET /").await.verdict, OK);
    assert_eq!(long.await.unwrap().body.len(), 1_600);
    assert_eq!(
        (start.elapsed().as_millis(), app.stats("out").bytes),
        (1_500, 1_600)
    );
}

#[test]
fn they_are_written_as_they_were_read_or_built() {
    let toml = r#"
        [store]
        redis = "redis://127.0.0.1:1"
        sentinel = "main"
        sentinel_user = "watcher"
        [limits.all]
        per = "ip"
        download = "1MiB/s"
        ban_for = "10min"
        ban_max = "1day"
        shared = true
        on_failure = "reject"
        plans.office = { match.ip = "10.0.0.0/8", download = "8MiB/s" }
    "#;
    let error = Policy::from_toml(toml).unwrap_err();
    assert_eq!(error.key(), Some("store.sentinel_user"));
    let read = policy(&toml.replace("sentinel_user = \"watcher\"", ""));
    assert_eq!(
        Policy::from_json(&serde_json::to_string(&read).unwrap()).unwrap(),
        read
    );
    let office = Limit::builder()
        .ip("10.0.0.0/8")
        .download(Quota::per_second(8 << 20));
    let built = Limit::builder()
        .per("ip")
        .download(Quota::per_second(1 << 20))
        .ban_for(Duration::from_secs(600))
        .ban_max(Duration::from_secs(86_400))
        .shared(true)
        .on_failure(tower_weir::OnFailure::Reject)
        .plan("office", office);
    assert_eq!(read.limit("all"), Some(&built.build().unwrap()));
}

#[test]
fn a_key_in_a_plan_s_match_is_masked_and_comes_back() {
    let toml = PLANS.replace("x-plan = \"pro\"", "x-api-key = \"sk-pro\"");
    let handle = layer(&toml).handle();
    let shown = serde_json::to_string(&*handle.policy()).unwrap();
    assert!(!shown.contains("sk-pro") && !format!("{:?}", handle.policy()).contains("sk-pro"));
    assert!(PolicyLayer::new(Policy::from_json(&shown).unwrap()).is_err());
    handle
        .set_policy(Policy::from_json(&shown).unwrap())
        .unwrap();
    assert_eq!(*handle.policy(), policy(&toml));
}

#[test]
fn a_mistake_is_named() {
    for (keys, key, words) in [
        ("concurrency = 1, ban_for = '1s'", ".ban_for", "`rate`"),
        ("rate = '1/s', ban_for = '0s'", ".ban_for", "above zero"),
        ("rate = '1/s', ban_max = '1s'", ".ban_max", "`ban_for`"),
        (
            "rate = '1/s', ban_for = '2s', ban_max = '1s'",
            ".ban_max",
            "at least",
        ),
        (
            "rate = '1/s', on_failure = 'admit'",
            ".on_failure",
            "`shared = true`",
        ),
        (
            "rate = '1/s', plans.a = { match.host = 'a', rate = '2/s' }",
            ".plans",
            "`per`",
        ),
        (
            "per = 'ip', rate = '1/s', plans.a.rate = '2/s'",
            ".plans.a",
            "`match`",
        ),
        (
            "per = 'ip', rate = '1/s', plans.a = { match.index = 'a', rate = '2/s' }",
            ".plans.a.match.index",
            "host",
        ),
        (
            "per = 'ip', rate = '1/s', plans.a = { match.host = 'a', concurrency = 2 }",
            ".plans.a.concurrency",
            "the limit itself",
        ),
        ("per = 'jwt:sub', rate = '1/s'", "", "[clients.jwt]"),
    ] {
        let error = Policy::from_toml(&format!("limits.x = {{ {keys} }}")).unwrap_err();
        assert_eq!(error.key(), Some(&*format!("limits.x{key}")));
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[cfg(not(feature = "jwt"))]
#[test]
fn without_the_feature_tokens_are_an_error() {
    let error = PolicyLayer::new(policy("clients.jwt.secret = 's'")).unwrap_err();
    assert!(error.to_string().contains("`jwt` feature"), "{error}");
}

#[test]
fn a_change_of_one_plan_is_written_into_its_table() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = PLANS.replace(
        "    max_body = 20",
        "    # Agreed with sales.\n    max_body = 20",
    );
    std::fs::write(&file, &text).unwrap();
    let handle = PolicyLayer::from_file(&file).unwrap().handle();
    let raise = |text: &str| text.replace("5/calendar", "9/calendar");
    handle.set_policy(policy(&raise(PLANS))).unwrap();
    assert_eq!(std::fs::read_to_string(&file).unwrap(), raise(&text));

    let office = Limit::builder().ip("10.0.0.0/8").concurrency(9);
    let limit = LimitBuilder::from(handle.policy().limit("monthly").unwrap().clone());
    handle
        .set_limit("monthly", limit.plan("office", office).build().unwrap())
        .unwrap();
    assert_eq!(Policy::from_file(&file).unwrap(), *handle.policy());
}

//! `/metrics`. This needs Prometheus's `promtool` on the PATH.

use std::io::Write;
use std::process::{Command, Stdio};

use tower_weir::listener::ConnectionLimit;
use tower_weir::policy::{Policy, PolicyLayer};
use tower_weir::{ConcurrencyLimitLayer, MemoryLayer};

use crate::support::*;

async fn checked_metrics(server: &Server) -> String {
    let text = text_of(server.raw("GET", "/metrics", "").await).await;
    let mut promtool = Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .spawn()
        .expect("promtool is not installed");
    promtool
        .stdin
        .take()
        .unwrap()
        .write_all(text.as_bytes())
        .unwrap();
    assert!(promtool.wait().unwrap().success(), "{text}");

    // promtool lets a series pass twice, and a server then drops one.
    let samples = text.lines().filter(|line| !line.starts_with('#'));
    let mut series = std::collections::HashSet::new();
    samples.for_each(|line| assert!(series.insert(line.rsplit_once(' ').unwrap().0), "{line}"));
    text
}

#[tokio::test]
async fn promtool_accepts_a_server_with_no_limits() {
    let text = checked_metrics(&Server::new(admin(), service())).await;
    assert!(text.ends_with("\nweir_blocked 0\n"));
}

#[tokio::test(start_paused = true)]
async fn waits_are_a_histogram() {
    let wait = std::time::Duration::from_millis(40);
    let slots = ConcurrencyLimitLayer::new(1).queue(1, wait).name("slots");
    let server = Server::new(admin().limit(slots.handle()), service().layer(slots));
    tokio::select! {
        biased;
        _ = server.visit("/hang") => unreachable!(),
        status = server.visit("/") => assert_eq!(status, 429),
    }
    let text = checked_metrics(&server).await;
    for line in [
        "# TYPE weir_wait_seconds histogram",
        r#"weir_wait_seconds_bucket{limit="slots",le="0.025"} 0"#,
        r#"weir_wait_seconds_bucket{limit="slots",le="0.05"} 1"#,
        r#"weir_wait_seconds_sum{limit="slots"} 0.04"#,
        r#"weir_wait_seconds_count{limit="slots"} 1"#,
    ] {
        assert!(text.lines().any(|it| it == line), "{line} is not in {text}");
    }
}

#[tokio::test]
async fn promtool_accepts_every_metric_with_awkward_names() {
    let policy = r#"
        limits.'a "b" \ {ü}'.rate = "1/day"
        limits.memory.concurrency = 1
        [memory]"#;
    let layer = PolicyLayer::new(Policy::from_toml(policy).unwrap()).unwrap();
    let log = tempfile::NamedTempFile::new().unwrap();
    let mut admin = admin()
        .policy(&layer.handle())
        .limit(MemoryLayer::new().handle())
        .connections(&ConnectionLimit::new())
        .access_log_file(log.path())
        .unwrap();
    for name in ["two\nlines", "", "policy/memory", "ends in \\"] {
        admin = admin.limit(ConcurrencyLimitLayer::new(3).name(name).handle());
    }
    let server = Server::new(admin, service().layer(layer));
    assert_eq!(
        [server.visit("/").await, server.visit("/").await],
        [200, 429]
    );

    let text = checked_metrics(&server).await;
    for line in [
        r#"weir_rejected_for_total{limit="a \"b\" \\ {ü}",reason="rate_limited"} 1"#,
        r#"weir_concurrency{limit="two\nlines"} 3"#,
        r#"weir_admitted_total{limit="policy/clients"} 1"#,
        r#"weir_connections_rejected_for_total{reason="max"} 0"#,
    ] {
        assert!(text.lines().any(|it| it == line), "{line} is not in {text}");
    }
    let manual = include_str!("../../docs/operating.md");
    for declaration in text.lines().filter_map(|it| it.strip_prefix("# TYPE ")) {
        let metric = declaration.split(' ').next().unwrap();
        assert!(
            manual.contains(&format!("`{metric}`")),
            "{metric} is not in the manual"
        );
    }
}

//! Changing the policy, and that changes last.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs};

use futures_util::FutureExt;
use serde_json::json;
use tower_weir::policy::{Policy, PolicyLayer};

use crate::support::*;

const POLICY: &str = "# Agreed with sales.\n[limits.plan]\nrate = \"1/day\" # for now\n";
const LIMIT: &str = r#"{"concurrency":4}"#;

fn serve(path: &Path) -> Server {
    Server::with_layer(PolicyLayer::from_file(path).unwrap())
}

#[tokio::test]
async fn a_change_applies_lasts_and_keeps_comments_and_edits_by_hand() {
    let (_folder, path) = policy_file(POLICY);
    let server = serve(&path);
    assert_eq!(
        [server.visit("/").await, server.visit("/").await],
        [200, 429]
    );

    fs::write(
        &path,
        format!("{POLICY}\n# By hand.\n[limits.uploads]\nmax_body = 100\n"),
    )
    .unwrap();
    server
        .put("/limits/plan/watch", r#"{"enabled":true}"#)
        .await;
    server.put("/limits/new%20one", LIMIT).await;
    assert_eq!(server.visit("/").await, 200);

    let saved = fs::read_to_string(&path).unwrap();
    for comment in ["# Agreed with sales.", "# for now", "# By hand."] {
        assert!(saved.contains(comment), "{saved}");
    }
    let limits = serve(&path).get("/limits").await;
    assert_eq!(limits, server.get("/limits").await);
    assert_eq!(limits["plan"]["watch"], true);
    assert_eq!(limits["new one"], json!({"concurrency": 4}));
    assert!(limits["uploads"].is_object());
}

#[tokio::test]
async fn lists_of_names_are_all_or_nothing() {
    let server =
        Server::with_policy("limits = { a.concurrency = 1, b.concurrency = 2, c.concurrency = 3 }");
    assert_eq!(server.get("/limits/a").await, json!({"concurrency": 1}));
    let both = json!({"a": {"concurrency": 1}, "b": {"concurrency": 2}});
    assert_eq!(server.get("/limits/a,b").await, both);

    for method in ["GET", "DELETE"] {
        let (status, answer) = server.call(method, "/limits/a,nope", "").await;
        assert_eq!(
            (status, &answer["error"]["code"]),
            (404, &json!("unknown_limit"))
        );
    }
    assert_eq!(server.call("DELETE", "/limits/c,c", "").await.0, 200);
    assert_eq!(server.get("/limits").await, both);
}

#[tokio::test]
async fn a_mistake_is_explained_in_json_and_changes_nothing() {
    let (_folder, path) = policy_file(POLICY);
    let server = serve(&path);
    let (status, answer) = server
        .call("PUT", "/policy", "{\"limits\":{\"a\":{\n\"rtae\":1}}}")
        .await;
    assert_eq!(status, 400);
    assert_eq!(answer["error"]["line"], 2);
    assert_eq!(answer["error"]["key"], "limits.a.rtae");

    let huge = " ".repeat((16 << 20) + 1);
    for (method, url, body, status) in [
        ("PUT", "/policy", "", 400),
        ("PUT", "/limits/plan", r#"{"rate":"fast"}"#, 400),
        ("PUT", "/limits/a,b", LIMIT, 400),
        ("PUT", "/limits/%FF", LIMIT, 400),
        ("PUT", "/block", "{}", 400),
        ("PUT", "/limits/nope/watch", r#"{"enabled":true}"#, 404),
        ("GET", "/clients?top=101", "", 400),
        ("GET", "/stats/history?last=-1", "", 400),
        ("PUT", "/access-log", r#"{"size":"1GiB"}"#, 400),
        ("PUT", "/access-log", r#"{"duration":"9999years"}"#, 400),
        ("PUT", "/access-log", r#"{"file":"log"}"#, 400),
        ("PUT", "/policy", &huge, 413),
        ("PUT", "/limits/plan", &huge, 413),
        ("PUT", "/block", &huge, 413),
    ] {
        assert_eq!(server.call(method, url, body).await.0, status, "{url}");
    }
    assert_eq!(fs::read_to_string(&path).unwrap(), POLICY);
}

#[tokio::test]
async fn a_failed_write_changes_nothing() {
    let (_folder, path) = policy_file(POLICY);
    let server = serve(&path);
    let before = server.get("/policy").await;
    let mut permissions = fs::metadata(&path).unwrap().permissions();
    permissions.set_readonly(true);
    fs::set_permissions(&path, permissions).unwrap();

    for (method, url, body) in [
        ("PUT", "/limits/plan", LIMIT),
        ("DELETE", "/limits/plan", ""),
        ("PUT", "/policy", "{}"),
    ] {
        let (status, answer) = server.call(method, url, body).await;
        assert_eq!(
            (status, &answer["error"]["code"]),
            (500, &json!("not_saved"))
        );
    }
    assert_eq!(server.get("/policy").await, before);
    assert_eq!(fs::read_to_string(&path).unwrap(), POLICY);
}

#[tokio::test]
async fn a_masked_secret_that_is_sent_back_stays() {
    let fair = "concurrency = 1\nmax_wait = '1s'\nfair_by = 'api_key'\nweights = { k3y = 5 }";
    let (_folder, path) = policy_file(&format!("[limits.fair]\n{fair}\n"));
    let server = serve(&path);
    for (url, pointer) in [
        ("/policy", "/limits/fair/concurrency"),
        ("/limits/fair", "/concurrency"),
    ] {
        let mut shown = server.get(url).await;
        *shown.pointer_mut(pointer).unwrap() = url.len().into();
        let answer = server.put(url, &shown.to_string()).await;
        assert_eq!(answer, shown);
        assert!(!answer.to_string().contains("k3y"));
        assert!(fs::read_to_string(&path).unwrap().contains("k3y = 5"));
    }
    assert!(!server.get("/stats?top=9").await.to_string().contains("k3y"));
}

#[tokio::test]
async fn concurrent_changes_are_all_kept() {
    let (_folder, path) = policy_file(POLICY);
    let server = serve(&path);
    let urls = Vec::from_iter((0..24).map(|number| format!("/limits/l{number}")));
    futures_util::future::join_all(urls.iter().map(|url| server.put(url, LIMIT))).await;
    assert_eq!(Policy::from_file(&path).unwrap().limits().count(), 25);
    assert_eq!(
        server.get("/policy").await,
        serve(&path).get("/policy").await
    );
}

#[tokio::test]
async fn a_dropped_request_leaves_no_half_of_a_change() {
    let (_folder, path) = policy_file(POLICY);
    let server = serve(&path);
    server.raw("PUT", "/limits/late", LIMIT).now_or_never();
    eventually(async || server.get("/limits").await["late"].is_object()).await;
    assert!(Policy::from_file(&path).unwrap().limit("late").is_some());
}

/// The test runs itself as the process that is killed.
#[tokio::test]
async fn a_kill_during_changes_leaves_a_file_with_every_answered_change() {
    const VICTIM: &str = "WEIR_TEST_CHANGE_UNTIL_KILLED";
    const NAME: &str = "changes::a_kill_during_changes_leaves_a_file_with_every_answered_change";
    if let Some(path) = env::var_os(VICTIM) {
        let server = serve(path.as_ref());
        // If the parent goes first, printing fails and ends this.
        for number in 0_u64.. {
            server.put(&format!("/limits/l{number}"), LIMIT).await;
            println!("\nanswered l{number}");
        }
    }
    for round in 0..10 {
        let (_folder, path) = policy_file(POLICY);
        let mut command = Command::new(env::current_exe().unwrap());
        command
            .args([NAME, "--exact", "--nocapture"])
            .env(VICTIM, &path);
        let mut victim = command.stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(victim.stdout.take().unwrap()).lines();
        let mut names =
            lines.filter_map(|line| Some(line.ok()?.strip_prefix("answered ")?.to_owned()));
        let mut answered = Vec::from_iter(names.by_ref().take(3));
        std::thread::sleep(Duration::from_micros(700 * round));
        victim.kill().unwrap();
        victim.wait().unwrap();
        answered.extend(names);

        let policy = Policy::from_file(&path).unwrap();
        assert!(answered.len() >= 3);
        assert!(answered.iter().all(|name| policy.limit(name).is_some()));
        assert!(fs::read_to_string(&path).unwrap().starts_with(POLICY));
    }
}

#[cfg(feature = "redis")]
#[tokio::test]
async fn the_api_cannot_have_a_file_or_a_password_sent_to_another_server() {
    let (_secrets, secret) = policy_file("hunter2");
    let sockets = [(); 2].map(|()| std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let [here, there] = sockets
        .each_ref()
        .map(|it| format!("redis://{}", it.local_addr().unwrap()));
    for password in [format!("{{ file = {secret:?} }}"), "'hunter2'".into()] {
        let (_folder, path) = policy_file(&format!(
            "[store]\nredis = '{here}'\nsentinel = 'main'\nsentinel_password = {password}\n"
        ));
        let server = serve(&path);
        let shown = server.get("/policy").await;
        assert_eq!(server.put("/policy", &shown.to_string()).await, shown);
        for (key, value, blamed) in [
            ("redis", serde_json::json!(there), "sentinel_password"),
            ("redis", serde_json::json!({ "env": "HOME" }), ""),
            ("secret", serde_json::json!({ "file": secret }), "secret"),
            (
                "sentinel_password",
                serde_json::json!({ "env": "HOME" }),
                "sentinel_password",
            ),
        ] {
            let mut sent = shown.clone();
            sent["store"][key] = value;
            let (status, answer) = server.call("PUT", "/policy", &sent.to_string()).await;
            assert_eq!(status, 400, "{sent}");
            assert!(
                answer.to_string().contains(&format!("store.{blamed}")),
                "{answer}"
            );
        }
    }
}

#[tokio::test]
async fn a_change_on_a_condition_overwrites_no_edit_of_the_file() {
    use tower::ServiceExt;

    let (_folder, path) = policy_file("limits.a.rate = '1/s'");
    let server = Server::with_layer(PolicyLayer::from_file(&path).unwrap());
    let version = async || server.raw("GET", "/limits/a", "").await.headers()["etag"].clone();
    let change = async |method, condition, value| {
        let request = request(method, "/limits/a").header(condition, value);
        let request = request.header("authorization", format!("Bearer {TOKEN}"));
        let request = request
            .body(axum::body::Body::from(r#"{"rate":"3/s"}"#))
            .unwrap();
        server.api.clone().oneshot(request).await.unwrap().status()
    };
    let (old, any) = (version().await, http::HeaderValue::from_static("*"));
    std::fs::write(&path, "limits.a.rate = '2/s'").unwrap();
    assert_eq!(change("PUT", "if-match", old.clone()).await, 412);
    assert_eq!(change("DELETE", "if-match", old).await, 412);
    assert_eq!(change("PUT", "if-none-match", any).await, 412);
    assert_eq!(
        std::fs::read_to_string(&path).unwrap(),
        "limits.a.rate = '2/s'"
    );

    server.put("/limits/b", r#"{"rate":"9/s"}"#).await;
    assert_eq!(change("PUT", "if-match", version().await).await, 200);
    assert_eq!(server.get("/limits/a").await["rate"], "3/s");
}

//! Secrets that a policy names and does not hold. tests/python sets variables for the gateway.

use std::fs;

use tempfile::TempDir;
use tower_weir::policy::{Policy, PolicyLayer};

use crate::fleet::{Member, slots};
use crate::server::{Server, wait_until};

#[test]
fn they_are_used_but_never_written_and_are_read_again_on_a_reload() {
    let (servers, folder) = ([Server::start(), Server::start()], TempDir::new().unwrap());
    let (url, secret) = (folder.path().join("url"), folder.path().join("secret"));
    fs::write(&url, format!("{}\n", servers[0].url())).unwrap();
    fs::write(&secret, "\u{feff}sample\r\n").unwrap();
    let member = Member::with_file(&format!(
        "[store]\nredis = {{ file = {url:?} }}\nsecret.file = {secret:?}\nfleet = true"
    ));
    member.handle.set_limit("a", slots(1)).unwrap();
    Member::start(&servers[0], "").wait_for("a=1");

    let shown = serde_json::to_string(&*member.handle.policy()).unwrap();
    member
        .handle
        .set_policy(Policy::from_json(&shown).unwrap())
        .unwrap();
    let everything = format!(
        "{shown}{:?}{}",
        member.handle.policy(),
        fs::read_to_string(&member.file).unwrap()
    );
    assert!(
        !everything.contains("sample") && !everything.contains("redis://"),
        "{everything}"
    );

    fs::remove_file(&secret).unwrap();
    assert_eq!(
        member.handle.reload().unwrap_err().key(),
        Some("store.secret")
    );
    member.handle.set_limit("b", slots(2)).unwrap();
    fs::write(&secret, "sample").unwrap();
    fs::write(&url, servers[1].url()).unwrap();
    member.handle.reload().unwrap();
    wait_until("it has moved", || !servers[1].keys().is_empty());
    Member::start(&servers[1], "").wait_for("a=1 b=2");
}

#[test]
fn a_value_in_the_file_can_become_a_name_and_back() {
    let store = |secret: &str| {
        format!(
            "[store]\ncluster = true\nredis = ['redis://127.0.0.1:1', 'redis://127.0.0.1:2']\nsecret = {secret}\n"
        )
    };
    let member = Member::with_file(&store("'hunter2'"));
    for secret in ["{ env = 'PATH' }", "{ file = 'Cargo.toml' }", "'plain'"] {
        let policy = Policy::from_toml(&store(secret)).unwrap();
        member.handle.set_policy(policy.clone()).unwrap();
        assert_eq!(Policy::from_file(&member.file).unwrap(), policy);
        assert!(
            !fs::read_to_string(&member.file)
                .unwrap()
                .contains("hunter2")
        );
    }
}

#[test]
fn what_cannot_be_read_is_named_and_what_was_read_is_not() {
    let folder = TempDir::new().unwrap();
    let file = |name: &str, text: &str| {
        fs::write(folder.path().join(name), text).unwrap();
        format!("{{ file = {:?} }}", folder.path().join(name))
    };
    for (redis, words) in [
        (
            "{ env = 'WEIR_NEVER_SET' }".into(),
            "\"WEIR_NEVER_SET\": it is not set",
        ),
        (
            "{ file = 'no/such/file' }".into(),
            "cannot read the file \"no/such/file\"",
        ),
        (
            format!("{{ file = {:?} }}", folder.path()),
            "not a regular file",
        ),
        (file("empty", " \n"), "it is empty"),
        (
            file("huge", &"hunter2".repeat(10_000)),
            "larger than 64 KiB",
        ),
        (
            file("password", "hunter2"),
            "a URL that starts with redis://",
        ),
        (
            file("two", "redis://:hunter2@127.0.0.1:1\nredis://127.0.0.1:2"),
            "expected one URL",
        ),
        ("{ env = 'A', file = 'b' }".into(), "expected text, `{ env"),
        ("{ hunter2 = 'A' }".into(), "expected text, `{ env"),
        (
            "{ env = 'redis://:hunter2@127.0.0.1' }".into(),
            "expected text, `{ env",
        ),
    ] {
        let error = Policy::from_toml(&format!("store.redis = {redis}"))
            .and_then(PolicyLayer::new)
            .unwrap_err();
        let text = error.to_string();
        assert!(
            error.key() == Some("store.redis") && text.contains(words) && !text.contains("hunter2"),
            "{text}"
        );
    }
}

//! A policy that follows its file.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use tokio::time::sleep;
use tower_weir::policy::{Limit, Policy, PolicyLayer};

use crate::harness::{App, OK, ms, policy};

fn saved(text: &str) -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("policy.toml");
    fs::write(&path, text).unwrap();
    (folder, path)
}

fn following(path: &Path) -> App {
    App::of(PolicyLayer::from_file(path).unwrap().reload_on_change())
}

async fn until_loaded(app: &App, limit: &str) {
    for _ in 0..3_000 {
        if app.handle.policy().limit(limit).is_some() {
            return;
        }
        sleep(ms(10)).await;
    }
    panic!("{limit} was never loaded");
}

#[tokio::test]
async fn a_saved_file_takes_effect_and_grants_no_burst() {
    let (folder, path) = saved("limits.l.rate = '1/day'");
    let app = following(&path);
    app.expect(&[("GET /", OK)]).await;

    fs::write(
        &path,
        "limits.l.rate = '1/day'\nlimits.written.rate = '9/s'",
    )
    .unwrap();
    until_loaded(&app, "written").await;

    let draft = folder.path().join("draft");
    let json = r#"{"limits":{"l":{"rate":"1/day"},"renamed":{"rate":"9/s"}}}"#;
    fs::write(&draft, json).unwrap();
    fs::rename(&draft, &path).unwrap();
    until_loaded(&app, "renamed").await;
    app.expect(&[("GET /", "l")]).await;
}

#[tokio::test]
async fn a_broken_empty_or_missing_file_leaves_the_policy_running() {
    let damage = async |text: Option<&str>| {
        let (_folder, path) = saved("limits.l.rate = '0/s'");
        let app = following(&path);
        match text {
            Some(text) => fs::write(&path, text).unwrap(),
            None => fs::remove_file(&path).unwrap(),
        }
        sleep(ms(1_000)).await;
        app.expect(&[("GET /", "l")]).await;
        fs::write(&path, "limits.mended.rate = '9/s'").unwrap();
        until_loaded(&app, "mended").await;
    };
    tokio::join!(
        damage(Some("limits.l.rat = '9/s'")),
        damage(Some("")),
        damage(None)
    );
}

#[test]
fn a_file_that_has_become_empty_loses_no_limit_through_the_handle() {
    let (_folder, path) = saved("limits.l.rate = '0/s'");
    let handle = PolicyLayer::from_file(&path).unwrap().handle();
    fs::write(&path, "").unwrap();
    assert!(handle.reload().unwrap_err().to_string().contains("empty"));
    handle.set_watch("l", true).unwrap();
    assert_eq!(
        *handle.policy(),
        policy("limits.l = { rate = '0/s', watch = true }")
    );
    assert_eq!(
        *handle.policy(),
        policy(&fs::read_to_string(&path).unwrap())
    );
}

#[cfg(unix)]
#[tokio::test]
async fn a_swapped_symbolic_link_is_followed() {
    let (folder, first) = saved("limits.a.rate = '9/s'");
    let (_other_folder, second) = saved("limits.b.rate = '0/s'");
    let (link, draft) = (folder.path().join("link"), folder.path().join("draft"));
    std::os::unix::fs::symlink(first, &link).unwrap();
    let app = following(&link);
    std::os::unix::fs::symlink(second, &draft).unwrap();
    fs::rename(draft, link).unwrap();
    until_loaded(&app, "b").await;
    app.expect(&[("GET /", "b")]).await;
}

#[tokio::test]
async fn reload_names_the_line_and_key_of_a_mistake() {
    let (_folder, path) = saved("limits.l.rate = '0/s'");
    let app = App::of(PolicyLayer::from_file(&path).unwrap());
    fs::write(&path, "[limits.l]\nrate = 'fast'").unwrap();
    let error = app.handle.reload().unwrap_err();
    assert_eq!(
        (error.line(), error.key()),
        (Some(2), Some("limits.l.rate"))
    );
    app.expect(&[("GET /", "l")]).await;
}

#[test]
fn a_change_through_the_handle_is_saved_with_the_edits_made_by_hand() {
    let (_folder, path) = saved("");
    let handle = PolicyLayer::from_file(&path).unwrap().handle();
    fs::write(&path, "# A note.\n[limits.by-hand]\nrate = '9/s'\n").unwrap();
    let limit = Limit::builder().concurrency(1).build().unwrap();
    handle.set_limit("by-code", limit).unwrap();

    assert!(fs::read_to_string(&path).unwrap().contains("# A note."));
    assert_eq!(Policy::from_file(&path).unwrap(), *handle.policy());
    assert_eq!(handle.policy().limits().count(), 2);
}

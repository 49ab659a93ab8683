//! One policy and one block for a fleet, through handles and files. tests/python has gateways.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use tempfile::TempDir;
use tower_weir::policy::{Limit, Policy, PolicyHandle, PolicyLayer};

use crate::instance::Logs;
use crate::server::{Server, wait_until};

pub const STATE: &str = "weir:v1:{fleet}:state";
/// Longer than two looks at the store.
pub const A_WHILE: Duration = Duration::from_millis(1_200);

pub struct Member {
    pub handle: PolicyHandle,
    pub file: PathBuf,
    _folder: TempDir,
}

pub fn store(server: &Server, secret: &str) -> String {
    format!(
        "[store]\nredis = '{}'\nsecret = '{secret}'\nfleet = true\ntimeout = '5s'\n",
        server.url()
    )
}

pub fn slots(count: u64) -> Limit {
    Limit::builder().concurrency(count).build().unwrap()
}

impl Member {
    pub fn start(server: &Server, limits: &str) -> Self {
        Self::with_file(&format!("{limits}\n{}", store(server, "sample")))
    }

    pub fn with_file(text: &str) -> Self {
        let _folder = TempDir::new().unwrap();
        let file = _folder.path().join("policy.toml");
        fs::write(&file, text).unwrap();
        let handle = PolicyLayer::from_file(&file).unwrap().handle();
        Self {
            handle,
            file,
            _folder,
        }
    }

    /// Such as `a=1 b=2`, by name and slots.
    pub fn limits(&self) -> String {
        let limits = self.handle.stats().limits.into_iter();
        Vec::from_iter(limits.map(|(name, it)| format!("{name}={}", it.concurrency.unwrap_or(0))))
            .join(" ")
    }

    pub fn wait_for(&self, limits: &str) {
        wait_until(limits, || self.limits() == limits);
    }

    fn text(&self) -> String {
        fs::read_to_string(&self.file).unwrap()
    }

    fn edit(&self, from: &str, to: &str) {
        assert!(self.text().contains(from), "{}", self.text());
        fs::write(&self.file, self.text().replace(from, to)).unwrap();
    }
}

#[test]
fn a_late_instance_adopts_the_policy_and_keeps_its_own_store_and_comments() {
    let server = Server::start();
    let first = Member::start(&server, "limits.a.concurrency = 1");
    first.handle.set_limit("b", slots(2)).unwrap();
    let late = Member::with_file(&format!(
        "limits.old.concurrency = 9\n{}# Ours.\ninstance = 'late'",
        store(&server, "sample")
    ));
    late.wait_for("a=1 b=2");
    wait_until("it is written back", || {
        Policy::from_file(&late.file).unwrap() == *late.handle.policy()
    });
    assert!(
        late.text().contains("instance = 'late'") && late.text().contains("# Ours."),
        "{}",
        late.text()
    );

    late.handle.remove_limit("a").unwrap();
    first.wait_for("b=2");
    assert!(!first.text().contains("late"));
}

#[test]
fn changes_made_at_once_all_survive() {
    let server = Server::start();
    let members = [(); 4].map(|()| Member::start(&server, ""));
    std::thread::scope(|scope| {
        for (at, member) in members.iter().enumerate() {
            scope.spawn(move || {
                (0..10).for_each(|n| {
                    member
                        .handle
                        .set_limit(&format!("{at}-{n}"), slots(1))
                        .unwrap()
                })
            });
        }
    });
    for member in &members {
        wait_until("all have arrived", || {
            Policy::from_file(&member.file).unwrap().limits().count() == 40
        });
    }
}

#[test]
fn an_edit_changes_only_what_was_edited_even_in_a_file_that_is_behind() {
    let server = Server::start();
    let limits = "limits.a.concurrency = 1\nlimits.b.concurrency = 2";
    let (free, mounted) = (
        Member::start(&server, limits),
        Member::start(&server, limits),
    );
    let (text, writable) = (
        mounted.text(),
        fs::metadata(&mounted.file).unwrap().permissions(),
    );
    let mount = |text: String| {
        fs::set_permissions(&mounted.file, writable.clone()).unwrap();
        fs::write(&mounted.file, text).unwrap();
        let mut read_only = writable.clone();
        read_only.set_readonly(true);
        fs::set_permissions(&mounted.file, read_only).unwrap();
    };
    mount(text.clone());
    mounted.handle.set_limit("a", slots(10)).unwrap();
    mounted.handle.set_limit("c", slots(30)).unwrap();
    mounted.handle.reload().unwrap();
    assert_eq!(
        (mounted.limits(), mounted.text()),
        ("a=10 b=2 c=30".into(), text.clone())
    );

    mount(text.replace("= 2", "= 20"));
    mounted.handle.reload().unwrap();
    free.wait_for("a=10 b=20 c=30");

    mount(store(&server, "sample"));
    mounted.handle.reload().unwrap();
    free.wait_for("c=30");
}

#[test]
fn an_edit_that_has_not_been_read_outlives_a_change_from_elsewhere() {
    let server = Server::start();
    let [a, b] = [(); 2].map(|()| Member::start(&server, "limits.a.concurrency = 1"));
    b.edit("concurrency = 1", "concurrency = 7");
    a.handle.set_limit("b", slots(2)).unwrap();
    wait_until("it is written back", || {
        Policy::from_file(&b.file).unwrap().limit("b").is_some()
    });
    assert_eq!(b.limits(), "a=1 b=2");
    b.handle.reload().unwrap();
    a.wait_for("a=7 b=2");
}

#[test]
fn after_a_loss_the_newest_policy_wins_also_against_a_fresh_seed() {
    let server = Server::start();
    let old = Member::start(&server, "limits.a.concurrency = 1");
    for expected in ["a=1", "a=2"] {
        server.tell("FLUSHALL");
        let late = Member::start(&server, "limits.stale.concurrency = 9");
        late.handle.set_watch("a", true).unwrap();
        late.wait_for(expected);
        assert_eq!(old.limits(), expected);
        old.handle.set_limit("a", slots(2)).unwrap();
    }
}

#[test]
fn while_redis_is_away_a_change_fails_an_edit_waits_and_the_block_is_local() {
    let mut server = Server::start();
    let [a, b] = [(); 2].map(|()| Member::start(&server, "limits.a.concurrency = 1"));
    server.kill();
    let error = a.handle.set_limit("b", slots(2)).unwrap_err().to_string();
    assert!(
        error.starts_with("nothing was changed: the fleet's Redis is away"),
        "{error}"
    );
    a.edit("concurrency = 1", "concurrency = 3");
    assert!(a.handle.reload().is_err());
    b.handle.block().set_enabled(true);
    assert_eq!(
        (
            a.limits(),
            a.handle.block().is_enabled(),
            b.handle.block().is_enabled()
        ),
        ("a=1".into(), false, true)
    );

    server.run();
    b.wait_for("a=3");
    wait_until("the block has spread", || a.handle.block().is_enabled());
    assert!(Member::start(&server, "").handle.block().is_enabled());
    a.handle.block().set_enabled(false);
    wait_until("it is lifted", || !b.handle.block().is_enabled());
}

#[test]
fn an_instance_moves_to_another_redis_or_leaves_without_the_old_one() {
    let (mut old, new) = (Server::start(), Server::start());
    let member = Member::start(&old, "limits.a.concurrency = 1");
    member.handle.set_limit("b", slots(2)).unwrap();
    old.kill();
    member.edit(&old.url(), &new.url());
    member.handle.reload().unwrap();
    let other = Member::start(&new, "");
    other.wait_for("a=1 b=2");

    member.edit("fleet = true", "");
    member.handle.reload().unwrap();
    member.handle.remove_limit("a").unwrap();
    member.handle.block().set_enabled(true);
    std::thread::sleep(A_WHILE);
    assert_eq!(
        (other.limits(), other.handle.block().is_enabled()),
        ("a=1 b=2".into(), false)
    );
    wait_until("its report is gone", || new.keys().len() == 3);
}

#[test]
fn a_detached_layer_touches_neither_redis_nor_the_file() {
    let (server, folder) = (Server::start(), TempDir::new().unwrap());
    let (file, text) = (folder.path().join("policy.toml"), store(&server, "sample"));
    fs::write(&file, &text).unwrap();
    let trial = PolicyLayer::from_file_detached(&file).unwrap();
    trial.handle().set_limit("a", slots(1)).unwrap();
    assert_eq!(
        (server.keys().len(), fs::read_to_string(&file).unwrap()),
        (0, text.clone())
    );

    let error = Policy::from_toml(&text.replace("secret", "prefix")).unwrap_err();
    assert_eq!(
        error.to_string(),
        "line 4: store.fleet: expected `secret` to be set too"
    );
}

#[test]
fn a_fleet_needs_the_documented_rights_and_names_one_that_it_lacks() {
    let (server, logs) = (Server::start(), Logs::capture());
    server.tell("ACL SETUSER app on >pw ~weir:* +eval +evalsha +time +get +set +del");
    let member = Member::with_file(&store(&server, "sample").replace("//", "//app:pw@"));
    let error = member
        .handle
        .set_limit("a", slots(1))
        .unwrap_err()
        .to_string();
    assert!(
        error.contains("+getrange") && member.handle.store().unwrap().stats().available,
        "{error}"
    );

    server.tell("ACL SETUSER app +getrange +pexpire +pttl +zadd +zrange +zremrangebyscore");
    member.handle.set_limit("a", slots(1)).unwrap();
    wait_until("it has reported", || server.keys().len() == 3);
    assert_eq!(logs.count("is away;"), 0);
}

#[test]
fn an_instance_that_limits_nothing_and_comes_first_takes_no_limits_away() {
    let server = Server::start();
    let blank = Member::start(&server, "");
    blank.handle.block().set_enabled(true);
    wait_until("it has seeded", || {
        server.keys().iter().any(|it| it == STATE)
    });
    let real = Member::start(&server, "limits.a.concurrency = 1");
    blank.wait_for("a=1");
    wait_until("the block is kept", || real.handle.block().is_enabled());
    assert_eq!(real.limits(), "a=1");
    assert!(real.text().contains("limits.a.concurrency = 1"));
}

#[test]
fn a_file_that_the_fleet_s_policy_replaces_is_kept_as_a_copy() {
    let server = Server::start();
    let _first = Member::start(&server, "limits.a.concurrency = 1");
    let [same, other] =
        ["a", "new"].map(|name| Member::start(&server, &format!("limits.{name}.concurrency = 1")));
    other.wait_for("a=1");
    let copy = |member: &Member| fs::read_to_string(member.file.with_extension("toml.replaced"));
    assert!(
        copy(&other)
            .unwrap()
            .starts_with("limits.new.concurrency = 1")
    );
    assert!(copy(&same).is_err());
}

#[test]
fn a_change_that_comes_with_a_move_does_not_reach_the_fleet_that_is_left() {
    let server = Server::start();
    let [stays, moves] = [(); 2].map(|()| Member::start(&server, "limits.a.concurrency = 9"));
    moves.edit("concurrency = 9", "concurrency = 1");
    moves.edit("fleet = true", "fleet = true\nprefix = 'staging'");
    let error = moves.handle.reload().unwrap_err().to_string();
    assert!(error.contains("change [store] alone"), "{error}");
    std::thread::sleep(A_WHILE);
    assert_eq!([stays.limits(), moves.limits()], ["a=9", "a=9"]);
}

#[test]
fn a_blocked_instance_stays_blocked_when_it_joins() {
    let (mut gone, server) = (Server::start(), Server::start());
    let there = Member::start(&server, "limits.a.concurrency = 1");
    let member = Member::start(&gone, "limits.a.concurrency = 1");
    gone.kill();
    member.handle.block().set_enabled(true);
    member.edit(&gone.url(), &server.url());
    member.handle.reload().unwrap();
    wait_until("it has spread", || there.handle.block().is_enabled());
    assert!(member.handle.block().is_enabled());
}

#[test]
fn a_reload_with_a_secret_that_cannot_be_read_changes_nothing() {
    let (server, folder) = (Server::start(), TempDir::new().unwrap());
    let secret = folder.path().join("secret");
    fs::write(&secret, "sample").unwrap();
    let store = store(&server, "sample").replace("'sample'", &format!("{{ file = {secret:?} }}"));
    let member = Member::with_file(&format!("limits.a.concurrency = 1\n{store}"));
    fs::remove_file(&secret).unwrap();
    member.edit("concurrency = 1", "concurrency = 2");
    assert!(member.handle.reload().is_err());
    assert_eq!(member.limits(), "a=1");
}

//! A primary that Redis Sentinel names.

use tower_weir::store::RedisStore;

use crate::instance::{Instance, Logs, patient, yearly};
use crate::server::{Server, wait_until};

fn sentinel(primary: &Server, settings: &str) -> Server {
    let mut sentinel = Server::stopped();
    let port = primary.port;
    let file = format!(
        "sentinel monitor main 127.0.0.1 {port} 1\nsentinel down-after-milliseconds main 1000\n{settings}"
    );
    sentinel.run_as_sentinel(&file);
    sentinel
}

#[tokio::test]
async fn buckets_outlive_their_primary() {
    let mut primary = Server::start();
    let replica = Server::start_with(&format!("--replicaof 127.0.0.1 {}", primary.port));
    for server in [&primary, &replica] {
        server.tell(
            "ACL SETUSER app on >pw ~weir:* +eval +evalsha +time +get +set +del +select +role",
        );
    }
    wait_until("it is copied", || {
        replica.replication().contains("link_status:up")
    });
    let (gone, sentinel) = (Server::stopped(), sentinel(&primary, "requirepass watch"));
    let urls = [&gone, &sentinel].map(|it| format!("redis://app:pw@127.0.0.1:{}/3", it.port));
    let options =
        || patient(RedisStore::sentinel_builder("main", urls.clone()).sentinel_password("watch"));
    let [a, b] = [(); 2].map(|()| Instance::new(options(), yearly(10)));
    assert_eq!(a.admitted("k", 4).await, 4);
    wait_until("the bucket is copied", || {
        let offset = |server: &Server| {
            server
                .replication()
                .lines()
                .find(|it| it.starts_with("master_repl_offset"))
                .map(String::from)
        };
        offset(&primary) == offset(&replica)
            && replica.ask::<String>("INFO keyspace").contains("db3")
    });

    primary.kill();
    wait_until("the replica is promoted", || {
        replica.replication().contains("role:master")
    });
    b.until_admitted("k", 1).await;
    a.until_admitted("k", 1).await;
    assert_eq!(b.admitted("k", 9).await, 4);
}

#[tokio::test]
async fn a_wrong_name_or_a_missing_password_is_named() {
    let primary = Server::start();
    for (settings, name, words) in [
        ("", "other", "primary of this name"),
        ("requirepass watch", "main", "`sentinel_password`"),
    ] {
        let (sentinel, logs) = (sentinel(&primary, settings), Logs::capture());
        let instance = Instance::new(
            patient(RedisStore::sentinel_builder(name, [sentinel.url()])),
            yearly(1),
        );
        assert_eq!(instance.status("k", 1).await, 503);
        assert_eq!(logs.count(words), 1, "{}", logs.text());
    }
    let disagreeing = RedisStore::sentinel_builder(
        "main",
        ["redis://:hunter2@127.0.0.1:1", "redis://127.0.0.1:2"],
    );
    assert!(
        disagreeing
            .build()
            .unwrap_err()
            .to_string()
            .contains("agree on user, password")
    );
    assert!(
        RedisStore::sentinel_builder("main", [""; 0])
            .build()
            .is_err()
    );
}

#[tokio::test]
async fn sentinels_can_have_a_user_of_their_own() {
    let (primary, logs) = (Server::start(), Logs::capture());
    let users = "user default on >other ~* &* +@all\nuser watcher on >watch &* +@all";
    let sentinel = sentinel(&primary, users);
    let options = patient(RedisStore::sentinel_builder("main", [sentinel.url()]));
    let options = options.sentinel_password("watch");
    assert_eq!(
        Instance::new(options.clone(), yearly(2))
            .status("k", 1)
            .await,
        503
    );
    assert_eq!(logs.count("`sentinel_user`"), 1, "{}", logs.text());
    let instance = Instance::new(options.sentinel_user("watcher"), yearly(2));
    assert_eq!(instance.admitted("k", 3).await, 2);
}

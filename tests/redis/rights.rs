//! A user that lacks a right is an outage, and the log names the right.

use tower_weir::store::{RedisStore, RedisStoreBuilder};

use crate::cluster::cluster;
use crate::instance::{Instance, Logs, patient, yearly};
use crate::server::{Server, wait_until};

const RIGHTS: [&str; 7] = ["eval", "evalsha", "time", "get", "set", "del", "select"];

fn grant(server: &Server, rights: &[&str]) {
    let rights = rights.join(" +");
    server.tell(&format!("ACL SETUSER app on >hunter2 ~weir:* +{rights}"));
}

fn url(server: &Server) -> String {
    format!("redis://app:hunter2@127.0.0.1:{}", server.port)
}

fn in_database(server: &Server, number: u32) -> RedisStoreBuilder {
    patient(RedisStore::builder(format!("{}/{number}", url(server))))
}

async fn assert_away(instance: &Instance, logs: &Logs, words: &str) {
    assert_eq!(instance.status("k", 1).await, 503, "{words}");
    let failures = instance.store.stats().failures;
    wait_until("it has tried again", || {
        let stats = instance.store.stats();
        assert!(!stats.available, "{words}");
        stats.failures > failures + 1
    });
    let counts = ["is away", words, "hunter2"].map(|words| logs.count(words));
    assert_eq!(counts, [1, 1, 0], "{words}: {}", logs.text());
}

#[tokio::test]
async fn each_missing_right_is_an_outage_until_it_is_granted() {
    for right in RIGHTS {
        let (server, logs) = (Server::start(), Logs::capture());
        grant(&server, &RIGHTS);
        server.tell(&format!("ACL SETUSER app -{right}"));
        let instance = Instance::new(in_database(&server, 2), yearly(2));
        assert_away(&instance, &logs, &format!("ACL rule +{right}\"")).await;

        grant(&server, &RIGHTS);
        instance.wait_until_available();
        assert_eq!(instance.admitted("k", 5).await, 2, "{right}");
    }
}

#[tokio::test]
async fn a_right_that_is_taken_away_forgives_nothing() {
    for right in ["evalsha", "time", "get", "set"] {
        let (server, logs) = (Server::start(), Logs::capture());
        grant(&server, &RIGHTS);
        let instance = Instance::new(in_database(&server, 0), yearly(3));
        assert_eq!(instance.status("k", 2).await, 200);
        server.tell(&format!("ACL SETUSER app -{right}"));
        assert_away(&instance, &logs, &format!("ACL rule +{right}\"")).await;

        grant(&server, &RIGHTS);
        instance.wait_until_available();
        assert_eq!(instance.admitted("k", 5).await, 1, "{right}");
    }
}

#[tokio::test]
async fn so_are_keys_out_of_reach_and_a_database_that_is_not_there() {
    for (keys, database, words) in [
        ("~other:*", 0, "keys under the prefix"),
        ("%R~weir:*", 0, "keys under the prefix"),
        ("~weir:*", 99, "database number"),
    ] {
        let (server, logs) = (Server::start(), Logs::capture());
        grant(&server, &RIGHTS);
        server.tell(&format!("ACL SETUSER app resetkeys {keys}"));
        let instance = Instance::new(in_database(&server, database), yearly(2));
        assert_away(&instance, &logs, words).await;
    }
}

#[tokio::test]
async fn a_command_that_was_renamed_is_named() {
    let (mut server, logs) = (Server::stopped(), Logs::capture());
    server.configure("--rename-command GET fetch");
    server.run();
    assert_away(&Instance::on(&server, yearly(2)), &logs, "run GET").await;
}

#[tokio::test]
async fn a_cluster_needs_the_documented_rights_and_no_more() {
    let nodes = cluster();
    let rights = [&RIGHTS[..6], &["asking", "cluster|slots"]].concat();
    for right in ["cluster|slots", "get"] {
        let logs = Logs::capture();
        for node in &nodes {
            grant(node, &rights);
            node.tell(&format!("ACL SETUSER app -{right}"));
        }
        let options = patient(RedisStore::cluster_builder(nodes.iter().map(url)));
        let instance = Instance::new(options, yearly(2));
        assert_away(&instance, &logs, &format!("ACL rule +{right}\"")).await;

        nodes.iter().for_each(|node| grant(node, &rights));
        instance.wait_until_available();
        assert_eq!(instance.admitted(right, 5).await, 2);
    }
}

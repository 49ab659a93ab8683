//! A Redis Cluster of three primaries.

use std::process::Command;

use tower_weir::store::RedisStore;

use crate::instance::{Instance, Logs, patient, yearly};
use crate::server::{Server, free_port, run, wait_until};

const KEYS: u64 = 30;

fn node() -> Server {
    let bus = free_port();
    Server::start_with(&format!("--cluster-enabled yes --cluster-port {bus}"))
}

pub fn cluster() -> [Server; 3] {
    let nodes = [(); 3].map(|()| node());
    let addresses = nodes.iter().map(|node| format!("127.0.0.1:{}", node.port));
    let mut create = Command::new("redis-cli");
    create.args(["--cluster", "create"]).args(addresses);
    run(create.arg("--cluster-yes"));
    nodes.iter().for_each(wait_until_ready);
    nodes
}

fn wait_until_ready(node: &Server) {
    wait_until("the cluster is up", || {
        node.ask::<String>("CLUSTER INFO").contains("state:ok")
    });
}

fn id(node: &Server) -> String {
    node.ask("CLUSTER MYID")
}

fn instance(nodes: &[Server]) -> Instance {
    let urls = nodes.iter().map(Server::url);
    Instance::new(patient(RedisStore::cluster_builder(urls)), yearly(5))
}

async fn admitted_on_all_keys(instance: &Instance, requests: u64) -> u64 {
    let mut admitted = 0;
    for key in 0..KEYS {
        admitted += instance.admitted(&key.to_string(), requests).await;
    }
    admitted
}

#[tokio::test]
async fn buckets_spread_over_the_nodes_and_survive_a_failover() {
    let mut nodes = cluster();
    let (a, b) = (instance(&nodes), instance(&nodes[1..2]));
    assert_eq!(admitted_on_all_keys(&a, 2).await, 2 * KEYS);
    assert_eq!(admitted_on_all_keys(&b, 1).await, KEYS);
    assert!(nodes.iter().all(|node| !node.keys().is_empty()));

    let replica = node();
    let (port, bus) = (
        replica.port,
        replica.ask::<Vec<String>>("CONFIG GET cluster-port"),
    );
    for node in &nodes {
        node.tell(&format!("CLUSTER MEET 127.0.0.1 {port} {}", bus[1]));
    }
    wait_until_ready(&replica);
    replica.tell(&format!("CLUSTER REPLICATE {}", id(&nodes[0])));
    wait_until("it is copied", || {
        let info: String = replica.ask("INFO replication");
        info.contains("master_link_status:up")
    });

    nodes[0].kill();
    wait_until("the loss is seen", || {
        !a.store.stats().available && !b.store.stats().available
    });
    replica.tell("CLUSTER FAILOVER TAKEOVER");
    a.wait_until_available();
    b.wait_until_available();
    assert_eq!(admitted_on_all_keys(&a, 1).await, KEYS);
    assert_eq!(admitted_on_all_keys(&b, 5).await, KEYS);
}

#[tokio::test]
async fn a_bucket_is_followed_while_its_slot_moves() {
    let nodes = cluster();
    let instance = instance(&nodes);
    assert_eq!(instance.status("k", 2).await, 200);
    let holder = nodes.iter().position(|node| !node.keys().is_empty());
    let (from, to) = (&nodes[holder.unwrap()], &nodes[(holder.unwrap() + 1) % 3]);
    let key = from.keys().remove(0);
    let slot: u16 = from.ask(&format!("CLUSTER KEYSLOT {key}"));

    to.tell(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from)));
    from.tell(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to)));
    from.tell(&format!("MIGRATE 127.0.0.1 {} {key} 0 20000", to.port));
    assert_eq!(instance.status("k", 1).await, 200);

    for node in [to, from] {
        node.tell(&format!("CLUSTER SETSLOT {slot} NODE {}", id(to)));
    }
    assert_eq!(instance.admitted("k", 5).await, 2);
    assert_eq!(instance.store.stats().fallbacks, 0);
}

#[tokio::test]
async fn a_cluster_is_away_for_as_long_as_any_primary_is() {
    let mut nodes = cluster();
    for down in 0..nodes.len() {
        let instance = instance(&nodes);
        instance.wait_until_available();
        nodes[down].kill();
        wait_until("it has tried again", || instance.store.stats().failures > 2);
        assert_eq!(admitted_on_all_keys(&instance, 1).await, 0);
        assert_eq!(instance.store.stats().round_trips, 0);

        nodes[down].run();
        instance.wait_until_available();
        assert_eq!(admitted_on_all_keys(&instance, 1).await, KEYS);
    }
}

#[tokio::test]
async fn a_node_that_is_taken_for_a_whole_server_names_the_fix() {
    for node in &cluster() {
        let logs = Logs::capture();
        admitted_on_all_keys(&Instance::on(node, yearly(5)), 1).await;
        assert!(logs.count("`cluster = true`") > 0, "{}", logs.text());
    }
}

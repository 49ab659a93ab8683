//! What is stored in Redis.

use tower_weir::{Quota, ThroughputLayer};

use crate::instance::{Instance, Logs, YEAR, options, upload, yearly};
use crate::server::{Server, wait_until};

#[tokio::test]
async fn a_name_holds_the_version_and_the_limit_but_no_client_key() {
    let server = Server::start();
    for secret in ["one", "two"] {
        let instance = Instance::new(options(&server).prefix("shop").secret(secret), yearly(1));
        assert_eq!(instance.status("sk-live-1234", 1).await, 200);
    }
    assert_eq!(server.keys().len(), 2);
    for key in server.keys() {
        let digest = key.strip_prefix("shop:v1:plan:requests:").unwrap();
        assert!(digest.len() == 32 && u128::from_str_radix(digest, 16).is_ok());
        assert!(!server.ask::<String>(&format!("GET {key}")).contains("sk-"));
    }
}

#[tokio::test]
async fn a_key_expires_once_refilled() {
    let server = Server::start();
    let slow = Instance::on(&server, Quota::per_hour(10));
    assert_eq!(slow.status("slow", 5).await, 200);
    let expiry: u64 = server.ask(&format!("TTL {}", server.keys()[0]));
    assert!((1_700..=1_801).contains(&expiry), "{expiry}");

    let quick = Instance::on(&server, Quota::per_second(10));
    assert_eq!(quick.status("quick", 1).await, 200);
    wait_until("it expires", || server.keys().len() == 1);
}

#[tokio::test]
async fn the_sample_of_format_v1_keeps_its_meaning() {
    let server = Server::start();
    let sample = include_str!("../fixtures/redis-v1.txt").lines();
    for line in sample.filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let (key, value) = line.split_once(' ').unwrap();
        server.set(key, value);
    }
    let stored = server.keys().len();
    let instance = Instance::new(options(&server).secret("sample"), Quota::new(5, YEAR));
    assert_eq!(instance.admitted("alice", 9).await, 2);
    assert_eq!(instance.admitted("bob", 9).await, 5);
    assert_eq!(instance.admitted("carol", 9).await, 2);

    let bytes = ThroughputLayer::new(yearly(1 << 60)).name("upload");
    let bytes = bytes.shared(&instance.store);
    assert_eq!(upload(&bytes, 8).await, 429);
    assert_eq!(upload(&bytes, 7).await, 200);
    assert_eq!(server.keys().len(), stored);
    assert_eq!(instance.store.stats().failures, 0);
}

#[tokio::test]
async fn a_bucket_refills_after_redis_s_clock_steps_back() {
    let server = Server::start();
    let quota = Quota::per_second(1);
    assert_eq!(Instance::on(&server, yearly(1)).status("k", 1).await, 200);
    let drained_in_2100 = "4102444800000000 1000000000 0 1 1000000000 1";
    server.set(&server.keys()[0], drained_in_2100);
    let instance = Instance::on(&server, quota);
    assert_eq!(instance.status("k", 1).await, 429);
    instance.until_admitted("k", 1).await;
}

#[tokio::test]
async fn an_unreadable_value_is_replaced_and_is_no_outage() {
    let (server, logs) = (Server::start(), Logs::capture());
    let instance = Instance::on(&server, yearly(2));
    assert_eq!(instance.status("k", 2).await, 200);
    let key = server.keys().remove(0);
    let long = format!("1 {} 0 1 1 1", "9".repeat(9_999));
    for value in ["", "text", "1 -5 0 1 1 1", "1 5 0 0 0 0", "1 2 3", &long] {
        server.set(&key, value);
        assert_eq!(instance.status("k", 2).await, 200, "{value}");
    }
    server.tell("FLUSHALL");
    server.tell(&format!("HSET {key} field value"));
    assert_eq!(instance.admitted("k", 5).await, 2);

    let stats = instance.store.stats();
    assert_eq!((stats.failures, stats.fallbacks), (7, 0));
    assert_eq!((logs.count("bad key"), logs.count("is away")), (1, 0));
}

//! Redis refuses, says nothing, or cannot write.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tower_weir::OnFailure;

use crate::instance::{Instance, Logs, options, yearly};
use crate::server::{Server, wait_until};

const TIMEOUT: Duration = Duration::from_millis(700);

fn assert_recovers(instance: &Instance) {
    let back = Instant::now();
    instance.wait_until_available();
    assert!(back.elapsed() < Duration::from_secs(5));
}

#[tokio::test]
async fn each_choice_applies_while_redis_is_not_yet_up() {
    let choices = [
        (OnFailure::Local, [200, 200, 429]),
        (OnFailure::Admit, [200, 200, 200]),
        (OnFailure::Reject, [503, 503, 503]),
    ];
    for (choice, statuses) in choices {
        let mut server = Server::stopped();
        let instance = Instance::new(options(&server).on_failure(choice), yearly(2));
        for status in statuses {
            assert_eq!(instance.status("k", 1).await, status, "{choice:?}");
        }
        let stats = instance.store.stats();
        assert_eq!((stats.fallbacks, stats.available), (3, false));
        assert!(stats.failures > 0);

        server.run();
        assert_recovers(&instance);
        assert_eq!(instance.admitted("k", 5).await, 2);
        assert_eq!(instance.store.stats().fallbacks, 3);
    }
}

#[tokio::test]
async fn only_the_first_request_waits_for_a_silent_redis() {
    let (server, logs) = (Server::start(), Logs::capture());
    let instance = Instance::new(options(&server).timeout(TIMEOUT), yearly(5));
    instance.wait_until_available();
    server.pause();
    assert_eq!(instance.status("first", 1).await, 503);
    for _ in 0..100 {
        assert_eq!(instance.status("k", 1).now_or_never(), Some(503));
    }
    wait_until("it has tried again", || instance.store.stats().failures > 2);
    server.resume();
    assert_recovers(&instance);
    assert_eq!(instance.admitted("k", 9).await, 5);
    assert_eq!(logs.count("Redis is away"), 1);
    wait_until("the return is logged", || logs.count("Redis is back") == 1);
}

#[tokio::test]
async fn a_redis_that_is_silent_from_the_start_gets_the_fallback() {
    let server = Server::start();
    server.pause();
    let instance = Instance::new(options(&server).timeout(TIMEOUT), yearly(5));
    assert_eq!(instance.status("k", 1).await, 503);
    server.resume();
    assert_recovers(&instance);
    assert_eq!(instance.admitted("k", 9).await, 5);
}

#[tokio::test]
async fn a_call_that_timed_out_gives_back_what_it_took() {
    let server = Server::start();
    let instance = Instance::new(options(&server).timeout(TIMEOUT), yearly(5));
    instance.until_admitted("k", 1).await;
    server.pause();
    assert_eq!(instance.status("k", 4).await, 503);
    server.resume();
    instance.until_admitted("k", 4).await;
    assert_eq!(instance.status("k", 1).await, 429);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_restart_under_load_forgives_nothing_that_was_saved() {
    let mut server = Server::start_with("--appendonly yes --appendfsync no");
    let logs = Logs::capture();
    let instance = Instance::on(&server, yearly(2_000));
    let stop = Arc::new(AtomicBool::new(false));
    assert_eq!(instance.status("k", 1_000).await, 200);
    let load = [(); 4].map(|()| {
        let (instance, stop) = (instance.clone(), stop.clone());
        tokio::spawn(async move {
            let mut admitted = 0;
            while !stop.load(Relaxed) {
                admitted += instance.admitted("k", 1).await;
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
            admitted
        })
    });
    wait_until("there is load", || instance.store.stats().round_trips > 20);
    server.kill();
    wait_until("it falls back", || instance.store.stats().fallbacks > 100);
    server.run();
    assert_recovers(&instance);
    stop.store(true, Relaxed);

    let mut admitted = 0;
    for task in load {
        admitted += task.await.unwrap();
    }
    admitted += instance.admitted("k", 1_000).await;
    // The call in flight may have been saved and never answered.
    assert!((996..=1_000).contains(&admitted), "{admitted}");
    assert_eq!(logs.count("Redis is away"), 1);
}

#[tokio::test]
async fn a_flushed_script_is_sent_again() {
    let server = Server::start();
    let instance = Instance::on(&server, yearly(3));
    assert_eq!(instance.status("k", 1).await, 200);
    server.tell("SCRIPT FLUSH");
    assert_eq!(instance.admitted("k", 5).await, 2);
    assert_eq!(instance.store.stats().failures, 0);
}

#[tokio::test]
async fn a_server_with_no_memory_is_away_until_it_has_some() {
    let (server, logs) = (Server::start(), Logs::capture());
    let instance = Instance::on(&server, yearly(3));
    assert_eq!(instance.status("k", 1).await, 200);
    server.tell("CONFIG SET maxmemory 1");
    assert_eq!(instance.status("k", 1).await, 503);
    wait_until("it has tried again", || instance.store.stats().failures > 3);
    assert!(!instance.store.stats().available);
    server.tell("CONFIG SET maxmemory 0");
    assert_recovers(&instance);
    assert_eq!(instance.admitted("k", 5).await, 2);
    assert_eq!(logs.count("Redis is away"), 1);
}

#[tokio::test]
async fn a_server_that_is_loading_is_away_until_it_has_loaded() {
    let (mut server, logs) = (Server::start(), Logs::capture());
    assert_eq!(Instance::on(&server, yearly(3)).status("k", 1).await, 200);
    for filler in 0..300 {
        server.set(&filler.to_string(), &"x".repeat(1_024));
    }
    server.tell("CONFIG SET rdbcompression no");
    server.tell("SAVE");
    server.kill();
    server.configure("--key-load-delay 100000 --loading-process-events-interval-bytes 1024");
    server.run();

    let instance = Instance::on(&server, yearly(3));
    assert_eq!(instance.status("k", 1).await, 503);
    assert_eq!(logs.count("LOADING"), 1);
    server.tell("CONFIG SET key-load-delay 0");
    instance.wait_until_available();
    assert_eq!(instance.admitted("k", 5).await, 2);
}

#[tokio::test]
async fn a_replica_is_away_until_promoted_and_then_has_the_buckets() {
    let mut primary = Server::start();
    let replica = Server::start_with(&format!("--replicaof 127.0.0.1 {}", primary.port));
    assert_eq!(Instance::on(&primary, yearly(5)).status("k", 3).await, 200);
    wait_until("it is copied", || {
        let info: String = replica.ask("INFO replication");
        info.contains("master_link_status:up") && replica.keys().len() == 1
    });
    let instance = Instance::on(&replica, yearly(5));
    assert_eq!(instance.status("k", 1).await, 503);

    primary.kill();
    replica.tell("REPLICAOF NO ONE");
    assert_recovers(&instance);
    assert_eq!(instance.admitted("k", 9).await, 2);
}

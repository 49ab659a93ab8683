//! `[follow]`, on answers that are written from each engine's specification.

mod aliases;
mod elastic;
mod failures;
mod others;
mod settings;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::Response;
use serde_json::{Value, json};
use tokio::time::sleep;
use tower_weir::policy::FollowedEngine;

use crate::harness::{App, ms};

const MIB: u64 = 1 << 20;
const STATS: &str = "/_nodes/stats/jvm,breaker,indexing_pressure,thread_pool,fs";
const LARGE: &str = "POST /logs/_bulk bulk=index*1000";

/// The answers of one address, by path or by whole target. Any other gets 404.
#[derive(Clone, Default)]
struct Engine {
    answers: Arc<Mutex<HashMap<String, (u16, String)>>>,
    asked: Arc<Mutex<Vec<String>>>,
}

impl Engine {
    /// A cluster of these nodes, each with four threads for searches and three for writes.
    fn elastic(nodes: &[Value]) -> Self {
        let engine = Self::default();
        engine.set_nodes(nodes);
        engine.set("/_alias", json!({}));
        engine.set("/_data_stream", json!({"data_streams": []}));
        engine
    }

    fn set_nodes(&self, nodes: &[Value]) {
        let id = |node: &Value| node["name"].as_str().unwrap().to_owned();
        let pools = json!({"thread_pool": {"search": {"size": 4}, "write": {"size": 3}}});
        let each = |value: &dyn Fn(&Value) -> Value| json!({"nodes": Value::from_iter(nodes.iter().map(|it| (id(it), value(it))))});
        self.set(STATS, each(&Value::clone));
        self.set("/_nodes/thread_pool", each(&|_| pools.clone()));
    }

    fn set(&self, path: &str, body: Value) {
        self.answer(path, 200, &body.to_string());
    }

    fn answer(&self, path: &str, status: u16, body: &str) {
        let mut answers = self.answers.lock().unwrap();
        answers.insert(path.into(), (status, body.into()));
    }

    fn follow(&self, app: &App, name: &str) -> FollowedEngine {
        let engine = self.clone();
        app.handle.follow(name, move |target| {
            let answers = engine.answers.lock().unwrap();
            let path = target.split('?').next().unwrap();
            let answer = answers.get(&target).or(answers.get(path)).cloned();
            engine.asked.lock().unwrap().push(path.into());
            let (status, body) = answer.unwrap_or((404, String::new()));
            async move {
                if status == 0 {
                    std::future::pending::<()>().await;
                }
                Response::builder().status(status).body(Bytes::from(body))
            }
        })
    }

    /// Behind the policy, and read once.
    async fn behind(&self, toml: &str) -> App {
        let app = App::new(toml);
        self.follow(&app, "engine");
        sleep(ms(500)).await;
        app
    }
}

/// With 1,000 MiB of heap, a cap of 100 MiB on write bytes, and the given changes.
fn node(name: &str, changes: &[(&str, Value)]) -> Value {
    let pool = json!({"threads": 1, "queue": 0, "active": 0, "rejected": 0});
    let mut node = json!({
        "name": name,
        "roles": ["data", "ingest", "master"],
        "jvm": {
            "mem": {
                "heap_used_percent": 97,
                "pools": {"old": {"used_in_bytes": 100 * MIB, "max_in_bytes": 1000 * MIB}},
            },
            "gc": {"collectors": {"young": {"collection_count": 0}}},
        },
        "breakers": {"parent": {"tripped": 3}},
        "indexing_pressure": {"memory": {"current": {"all_in_bytes": 0}, "limit_in_bytes": 100 * MIB}},
        "thread_pool": {"search": pool, "write": pool},
        "fs": {"data": [{"available_in_bytes": 50 * MIB, "total_in_bytes": 100 * MIB}]},
    });
    for (pointer, value) in changes {
        *node.pointer_mut(pointer).unwrap() = value.clone();
    }
    node
}

fn heap(mebibytes: u64) -> (&'static str, Value) {
    ("/jvm/mem/pools/old/used_in_bytes", json!(mebibytes * MIB))
}

fn slots(app: &App, limit: &str) -> u64 {
    app.stats(&format!("follow/{limit}")).concurrency.unwrap()
}

const OPENSEARCH: &str = "engine = 'opensearch'\n[follow]";

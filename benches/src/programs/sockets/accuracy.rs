//! How closely limits hold under constant pressure.

use std::time::{Duration, Instant};

use axum::Router;
use axum::routing::get;
use bytes::Bytes;
use futures_util::future::join_all;
use tower_weir::{Quota, RateLimitLayer};
use tower_weir_benches::report::target;

use crate::block_on;
use crate::client::Client;
use crate::process::{Server, spawn, upstream};

pub fn requests() {
    let limit = RateLimitLayer::new(Quota::per_second(1_000));
    let admitted: u64 = block_on(async {
        let server = spawn(Router::new().route("/", get(async || "ok")).layer(limit)).await;
        let clients = join_all((0..10).map(|_| Client::connect(server))).await;
        let end = Instant::now() + Duration::from_secs(60);
        let press = async |mut client: Client| {
            let mut admitted = 0;
            while Instant::now() < end {
                admitted += u64::from(client.get("/").await == 200);
            }
            admitted
        };
        join_all(clients.into_iter().map(press)).await.iter().sum()
    });
    let met = admitted.abs_diff(61_000) <= 61;
    target(
        "1,000/s for 60 s from 10 connections",
        admitted,
        "61,000 ± 0.1%",
        met,
    );
}

pub fn bulk() {
    const DOCUMENTS: usize = 200;
    const INDEXES: [(&str, f64); 2] = [("logs", 10_000.0), ("traces", 2_500.0)];
    // The first seconds are left out, since they include the burst.
    let (from, to) = (Duration::from_secs(3), Duration::from_secs(23));
    let limit = |(index, rate)| {
        format!(
            "limits.{index} = {{ match.index = '{index}', operations = '{rate}/s', max_wait = '5s' }}\n"
        )
    };
    let policy = format!("engine = 'elasticsearch'\n{}", INDEXES.map(limit).concat());
    let rates = block_on(async {
        let gateway = Server::gateway(&policy, upstream().await, &[]);
        let start = Instant::now();
        let write = async |index: &str| {
            let item = format!(
                "{{\"index\":{{\"_index\":\"{index}\"}}}}\n{{\"text\":\"{:200}\"}}\n",
                ""
            );
            let (body, mut delivered) = (Bytes::from(item.repeat(DOCUMENTS)), 0);
            let mut client = Client::connect(gateway.address).await;
            while start.elapsed() < to {
                let (status, _) = client
                    .send(http::Request::post("/_bulk"), body.clone())
                    .await;
                assert_eq!(status, 200);
                delivered += DOCUMENTS * usize::from((from..to).contains(&start.elapsed()));
            }
            delivered as f64 / (to - from).as_secs_f64()
        };
        join_all(INDEXES.map(|(index, _)| join_all((0..8).map(|_| write(index))))).await
    });
    for ((index, limit), writers) in INDEXES.into_iter().zip(rates) {
        let rate: f64 = writers.iter().sum();
        let (what, met) = (
            format!("bulk flood on {index}"),
            (rate / limit - 1.0).abs() <= 0.01,
        );
        target(
            &what,
            format!("{rate:.0} documents/s"),
            &format!("{limit} ± 1%"),
            met,
        );
    }
}

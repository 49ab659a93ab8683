//! What a policy's decision costs as limits are added, and how fast a bulk body is counted.

use std::convert::Infallible;
use std::fmt::Write;
use std::future::ready;
use std::time::Instant;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use tower::{Layer, ServiceExt};
use tower_weir::policy::{Policy, PolicyLayer};
use tower_weir::service::RequestBody;
use tower_weir_benches::report::{median, note, ratio, target};

use crate::layers::Clients;
use crate::timing::race;

pub fn run() {
    let inner = tower::service_fn(|_: Request<_>| ready(Ok::<_, Infallible>(Response::new(()))));
    let (few, many) = (with_limits(10), with_limits(1_000));
    let (clients, services) = (
        Clients::new(10_000),
        [&few, &many].map(|layer| layer.layer(inner)),
    );
    let [ten, thousand] = race([&mut || clients.time(&services[0]), &mut || {
        clients.time(&services[1])
    }]);
    for layer in [few, many] {
        let limits = layer.handle().stats().limits;
        assert_eq!(
            limits.values().filter(|stats| stats.admitted > 0).count(),
            3
        );
    }
    let what = format!(
        "a decision among 1,000 limits ({} allocations)",
        thousand.allocations
    );
    ratio(&what, "ns", thousand.nanos, ("among 10", ten.nanos), 2.0);

    let unfiled = |count| {
        let limit = |n| {
            format!("limits.l{n} = {{ match.path_regex = '/[a-z]+{n}[a-z]+', rate = '1/s' }}\n")
        };
        let all = |n| format!("limits.l{n} = {{ rate = '1/s', burst = 1000000000 }}\n");
        [
            (0..count).map(limit).collect::<String>(),
            (0..count).map(all).collect(),
        ]
    };
    for (text, what) in unfiled(1_000)
        .iter()
        .zip(["with no literal text to be found by", "that all apply"])
    {
        let service = PolicyLayer::new(Policy::from_toml(text).unwrap())
            .unwrap()
            .layer(inner);
        let cost = clients.time_some(&service, 1_000).nanos;
        note(
            &format!("1,000 limits {what}"),
            format!(
                "{:.0} µs, {:.0}× that among 10",
                cost / 1e3,
                cost / ten.nanos
            ),
        );
    }

    let speed = median((0..9).map(|_| count_bulk()));
    target(
        "counting 1 KB documents",
        format!("{speed:.2} GB/s"),
        "≥ 1 GB/s",
        speed >= 1.0,
    );
}

/// Three limits that match `GET /index-7/_search`, and others by index, path, regex, host and tag.
fn with_limits(count: usize) -> PolicyLayer {
    let mut text = String::from("engine = 'elasticsearch'\n");
    for n in 0..count {
        let (matching, per) = match (n, n % 5) {
            (0, _) => ("action = 'search'".into(), "api_key"),
            (1, _) => ("path = '/{index}/_search'".into(), "ip"),
            (2, _) => ("index = 'index-7'".into(), "index"),
            (_, 0) => (format!("action = 'search', index = 'index-{n}-*'"), "index"),
            (_, 1) => (format!("path = '/index-{n}x/_search'"), "ip"),
            (_, 2) => (format!("path_regex = '/team-{n}-[a-z]+/_search'"), "ip"),
            (_, 3) => (format!("host = '*.tenant-{n}.example'"), "api_key"),
            _ => (format!("tags.plan = 'plan-{n}'"), "api_key"),
        };
        let quota = "rate = '1/s'\nburst = 1000000000";
        writeln!(
            text,
            "[limits.l{n}]\nmatch = {{ {matching} }}\nper = '{per}'\n{quota}"
        )
        .unwrap();
    }
    PolicyLayer::new(Policy::from_toml(&text).unwrap()).unwrap()
}

/// Through the whole layer, which also copies the body and passes it on.
fn count_bulk() -> f64 {
    const DOCUMENTS: usize = 5_000;
    const REQUESTS: usize = 20;
    let line = format!(
        "{{\"index\":{{\"_index\":\"logs\",\"_id\":\"17\"}}}}\n{{\"text\":\"{:989}\"}}\n",
        ""
    );
    let body = Bytes::from(line.repeat(DOCUMENTS));
    let policy =
        "engine = 'elasticsearch'\nlimits.docs = { per = 'index', operations = '100000/day' }";
    let layer = PolicyLayer::new(Policy::from_toml(policy).unwrap()).unwrap();
    let service = layer.layer(tower::service_fn(
        async |request: Request<RequestBody<_>>| {
            let mut body = request.into_body();
            while body.frame().await.is_some() {}
            Ok::<_, Infallible>(Response::new(()))
        },
    ));
    let send = async || {
        let chunks = body
            .chunks(64 << 10)
            .map(|chunk| Frame::data(body.slice_ref(chunk)));
        let frames: Vec<Result<_, Infallible>> = chunks.map(Ok).collect();
        let request = Request::post("/_bulk").header("content-length", body.len());
        let request = request
            .body(StreamBody::new(futures_util::stream::iter(frames)))
            .unwrap();
        service.clone().oneshot(request).await.unwrap().status()
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .unwrap();
    runtime.block_on(async {
        let start = Instant::now();
        for _ in 0..REQUESTS {
            assert_eq!(send().await, 200);
        }
        let elapsed = start.elapsed();
        assert_eq!(send().await, 429, "every document was counted");
        (REQUESTS * body.len()) as f64 / elapsed.as_nanos() as f64
    })
}

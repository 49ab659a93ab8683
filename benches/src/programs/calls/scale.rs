//! What a large policy costs a request: with many items, with few, and during a change.

use std::convert::Infallible;
use std::future::ready;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use axum::body::Body;
use bytes::Bytes;
use http::{Request, Response};
use tower::{Layer, ServiceExt};
use tower_weir::policy::{Limit, Policy, PolicyHandle, PolicyLayer};
use tower_weir::{MemoryReading, Quota};
use tower_weir_benches::report::{median, note, ratio, target};

use crate::heap;
use crate::timing::{at_once, race, time_calls};

pub const PLENTY: &str = "'1/s', operations_burst = 1000000000000";

/// With no runtime, so that all work is done in place.
pub fn run() {
    many_items();
    one_item();
    changes();
}

/// `N` in `limit` is each limit's number.
pub fn layer(count: usize, limit: &str) -> PolicyLayer {
    let line = |n: usize| {
        format!(
            "limits.l{n} = {{ {} }}\n",
            limit.replace('N', &n.to_string())
        )
    };
    let limits: String = (0..count).map(line).collect();
    let policy = Policy::from_toml(&format!("engine = 'elasticsearch'\n{limits}"));
    let layer = PolicyLayer::new(policy.unwrap()).unwrap();
    layer.probe(|| Ok(MemoryReading::new(0, 1 << 40)))
}

pub fn send(layer: &PolicyLayer, request: Request<Body>) {
    let inner = tower::service_fn(|_: Request<_>| ready(Ok::<_, Infallible>(Response::new(()))));
    let response = at_once(layer.layer(inner).oneshot(request)).unwrap();
    assert_eq!(response.status(), 200);
}

pub fn post(path: &str, body: &Bytes) -> Request<Body> {
    Request::post(path).body(body.clone().into()).unwrap()
}

fn many_items() {
    let searches = |name: &str| {
        let search = |n: usize| {
            let index = name.replace('N', &n.to_string());
            format!("{{\"index\":\"{index}\"}}\n{{}}\n")
        };
        Bytes::from((0..4_000).map(search).collect::<String>())
    };
    let (mut worst, mut peak) = ((0.0, 1.0, String::new()), 0);
    for pattern in ["t-N-*", "*-N", "t-N", "*-N-*"] {
        let layer = layer(
            500,
            &format!("match.index = '{pattern}', operations = {PLENTY}"),
        );
        let time = |body: &Bytes| time_calls(1, |_| send(&layer, post("/_msearch", body)));
        let literal = searches("x-N");
        for name in ["*N", "N*", "t-N*", "*-N*", "*xN*", "t*N*", "t*N"] {
            let wildcards = searches(name);
            let [base, wild] = race([&mut || time(&literal), &mut || time(&wildcards)]);
            if wild.nanos / base.nanos > worst.0 / worst.1 {
                worst = (wild.nanos, base.nanos, format!("{name} under {pattern}"));
            }
            peak = peak.max(heap::peak_during(|| _ = time(&wildcards)));
        }
    }
    let what = format!(
        "4,000 wildcards and 500 limits, the worst of 28 ({})",
        worst.2
    );
    ratio(
        &what,
        "ms",
        worst.0 / 1e6,
        ("literal names", worst.1 / 1e6),
        10.0,
    );
    let peak = peak as f64 / f64::from(1 << 20);
    target(
        "their peak heap",
        format!("{peak:.1} MiB"),
        "≤ 64 MiB",
        peak <= 64.0,
    );
}

fn one_item() {
    let item = Bytes::from("{\"index\":{\"_index\":\"t-7-a\"}}\n{}\n");
    let limit = format!("match.index = 't-N-*', operations = {PLENTY}");
    let (few, many) = (layer(10, &limit), layer(20_000, &limit));
    let time = |layer| time_calls(2_000, |_| send(layer, post("/_bulk", &item)));
    let [few, many] = race([&mut || time(&few), &mut || time(&many)]);
    let what = "a bulk of one item among 20,000 limits";
    ratio(what, "ns", many.nanos, ("among 10", few.nanos), 1.25);
}

fn changes() {
    let adaptive = layer(10_000, "match.index = 'tN', concurrency = 'adaptive'");
    let watch = |handle: &PolicyHandle, round: u64| {
        handle.set_watch("l7", round.is_multiple_of(2)).unwrap();
    };
    stall(
        "set_watch on one of 10,000 adaptive limits",
        &adaptive,
        watch,
    );

    let keyed = layer(1, "per = 'api_key', rate = '1/day', burst = 1000000000");
    (0..1_000_000).for_each(|key| send(&keyed, search(key)));
    let quota = |handle: &PolicyHandle, round: u64| {
        let quota = Quota::per_day(2 + round).burst(1_000_000_000);
        let limit = Limit::builder().per("api_key").rate(quota);
        handle.set_limit("l0", limit.build().unwrap()).unwrap();
    };
    stall("a new quota for a million keys", &keyed, quota);
    note("keys", keyed.handle().stats().limits["l0"].keys);
}

pub fn search(key: u64) -> Request<Body> {
    let request = Request::get("/t7/_search").header("x-api-key", key);
    request.body(Body::empty()).unwrap()
}

/// The longest that a request takes while another thread makes a change, as the median of nine.
fn stall(what: &str, layer: &PolicyLayer, change: impl Fn(&PolicyHandle, u64) + Sync) {
    let longest = |round| {
        let (done, mut longest) = (AtomicBool::new(false), Duration::ZERO);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(Duration::from_millis(5));
                change(&layer.handle(), round);
                done.store(true, Relaxed);
            });
            for key in (0..1_000_000).cycle().take_while(|_| !done.load(Relaxed)) {
                let (request, start) = (search(key), Instant::now());
                send(layer, request);
                longest = longest.max(start.elapsed());
            }
        });
        longest.as_secs_f64() * 1e3
    };
    let longest = median((0..9).map(longest));
    let what = format!("the longest request during {what}");
    target(&what, format!("{longest:.2} ms"), "< 5 ms", longest < 5.0);
}

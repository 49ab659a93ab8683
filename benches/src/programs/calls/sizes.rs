//! Cost against size: each thing that can be many, at its usual number and at 10 and 100 times it.

use std::convert::Infallible;
use std::future::{pending, ready};
use std::hint::black_box;
use std::time::{Duration, Instant};

use axum::body::Body;
use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response};
use tower::{Layer, Service, ServiceExt, service_fn};
use tower_weir::key::ApiKey;
use tower_weir::{
    Adaptive, ConcurrencyLimitLayer, Limits, MemoryLayer, MemoryReading, Quota, RateLimitLayer,
};
use tower_weir_benches::report::{median, ratio, target};

use crate::heap;
use crate::scale::{PLENTY, layer, post, search, send};
use crate::timing::{at_once, race, time_calls};

/// What a unit may cost at 100 times the size. A scan would make it 100; caches and trees do this.
const MAX_GROWTH: f64 = 4.0;
const WAITER_BYTES: f64 = 3_072.0;
const LONG: Duration = Duration::from_secs(3_600);

pub fn run() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build()
        .unwrap();
    let inside = runtime.enter();
    let (key, slow) = (ApiKey::new, || {
        RateLimitLayer::new(Quota::per_hour(1_000_000).burst(1))
    });
    let slots = |count| ConcurrencyLimitLayer::new(1).queue(count, LONG);
    grows("a key", 10_000, keys);
    let waiter = |what, usual, limits: &dyn Fn(usize) -> Limits| {
        let bytes = grows(what, usual, |count| crowd(count, limits(count)));
        let measured = format!("{bytes:.0} B");
        target(
            "its heap, with its request",
            measured,
            "≤ 3 KiB",
            bytes <= WAITER_BYTES,
        );
    };
    waiter("a waiter for slots", 1_000, &|count| {
        Limits::new().with(slots(count))
    });
    waiter("a waiter in a fair queue", 1_000, &|count| {
        Limits::new().with(slots(count).fair_by(key()))
    });
    waiter("a waiter for tokens", 1_000, &|count| {
        Limits::new().with(slow().queue(count, LONG))
    });
    waiter("a waiter for fair tokens", 1_000, &|count| {
        Limits::new().with(slow().queue(count, LONG).fair_by(key()))
    });
    waiter("a held upload", 500, &|count| {
        Limits::new().with(memory(0, count).fair_by(key()))
    });
    grows("a reservation", 500, |count| {
        crowd(count, Limits::new().with(memory(1 << 50, 0)))
    });
    statistics();
    // With no runtime, all work is done in place.
    drop(inside);
    grows("a limit, loaded and asked once", 200, limits);
    grows("an item of a bulk", 1_000, |count| {
        body(count, "/_bulk", r#"{"delete":{"_index":"t-M-a"}}"#)
    });
    grows("an index of a bulk", 40, |count| {
        body(count, "/_bulk", r#"{"delete":{"_index":"t-N-a"}}"#)
    });
    grows("a wildcard of a search", 40, |count| {
        body(count, "/_msearch", "{\"index\":\"t-N*\"}\n{}")
    });
    beyond_the_cap();
}

/// `prepare` gives a job on that many, whose time and peak heap are measured. Gives the most
/// bytes for one.
fn grows<Job: FnOnce()>(what: &str, usual: usize, prepare: impl Fn(usize) -> Job) -> f64 {
    let each = |count: usize| {
        let time = |_| {
            let (job, start) = (prepare(count), Instant::now());
            job();
            start.elapsed().as_nanos() as f64
        };
        let nanos = median((0..5).map(time));
        [nanos, heap::peak_during(prepare(count)) as f64].map(|all| all / count as f64)
    };
    let costs = [usual, 10 * usual, 100 * usual].map(each);
    for (at, unit) in ["ns", "B"].into_iter().enumerate() {
        let [small, middle, large] = costs.map(|cost| cost[at]);
        let growth = middle.max(large) / small;
        let measured = format!("{small:.0}, {middle:.0}, {large:.0} {unit}, {growth:.2}×");
        target(
            &format!("{what}, from {usual}"),
            measured,
            &format!("≤ {MAX_GROWTH}×"),
            growth <= MAX_GROWTH,
        );
    }
    costs.iter().map(|cost| cost[1]).fold(0.0, f64::max)
}

fn keys(count: usize) -> impl FnOnce() {
    let layer = RateLimitLayer::new(Quota::per_day(1)).per(ApiKey::new());
    let inner = service_fn(|_| ready(Ok::<_, Infallible>(Response::new(()))));
    move || {
        let mut service = layer.layer(inner);
        (0..count as u64).for_each(|key| drop(at_once(service.call(search(key)))));
        assert_eq!(layer.handle().stats().keys, count as u64);
    }
}

fn memory(limit: u64, max_held: usize) -> MemoryLayer {
    let layer = MemoryLayer::new().probe(|| Ok(MemoryReading::new(1, 1 << 60)));
    layer.limit_bytes(limit).large_request(1).max_held(max_held)
}

/// Requests from as many keys come and stay, and then leave from the oldest.
fn crowd(count: usize, limits: Limits) -> impl FnOnce() {
    let mut service = limits.layer(service_fn(|_| {
        pending::<Result<Response<()>, Infallible>>()
    }));
    move || {
        let arrive = |key| {
            let mut response = Box::pin(service.call(search(key).map(|_| Body::from("{}"))));
            assert!((&mut response).now_or_never().is_none(), "it was refused");
            response
        };
        drop(black_box(Vec::from_iter((0..count as u64).map(arrive))));
    }
}

fn limits(count: usize) -> impl FnOnce() {
    move || {
        let layer = layer(count, "match.index = 'tN', rate = '9/s'");
        (0..count).for_each(|n| send(&layer, post(&format!("/t{n}/_search"), &Bytes::new())));
    }
}

/// Under 500 limits. In `item`, `N` is its number and `M` its last digit.
fn body(count: usize, path: &'static str, item: &str) -> impl FnOnce() + use<> {
    let layer = layer(
        500,
        &format!("match.index = 't-N-*', operations = {PLENTY}"),
    );
    let line = |n: usize| {
        item.replace('N', &n.to_string())
            .replace('M', &(n % 10).to_string())
            + "\n"
    };
    let body = Bytes::from((0..count).map(line).collect::<String>());
    move || {
        send(&layer, post(path, &body));
        // Dropping 500 limits is no part of the job.
        std::mem::forget(layer);
    }
}

fn statistics() {
    let [few, many] = [2_000, 200_000].map(|count| {
        let layer = ConcurrencyLimitLayer::adaptive(Adaptive::new()).per(ApiKey::new());
        let mut service = layer.layer(service_fn(|_| {
            pending::<Result<Response<()>, Infallible>>()
        }));
        (
            layer.handle(),
            Vec::from_iter((0..count).map(|key| service.call(search(key)))),
        )
    });
    let time = |handle: &tower_weir::Handle<_>| time_calls(20, |_| drop(black_box(handle.stats())));
    let [few, many] = race([&mut || time(&few.0), &mut || time(&many.0)]);
    let what = "statistics with 200,000 adaptive keys in flight";
    ratio(
        what,
        "µs",
        many.nanos / 1e3,
        ("with 2,000", few.nanos / 1e3),
        2.0,
    );
}

/// A body stops being read where it passes a stated limit.
fn beyond_the_cap() {
    let layer = layer(1, &format!("per = 'index', operations = {PLENTY}"));
    let [tenfold, hundredfold] = [40_000, 400_000].map(|count| {
        let line = |n| format!("{{\"delete\":{{\"_index\":\"t{n}\"}}}}\n");
        Bytes::from((0..count).map(line).collect::<String>())
    });
    let refuse = |body: &Bytes| {
        let chunks = (0..body.len())
            .step_by(1 << 16)
            .map(|at| body.slice(at..body.len().min(at + (1 << 16))));
        let chunks = Vec::from_iter(chunks.map(Ok::<_, Infallible>));
        let request =
            Request::post("/_bulk").body(Body::from_stream(futures_util::stream::iter(chunks)));
        let inner = service_fn(|_| ready(Ok::<_, Infallible>(Response::new(()))));
        let response = at_once(layer.layer(inner).oneshot(request.unwrap())).unwrap();
        assert!(response.status().is_client_error());
    };
    let time = |body| time_calls(1, |_| refuse(body));
    let [few, many] = race([&mut || time(&tenfold), &mut || time(&hundredfold)]);
    let what = "refusing a bulk to 400,000 indexes";
    ratio(
        what,
        "ms",
        many.nanos / 1e6,
        ("to 40,000", few.nanos / 1e6),
        2.0,
    );
}

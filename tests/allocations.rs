//! What the layers and the key table allocate, counted per thread.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response};
use http_body_util::{BodyExt, Empty};
use tower::{Layer, Service, ServiceExt};
use tower_weir::key::{ApiKey, ClientIp, Header, PathSegment};
use tower_weir::{
    Adaptive, BacklogLayer, BodyLimitLayer, ConcurrencyLimitLayer, IpFilterLayer, JobTracker,
    KeyedRateLimiter, Limits, MemoryLayer, MemoryReading, Quota, RateLimitLayer, ThroughputLayer,
};

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
    static LIVE_BYTES: Cell<isize> = const { Cell::new(0) };
    static ALL_BYTES: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call goes to `System` unchanged, and the counters do not allocate.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        LIVE_BYTES.set(LIVE_BYTES.get() + layout.size() as isize);
        ALL_BYTES.set(ALL_BYTES.get() + layout.size());
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE_BYTES.set(LIVE_BYTES.get() - layout.size() as isize);
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const PLENTY: Quota = Quota::per_second(1 << 40);
const WAIT: Duration = Duration::from_secs(1);

/// Reads the body and answers, with no allocation of its own.
fn backend<B: http_body::Body + Unpin>(
    request: Request<B>,
) -> std::future::Ready<Result<Response<Empty<Bytes>>, Infallible>> {
    let mut body = request.into_body();
    while let Some(Some(Ok(_))) = body.frame().now_or_never() {}
    std::future::ready(Ok(Response::new(Empty::new())))
}

fn small() -> Body {
    Body::from("a small body")
}

/// The most allocations that one of 100 requests takes, after a first one has made its key's state.
fn worst<S, R>(mut service: S, body: impl Fn() -> Body) -> u64
where
    S: Service<Request<Body>, Response = Response<R>, Error = Infallible>,
{
    let count = |_| {
        let request = Request::post("/indexes/books/documents")
            .header("authorization", "Bearer key")
            .header("x-tenant", "acme")
            .header("x-forwarded-for", "203.0.113.7, 10.0.0.2")
            .extension(SocketAddr::from(([10, 0, 0, 1], 4000)));
        let request = request.body(body()).unwrap();
        let before = ALLOCATIONS.get();
        let response = (&mut service).oneshot(request).now_or_never();
        assert_eq!(response.expect("it does not wait").unwrap().status(), 200);
        ALLOCATIONS.get() - before
    };
    (0..=100).map(count).skip(1).fold(0, u64::max)
}

macro_rules! assert_allocates {
    (at most $most:expr, $body:expr; $($layer:expr),+ $(,)?) => {$(
        let count = worst($layer.layer(tower::service_fn(backend)), $body);
        assert!((0..=$most).contains(&count), "{count} allocations in {}", stringify!($layer));
    )+};
}

fn memory() -> MemoryLayer {
    MemoryLayer::new().probe(|| Ok(MemoryReading::new(0, 1 << 40)))
}

#[test]
fn the_counter_sees_an_allocation() {
    let boxed = tower::service_fn(backend::<Body>).map_future(Box::pin);
    assert_eq!(worst(boxed, small), 1);
}

#[tokio::test(start_paused = true)]
async fn an_admitted_request_allocates_nothing() {
    let (rate, slots) = (
        || RateLimitLayer::new(PLENTY),
        || ConcurrencyLimitLayer::new(8),
    );
    let proxied = || ClientIp::new().trusted_proxies("10.0.0.0/8".parse().unwrap());
    let list = |text: &str| text.parse().unwrap();
    let jobs = JobTracker::new();
    assert_allocates!(at most 0, small;
        rate(),
        rate().per(ClientIp::new()).queue(9, WAIT),
        rate().per(proxied()).cost(|_| 2).charge_if(|status| status == 401),
        rate().per(ApiKey::new()).quota_by(|_| Some(Quota::per_second(1_000))),
        rate().per((Header::new("X-Tenant"), PathSegment::new(1))),
        slots(),
        slots().per(ApiKey::new()),
        slots().queue(9, WAIT).fair_by(ApiKey::new()).weights(|_| 3),
        ConcurrencyLimitLayer::adaptive(Adaptive::new()),
        ConcurrencyLimitLayer::adaptive(Adaptive::new()).per(ApiKey::new()),
        BodyLimitLayer::new(1 << 20),
        ThroughputLayer::new(PLENTY).per(ApiKey::new()),
        memory(),
        IpFilterLayer::new().allow(list("203.0.113.0/24")).client_ip(proxied()),
        IpFilterLayer::new().exempt(list("10.0.0.1")),
        BacklogLayer::new().signal(jobs.pending().delay_above(9)).signal(jobs.oldest_age_ms()),
        (rate(), BodyLimitLayer::new(99), memory(), slots()),
        Limits::new(),
        Limits::new()
            .with(rate().per(ClientIp::new()))
            .with(Some(rate().per(ApiKey::new())))
            .with(IpFilterLayer::new())
            .with(BodyLimitLayer::new(99))
            .with(ThroughputLayer::new(PLENTY))
            .with(BacklogLayer::new())
            .with(memory())
            .with(slots().per(ApiKey::new()))
            .with(slots().queue(9, WAIT).fair_by(ApiKey::new())),
        (0..4).fold(Limits::new(), |all, _| all.with(rate()).with(rate()).with(rate()).with(slots())),
    );
}

/// One request after another could live on a buffer that each hands to the next.
#[tokio::test(start_paused = true)]
async fn many_requests_in_flight_allocate_nothing() {
    const IN_FLIGHT: usize = 500;
    let limits = Limits::new()
        .with(RateLimitLayer::new(PLENTY).per(ClientIp::new()))
        .with(RateLimitLayer::new(PLENTY).charge_if(|status| status == 401))
        .with(ThroughputLayer::new(PLENTY))
        .with(ConcurrencyLimitLayer::new(IN_FLIGHT));
    let mut service = limits.layer(tower::service_fn(backend));
    let mut burst = || {
        let peer = SocketAddr::from(([10, 0, 0, 1], 4000));
        let request = |_| Request::post("/").extension(peer).body(small()).unwrap();
        let requests: Vec<_> = (0..IN_FLIGHT).map(request).collect();
        let mut futures = Vec::with_capacity(IN_FLIGHT);
        let before = ALLOCATIONS.get();
        futures.extend(requests.into_iter().map(|request| service.call(request)));
        for future in futures {
            assert_eq!(future.now_or_never().unwrap().unwrap().status(), 200);
        }
        ALLOCATIONS.get() - before
    };
    // The first makes the slots' records.
    burst();
    assert_eq!(burst(), 0);
}

/// A body that must be watched as it streams needs state on the heap, but none for each chunk.
#[tokio::test(start_paused = true)]
async fn a_watched_body_allocates_a_fixed_amount() {
    let streamed = || {
        let chunks = std::iter::repeat_n(Bytes::from_static(&[0; 1_024]), 200);
        Body::from_stream(futures_util::stream::iter(chunks.map(Ok::<_, Infallible>)))
    };
    assert_allocates!(at most 0, streamed; RateLimitLayer::new(PLENTY), ConcurrencyLimitLayer::new(1));
    assert_allocates!(at most 7, streamed; BodyLimitLayer::new(1 << 20), ThroughputLayer::new(PLENTY), memory());
    assert_allocates!(at most 7, || Body::from(vec![0; 100_000]); memory());
}

#[tokio::test(start_paused = true)]
async fn the_key_table_is_capped_and_its_memory_is_reused() {
    let before = LIVE_BYTES.get();
    let limiter = KeyedRateLimiter::new(Quota::per_second(1));
    let long = "k".repeat(8 << 10);
    let check = |n: u32| limiter.check(&(n, if n.is_multiple_of(1_000) { &*long } else { "" }), 1);

    let admitted = (0..1_010_000).filter(|&n| check(n).is_ok()).count();
    // One more for the bucket that keys beyond the cap share.
    assert_eq!((limiter.keys(), admitted), (1_000_000, 1_000_001));
    let full = LIVE_BYTES.get() - before;
    assert!(full <= 40_000_000, "{full} bytes");

    tokio::time::sleep(Duration::from_secs(60)).await;
    assert!((2_000_000..2_200_000).all(|n| check(n).is_ok()));
    assert!(LIVE_BYTES.get() - before <= full);
}

#[tokio::test(start_paused = true)]
async fn the_memory_of_a_burst_comes_back() {
    let slots = |count| ConcurrencyLimitLayer::new(count).queue(100_000, WAIT);
    let limits = [
        slots(100_000),
        slots(1).fair_by(ApiKey::new()),
        slots(1).per(ApiKey::new()),
    ];
    for limit in limits {
        let limits = Limits::new().with(limit);
        let mut service = limits.layer(tower::service_fn(backend));
        let request = |key: u32| Request::get("/").header("x-api-key", key).body(small());
        let before = LIVE_BYTES.get();
        let burst = Vec::from_iter((0..30_000).map(|key| service.call(request(key).unwrap())));
        let peak = LIVE_BYTES.get() - before;
        drop(burst);
        let left = LIVE_BYTES.get() - before;
        assert!(peak > 10 << 20 && left < 1 << 20, "{left} of {peak} bytes");
    }
}

/// What a policy allocates for a request stands for its work: every list that it makes is counted.
#[cfg(feature = "policy")]
mod policy {
    use tower_weir::policy::{Policy, PolicyLayer};

    use super::*;

    /// `N` in `limit` is each limit's number.
    fn layer(count: usize, limit: &str) -> PolicyLayer {
        let line = |n: usize| {
            format!(
                "limits.l{n} = {{ {} }}\n",
                limit.replace('N', &n.to_string())
            )
        };
        let text = format!(
            "engine = 'elasticsearch'\n{}",
            (0..count).map(line).collect::<String>()
        );
        let layer = PolicyLayer::new(Policy::from_toml(&text).unwrap()).unwrap();
        layer.probe(|| Ok(MemoryReading::new(0, 1 << 40)))
    }

    /// The bytes of all allocations together, once a first request has made the keys' state.
    async fn bytes_for(layer: &PolicyLayer, path: &str, body: &str) -> usize {
        let mut before = 0;
        for _ in 0..2 {
            let request = Request::post(path).body(Body::from(body.to_owned()));
            before = ALL_BYTES.get();
            let response = layer
                .layer(tower::service_fn(backend))
                .oneshot(request.unwrap());
            assert_eq!(response.await.unwrap().status(), 200);
        }
        ALL_BYTES.get() - before
    }

    #[tokio::test(start_paused = true)]
    async fn items_and_limits_do_not_multiply() {
        let searches = |name: &str| {
            let search = |n: usize| {
                format!(
                    "{{\"index\":\"{}\"}}\n{{}}\n",
                    name.replace('N', &n.to_string())
                )
            };
            (0..4_000).map(search).collect::<String>()
        };
        for matching in [
            "match.index = 't-N-*',",
            "match.index = '*-N',",
            "match.index = 't-N',",
            "",
        ] {
            let layer = layer(500, &format!("{matching} operations = '999999/s'"));
            for name in ["t-N", "*N", "N*", "t-N*", "*-N*", "*xN*", "t*N*"] {
                let bytes = bytes_for(&layer, "/_msearch", &searches(name)).await;
                assert!(
                    bytes < 16 << 20,
                    "{bytes} bytes for {name} under {matching}"
                );
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_bulk_to_one_index_looks_at_no_other_limit() {
        let item = "{\"index\":{\"_index\":\"t-7-a\"}}\n{}\n";
        for other in ["", "watch = true,", "match.action = 'search',"] {
            let limit = format!("match.index = 't-N-*', {other} operations = '9/s'");
            let (few, many) = (layer(10, &limit), layer(2_000, &limit));
            for path in ["/_bulk", "/t-7-a/_bulk"] {
                assert_eq!(
                    bytes_for(&many, path, item).await,
                    bytes_for(&few, path, item).await,
                    "{path} {other}"
                );
            }
        }
    }
}

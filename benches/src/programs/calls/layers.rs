//! What a layer adds to a request: clone the service, make it ready, call it, drop the response.

use std::convert::Infallible;
use std::fmt::Debug;
use std::future::{Ready, poll_fn, ready};
use std::hint::black_box;
use std::net::{IpAddr, SocketAddr};

use axum::body::{Body, HttpBody};
use axum::extract::ConnectInfo;
use http::header::AUTHORIZATION;
use http::{HeaderValue, Request, Response};
use http_body_util::BodyExt;
use tower::{Layer, Service, ServiceBuilder};
use tower_governor::governor::GovernorConfigBuilder;
use tower_governor::key_extractor::{GlobalKeyExtractor, KeyExtractor};
use tower_governor::{GovernorError, GovernorLayer};
use tower_weir::key::{ApiKey, ClientIp};
use tower_weir::{ConcurrencyLimitLayer, Limits, RateLimitLayer};
use tower_weir_benches::report::{ratio, target};

use crate::limiters::{BURST, our_quota};
use crate::timing::{Cost, addresses, at_once, race, time_inputs};

const CALLS: usize = 100_000;

pub fn run() {
    for addresses in [1, 10_000] {
        println!("       from {addresses} address(es):");
        compare(&Clients::new(addresses));
    }
}

fn answer<B>(request: Request<B>) -> Ready<Result<Response<Body>, Infallible>> {
    drop(black_box(request));
    ready(Ok(Response::new(Body::empty())))
}

fn compare(clients: &Clients) {
    let inner = tower::service_fn(answer::<Body>);
    let ours = || RateLimitLayer::new(our_quota());
    let per_address = || ours().per(ClientIp::new());
    let mut config = GovernorConfigBuilder::default();
    let config = config.per_second(1).burst_size(BURST);

    macro_rules! added {
        ($what:expr, $ours:expr, $theirs:expr, $at_most:expr) => {{
            let (ours, theirs) = ($ours.layer(tower::service_fn(answer)), $theirs.layer(inner));
            let [bare, ours, theirs] = race([
                &mut || clients.time(&inner),
                &mut || clients.time(&ours),
                &mut || clients.time(&theirs),
            ]);
            let (ours, theirs) = (ours.beyond(bare), theirs.beyond(bare));
            let what = format!(
                "{} ({:.1} allocations, peer {:.1})",
                $what, ours.allocations, theirs.allocations
            );
            ratio(
                &what,
                "ns",
                ours.nanos,
                ("tower_governor", theirs.nanos),
                $at_most,
            );
            ours
        }};
    }

    let theirs = GovernorLayer::new(config.finish().unwrap());
    let allocations = added!("one per-address layer", per_address(), theirs, 0.8).allocations;
    target("its allocations", allocations, "0", allocations == 0.0);

    let our_stack = ServiceBuilder::new()
        .layer(ours())
        .layer(per_address())
        .layer(ours().per(ApiKey::new()))
        .layer(ConcurrencyLimitLayer::new(8));
    let their_stack = ServiceBuilder::new()
        .layer(GovernorLayer::new(
            config.key_extractor(GlobalKeyExtractor).finish().unwrap(),
        ))
        .layer(GovernorLayer::new(config.finish().unwrap()))
        .layer(GovernorLayer::new(
            config.key_extractor(Authorization).finish().unwrap(),
        ))
        .concurrency_limit(8);
    let (ours, theirs) = (our_stack.into_inner(), their_stack.into_inner());
    added!(
        "total, per address, per key and concurrency",
        ours,
        theirs,
        0.8
    );
    let limits = Limits::new()
        .with(RateLimitLayer::new(our_quota()))
        .with(per_address())
        .with(RateLimitLayer::new(our_quota()).per(ApiKey::new()))
        .with(ConcurrencyLimitLayer::new(8));
    added!("the same as one Limits", limits, theirs, 0.8);
}

/// The cheapest API key that the peer can have: the header as it is, with no copy of its text.
#[derive(Clone)]
pub struct Authorization;

impl KeyExtractor for Authorization {
    type Key = HeaderValue;

    fn extract<T>(&self, request: &Request<T>) -> Result<HeaderValue, GovernorError> {
        let key = request.headers().get(AUTHORIZATION).cloned();
        key.ok_or(GovernorError::UnableToExtractKey)
    }
}

/// Addresses that take turns, with an API key for each hundred of them.
pub struct Clients {
    addresses: Vec<IpAddr>,
    keys: Vec<HeaderValue>,
    path: http::Uri,
}

impl Clients {
    pub fn new(count: u32) -> Self {
        let key = |n| HeaderValue::from_static(format!("Bearer {n:032}").leak());
        Self {
            addresses: addresses(count),
            keys: (0..count.div_ceil(100)).map(key).collect(),
            path: http::Uri::from_static("/index-7/_search"),
        }
    }

    pub fn time<S, B>(&self, service: &S) -> Cost
    where
        S: Service<Request<Body>, Response = Response<B>, Error: Debug> + Clone,
    {
        self.time_some(service, CALLS)
    }

    pub fn time_some<S, B>(&self, service: &S, calls: usize) -> Cost
    where
        S: Service<Request<Body>, Response = Response<B>, Error: Debug> + Clone,
    {
        self.time_with(service, calls, |_| {})
    }

    pub fn time_reading(&self, router: &axum::Router) -> Cost {
        self.time_with(router, CALLS / 4, |body| {
            while !body.is_end_stream() {
                black_box(at_once(body.frame()));
            }
        })
    }

    fn time_with<S, B>(&self, service: &S, calls: usize, read: impl Fn(&mut B)) -> Cost
    where
        S: Service<Request<Body>, Response = Response<B>, Error: Debug> + Clone,
    {
        let request = |n: usize| {
            let peer = SocketAddr::new(self.addresses[n % self.addresses.len()], 4_000);
            let request = Request::get(&self.path).extension(ConnectInfo(peer));
            let request = request.header(AUTHORIZATION, &self.keys[n % self.keys.len()]);
            request.body(Body::empty()).unwrap()
        };
        time_inputs(calls, request, |request| {
            let mut service = black_box(service).clone();
            at_once(poll_fn(|cx| service.poll_ready(cx))).unwrap();
            let mut response = at_once(service.call(request)).unwrap();
            assert!(black_box(&response).status().is_success());
            read(response.body_mut());
        })
    }
}

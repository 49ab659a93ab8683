//! A service behind a policy, and short ways to write requests for it.

use std::convert::Infallible;
use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use flate2::{Compression, write::GzEncoder};
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tower::{BoxError, Layer, ServiceExt, service_fn};
use tower_weir::policy::{Policy, PolicyHandle, PolicyLayer};
use tower_weir::service::RequestBody;
use tower_weir::{MemoryReading, Rejection, Stats};

pub const OK: &str = "ok";

/// Echoes each body, after the milliseconds in the request's `work` header.
#[derive(Clone)]
pub struct App {
    pub layer: PolicyLayer,
    pub handle: PolicyHandle,
}

pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// `ok`, or the refusing limit's name and the reason's code.
    pub verdict: String,
    pub millis: u64,
}

impl App {
    /// Its memory probe always reads zero, so that the machine's load has no say.
    pub fn new(toml: &str) -> Self {
        Self::of(layer(toml).probe(|| Ok(MemoryReading::new(0, 1 << 40))))
    }

    /// With the routes of Elasticsearch.
    pub fn elastic(toml: &str) -> Self {
        Self::new(&format!("engine = 'elasticsearch'\n{toml}"))
    }

    pub fn of(layer: PolicyLayer) -> Self {
        let handle = layer.handle();
        Self { layer, handle }
    }

    /// The layer decides at once, so requests arrive in the order of these calls.
    pub fn start(&self, request: impl IntoRequest) -> JoinHandle<Reply> {
        let mut service = self.layer.layer(service_fn(echo));
        let started = Instant::now();
        let response = tower::Service::call(&mut service, request.into_request());
        tokio::spawn(async move {
            let response = timeout(Duration::from_secs(600), response).await;
            let (head, body) = response.expect("no answer").unwrap().into_parts();
            let refusal = |r: &Rejection| format!("{} {}", r.limit(), r.reason());
            Reply {
                status: head.status.as_u16(),
                verdict: head.extensions.get().map_or(OK.into(), refusal),
                headers: head.headers,
                body: body.collect().await.unwrap().to_bytes(),
                millis: started.elapsed().as_millis() as u64,
            }
        })
    }

    pub async fn send(&self, request: impl IntoRequest) -> Reply {
        self.start(request).await.unwrap()
    }

    /// Sends one after the other. A refusal is expected by the start of its verdict.
    pub async fn expect(&self, steps: &[(&str, &str)]) {
        for (at, (request, expected)) in steps.iter().enumerate() {
            let verdict = self.send(*request).await.verdict;
            let matches = format!("{verdict} ").starts_with(&format!("{expected} "));
            assert!(matches, "step {at}, {request}: {verdict}, not {expected}");
        }
    }

    /// Sends all at one instant, and expects each one's verdict and the time that it takes.
    pub async fn expect_together(&self, steps: &[(&str, &str, u64)]) {
        let started: Vec<_> = steps.iter().map(|step| self.start(step.0)).collect();
        let mut seen = Vec::new();
        for (step, reply) in steps.iter().zip(started) {
            let reply = reply.await.unwrap();
            seen.push((step.0, reply.verdict, reply.millis));
        }
        let seen: Vec<_> = seen.iter().map(|(a, b, c)| (*a, &**b, *c)).collect();
        assert_eq!(seen, steps);
    }

    /// The names of the limits that admit the request.
    pub async fn applied(&self, request: impl IntoRequest) -> Vec<String> {
        let before = self.handle.stats().limits;
        assert_eq!(self.send(request).await.verdict, OK);
        let mut after = self.handle.stats().limits;
        after.retain(|name, stats| stats.admitted > before[name].admitted);
        after.into_keys().collect()
    }

    pub fn stats(&self, limit: &str) -> Stats {
        self.handle.stats().limits[limit].clone()
    }

    pub fn change(&self, toml: &str) {
        self.handle.set_policy(policy(toml)).unwrap();
    }

    /// A response whose body is unread, and which so holds its slots.
    pub async fn hold(&self, request: &str) -> impl Sized + use<> {
        let service = self.layer.layer(service_fn(echo));
        let response = service.oneshot(request.into_request()).await.unwrap();
        assert_eq!(response.status(), 200);
        response
    }
}

async fn echo(request: Request<RequestBody<Body>>) -> Result<Response<Body>, Infallible> {
    let work = request.headers().get("work");
    let work = work.map(|millis| millis.to_str().unwrap().parse().unwrap());
    let body = request.into_body().collect().await;
    if let Some(millis) = work {
        sleep(ms(millis)).await;
    }
    let body = body.map_or("broken".into(), |body| body.to_bytes());
    Ok(Response::new(body.into()))
}

pub trait IntoRequest {
    fn into_request(self) -> Request<Body>;
}

impl IntoRequest for Request<Body> {
    fn into_request(self) -> Self {
        self
    }
}

/// `METHOD TARGET NAME=VALUE ...`, where each pair is a header, except for these:
///
/// - `ip` is the peer's address.
/// - `bytes` is a body of that length.
/// - `bulk` is a body as [`bulk`] makes it.
impl IntoRequest for &str {
    fn into_request(self) -> Request<Body> {
        let mut words = self.split(' ');
        let (method, target) = (words.next().unwrap(), words.next().unwrap());
        let mut request = Request::builder().method(method).uri(target);
        let (mut body, mut ip) = (String::new(), "192.0.2.1");
        for pair in words {
            match pair.split_once('=').unwrap() {
                ("ip", address) => ip = address,
                ("bytes", length) => body = "x".repeat(length.parse().unwrap()),
                ("bulk", items) => body = bulk(items),
                (name, value) => request = request.header(name, value),
            }
        }
        let peer = SocketAddr::new(ip.parse().unwrap(), 4000);
        request.extension(peer).body(body.into()).unwrap()
    }
}

impl<B: Into<Body>> IntoRequest for (&str, B) {
    fn into_request(self) -> Request<Body> {
        self.0.into_request().map(|_| self.1.into())
    }
}

/// From items such as `index:logs*3,delete:books`. With no index, an item takes the URL's.
pub fn bulk(items: &str) -> String {
    let item = |item: &str| {
        let (item, times) = item.split_once('*').unwrap_or((item, "1"));
        let (action, target) = match item.split_once(':') {
            Some((action, index)) => (action, format!(r#"{{"_index":"{index}"}}"#)),
            None => (item, "{}".into()),
        };
        let source = if action == "delete" { "" } else { "{}\n" };
        format!("{{\"{action}\":{target}}}\n{source}").repeat(times.parse().unwrap())
    };
    items.split(',').map(item).collect()
}

/// A body that does not declare its length.
pub fn chunked(bytes: impl AsRef<[u8]>, size: usize) -> Body {
    let chunks = bytes.as_ref().chunks(size).map(Bytes::copy_from_slice);
    let chunks: Vec<Result<_, BoxError>> = chunks.map(Ok).collect();
    Body::from_stream(stream::iter(chunks))
}

/// A body that sends its start and then nothing, for ever.
pub fn stalled(start: impl Into<Bytes>) -> Body {
    let start = stream::iter([Ok::<_, BoxError>(start.into())]);
    Body::from_stream(start.chain(stream::pending()))
}

pub fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

pub fn policy(toml: &str) -> Policy {
    Policy::from_toml(toml).unwrap_or_else(|error| panic!("{error}\n{toml}"))
}

pub fn layer(toml: &str) -> PolicyLayer {
    PolicyLayer::new(policy(toml)).unwrap()
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// SplitMix64, so that a seed means the same on every machine and with every dependency.
pub struct Random(pub u64);

impl Random {
    pub fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ (mixed >> 31)) % bound
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }
}

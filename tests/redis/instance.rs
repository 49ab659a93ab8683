//! One member of a fleet: a store, and requests through a limit that uses it.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Body;
use http::{Request, Response};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::key::ApiKey;
use tower_weir::store::{RedisStore, RedisStoreBuilder};
use tower_weir::{OnFailure, Quota, RateLimitLayer, Rejection, ThroughputLayer};
use tracing::subscriber::DefaultGuard;

use crate::server::{Server, wait_until};

pub const YEAR: Duration = Duration::from_secs(365 * 86_400);

/// Refills too slowly to matter in a test.
pub fn yearly(tokens: u64) -> Quota {
    Quota::new(1, YEAR).burst(tokens)
}

/// No busy machine trips this timeout, and a fallback shows as a 503.
pub fn patient(builder: RedisStoreBuilder) -> RedisStoreBuilder {
    let builder = builder.timeout(Duration::from_secs(20));
    builder.on_failure(OnFailure::Reject)
}

pub fn options(server: &Server) -> RedisStoreBuilder {
    patient(RedisStore::builder(server.url()))
}

#[derive(Clone)]
pub struct Instance {
    pub store: RedisStore,
    pub limit: RateLimitLayer,
}

impl Instance {
    pub fn on(server: &Server, quota: Quota) -> Self {
        Self::new(options(server), quota)
    }

    pub fn new(options: RedisStoreBuilder, quota: Quota) -> Self {
        let store = options.build().unwrap();
        let limit = RateLimitLayer::new(quota)
            .name("plan")
            .per(ApiKey::new())
            .cost(|head| head.query().map_or(1, |cost| cost.parse().unwrap()))
            .shared(&store);
        Self { store, limit }
    }

    pub fn with(mut self, change: impl FnOnce(RateLimitLayer) -> RateLimitLayer) -> Self {
        self.limit = change(self.limit);
        self
    }

    pub async fn send(&self, key: &str, cost: u64) -> Response<()> {
        let service = self.limit.layer(service_fn(ok));
        let response = service.oneshot(request(key, cost)).await;
        response.unwrap().map(drop)
    }

    pub async fn status(&self, key: &str, cost: u64) -> u16 {
        self.send(key, cost).await.status().as_u16()
    }

    /// How many of `requests`, sent one after another, pass.
    pub async fn admitted(&self, key: &str, requests: u64) -> u64 {
        let mut admitted = 0;
        for _ in 0..requests {
            admitted += u64::from(self.status(key, 1).await == 200);
        }
        admitted
    }

    pub async fn admitted_at_once(&self, key: &str, requests: u64) -> u64 {
        let all = (0..requests).map(|_| self.admitted(key, 1));
        futures_util::future::join_all(all).await.iter().sum()
    }

    /// Repeats a request until it passes.
    pub async fn until_admitted(&self, key: &str, cost: u64) {
        for _ in 0..1_500 {
            if self.status(key, cost).await == 200 {
                return;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        panic!("a cost of {cost} was never admitted");
    }

    pub fn wait_until_available(&self) {
        wait_until("the store is available", || self.store.stats().available);
    }
}

pub fn request(key: &str, cost: u64) -> Request<Body> {
    let request = Request::get(format!("/?{cost}")).header("x-api-key", key);
    request.body(Body::empty()).unwrap()
}

pub async fn ok<B>(_: Request<B>) -> Result<Response<Body>, Infallible> {
    Ok(Response::default())
}

/// The status for a body that declares this many bytes.
pub async fn upload(limit: &ThroughputLayer, bytes: u64) -> u16 {
    let unread = futures_util::stream::pending::<Result<Vec<u8>, Infallible>>();
    let request = Request::post("/").header("content-length", bytes);
    let request = request.body(Body::from_stream(unread)).unwrap();
    let response = limit.layer(service_fn(ok)).oneshot(request).await;
    response.unwrap().status().as_u16()
}

pub fn retry_after(response: &Response<()>) -> Duration {
    let rejection = response.extensions().get::<Rejection>();
    rejection.unwrap().retry_after().unwrap()
}

/// What this thread logs, and the stores that it makes.
pub struct Logs {
    text: Arc<Mutex<Vec<u8>>>,
    _guard: DefaultGuard,
}

struct LogWriter(Arc<Mutex<Vec<u8>>>);

impl Logs {
    pub fn capture() -> Self {
        // With one subscriber alone, tracing asks only the thread that first reaches a log line
        // whether it is wanted, and that may be another test's.
        tracing::subscriber::set_global_default(tracing_subscriber::registry()).ok();
        let text = Arc::new(Mutex::new(Vec::new()));
        let sink = text.clone();
        let subscriber = tracing_subscriber::fmt().with_writer(move || LogWriter(sink.clone()));
        let _guard = tracing::subscriber::set_default(subscriber.finish());
        Self { text, _guard }
    }

    pub fn count(&self, words: &str) -> usize {
        self.text().matches(words).count()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.text.lock().unwrap()).into_owned()
    }
}

impl std::io::Write for LogWriter {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

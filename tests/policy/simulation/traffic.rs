//! Random requests, and the clients that send them.

use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};

use axum::body::Body;
use http::Request;
use http_body_util::BodyExt;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};
use tower::{BoxError, Layer, Service, service_fn};
use tower_weir::Rejection;

use super::backend::Backend;
use super::{BODY_TIMEOUT, MAX_HOLD, MAX_WAIT};
use crate::harness::{App, IntoRequest, Random, bulk, chunked, ms, stalled};

pub const KEYS: u64 = 3;
pub const INDEXES: usize = 2;

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    kind: Kind,
    pub key: u64,
    pub work: u64,
    pub fault: Fault,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Health,
    Search(usize),
    /// The documents for each index.
    Bulk([u64; INDEXES]),
    /// One document of this many bytes.
    Upload(usize),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    None,
    /// The client leaves after this many milliseconds.
    Cancel(u64),
    Stall,
    Panic,
    Error,
}

#[derive(Debug)]
pub struct Outcome {
    pub name: &'static str,
    pub refused: bool,
    /// Milliseconds until it reached the service, was refused or left.
    pub waited: u64,
    /// If it gave its tokens back: from when to when it may have had them.
    pub borrowed: Option<RangeInclusive<Instant>>,
}

impl Plan {
    pub fn random(random: &mut Random) -> Self {
        let kind = match random.below(10) {
            0 => Kind::Health,
            1..=4 => Kind::Search(random.pick(&[0, 1])),
            5..=7 => Kind::Bulk([1 + random.below(4), random.pick(&[0, 0, 1, 2, 4, 11])]),
            _ => Kind::Upload(random.pick(&[1_500, 2_500, 4_000])),
        };
        let fault = match (random.below(12), kind) {
            (0 | 1, _) => Fault::Cancel(random.pick(&[0, 1, 10, 50, 200])),
            (2, _) => Fault::Panic,
            (3, _) => Fault::Error,
            (4, Kind::Bulk(_) | Kind::Upload(_)) => Fault::Stall,
            _ => Fault::None,
        };
        let (key, work) = (random.below(KEYS), random.pick(&[1, 5, 20, 60, 150]));
        Self {
            kind,
            key,
            work,
            fault,
        }
    }

    pub fn is_exempt(&self) -> bool {
        self.kind == Kind::Health
    }

    pub fn writes(&self, index: usize) -> u64 {
        match self.kind {
            Kind::Bulk(documents) => documents[index],
            Kind::Upload(_) => u64::from(index == 0),
            _ => 0,
        }
    }

    pub fn operations(&self, index: usize) -> u64 {
        self.writes(index) + u64::from(self.kind == Kind::Search(index))
    }

    /// The longest that the policy may keep it from an answer or from the service.
    pub fn deadline(&self) -> u64 {
        match (self.kind, self.fault) {
            (Kind::Bulk(_), Fault::Stall) => MAX_HOLD + BODY_TIMEOUT,
            (Kind::Bulk(_) | Kind::Upload(_), _) => MAX_HOLD + MAX_WAIT,
            _ => MAX_WAIT,
        }
    }

    fn request(&self) -> Request<Body> {
        let (target, body) = match self.kind {
            Kind::Health => ("GET /health".into(), String::new()),
            Kind::Search(index) => (format!("GET /i{index}/_search"), String::new()),
            Kind::Bulk([a, b]) => (
                "POST /_bulk".into(),
                bulk(&format!("index:i1*{b},index:i0*{a}")),
            ),
            Kind::Upload(bytes) => ("POST /i0/_doc".into(), "x".repeat(bytes)),
        };
        let body = match self.fault {
            Fault::Stall => stalled(body[..9].to_owned()),
            _ if self.key == 0 && !body.is_empty() => chunked(body, 1_000),
            _ => body.into(),
        };
        (&*format!("{target} x-api-key=k{}", self.key), body).into_request()
    }

    pub fn run(self, app: &App, backend: &Arc<Backend>) -> JoinHandle<Outcome> {
        let (sent, reached) = (Instant::now(), Arc::new(OnceLock::new()));
        let (backend, arrival) = (backend.clone(), reached.clone());
        let mut service = app.layer.layer(service_fn(move |request| {
            arrival.set(Instant::now()).unwrap();
            backend.clone().serve(self, sent, request)
        }));
        let response = service.call(self.request());
        let exchange = async move {
            let response = response.await?;
            let refusal = response.extensions().get().map(Rejection::reason);
            response.into_body().collect().await?;
            Ok::<_, BoxError>(refusal)
        };
        let patience = match self.fault {
            Fault::Cancel(millis) => millis,
            _ => 60_000,
        };
        let client = tokio::spawn(timeout(ms(patience), exchange));
        tokio::spawn(async move {
            let (name, refused) = match client.await {
                Ok(Ok(Ok(Some(reason)))) => (reason.code(), true),
                Ok(Ok(Ok(None))) => ("served", false),
                Ok(Ok(Err(_))) => ("failed", false),
                Ok(Err(_)) if patience < 60_000 => ("cancelled", false),
                Err(_) if self.fault == Fault::Panic => ("panicked", false),
                other => panic!("{self:?} ended as {other:?}"),
            };
            let borrowed = (refused || reached.get().is_none()).then(|| sent..=Instant::now());
            let waited = *reached.get_or_init(Instant::now) - sent;
            let waited = waited.as_millis() as u64;
            Outcome {
                name,
                refused,
                waited,
                borrowed,
            }
        })
    }
}

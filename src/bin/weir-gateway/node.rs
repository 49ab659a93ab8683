//! One upstream, behind the node policy.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderValue, Request, Response, Version};
use parking_lot::Mutex;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::Slot;
use tower_weir::policy::PolicyLayer;
use tower_weir::service::RequestBody;

use super::engine::Engine;
use super::health::Turn;
use super::loan::{Loan, lend};
use super::pool::{Outcome, Pool};
use super::reply::Fault;
use super::upstream::Upstream;
use super::{Body, abandoned};

pub struct Node {
    host: HeaderValue,
    pool: Arc<Pool>,
    pub engine: Engine,
    /// And the same for a request that is seen through if its client leaves.
    policy: Option<(PolicyLayer, PolicyLayer)>,
}

/// The node policy's refusal, and the request if its body is still unread.
pub struct Refused(pub Response<Body>, pub Option<Box<Request<Body>>>);

/// Carries an outcome that is no answer back out through the layer, in a response's extensions.
#[derive(Clone)]
struct Returned(Arc<Mutex<Option<Outcome>>>);

impl Node {
    pub fn new(
        upstream: Upstream,
        engine: Engine,
        timeout: Option<Duration>,
        policy: Option<PolicyLayer>,
    ) -> Self {
        Self {
            host: upstream.host_header(),
            pool: Arc::new(Pool::new(upstream, timeout)),
            engine,
            policy: policy.map(|it| (it.clone(), it.give_slot(true))),
        }
    }

    pub fn upstream(&self) -> &Upstream {
        &self.pool.upstream
    }

    pub fn can_refuse(&self) -> bool {
        self.policy.is_some()
    }

    pub async fn send(
        &self,
        mut request: Box<Request<Body>>,
        repeatable: Option<Bytes>,
        turn: &Turn,
    ) -> Result<Outcome, Refused> {
        // This is also what `per = "host"` reads.
        request.headers_mut().insert(HOST, self.host.clone());
        match &self.policy {
            // Boxed, so that requests do not carry its size where there is no node policy.
            Some((usual, keeping)) => {
                let has_slot = request.extensions().get::<Slot>().is_some();
                let policy = if has_slot { keeping } else { usual };
                Box::pin(self.send_under(policy, *request, repeatable, turn)).await
            }
            None => Ok(self.exchange(request, repeatable, turn).await),
        }
    }

    async fn exchange(
        &self,
        request: Box<Request<Body>>,
        repeatable: Option<Bytes>,
        turn: &Turn,
    ) -> Outcome {
        let (method, target) = (request.method().clone(), request.uri().clone());
        let mut outcome = abandoned::send(&self.pool, request, repeatable, turn).await;
        if let Outcome::Answered(response) = &mut outcome {
            self.engine.watch(&method, &target, response);
        }
        outcome
    }

    async fn send_under(
        &self,
        policy: &PolicyLayer,
        request: Request<Body>,
        repeatable: Option<Bytes>,
        turn: &Turn,
    ) -> Result<Outcome, Refused> {
        let (head, body) = request.into_parts();
        let (loan, lender) = lend(body);
        let mut lent = Request::from_parts(head.clone(), loan);
        // Or the layer would read off a body that it refuses, and that another node may want.
        *lent.version_mut() = Version::HTTP_2;
        let was_admitted = AtomicBool::new(false);
        let client = service_fn(|admitted| {
            was_admitted.store(true, Relaxed);
            self.send_admitted(admitted, repeatable.clone(), turn)
        });
        let Ok(response) = policy.layer(client).oneshot(lent).await;

        let returned = response.extensions().get::<Returned>();
        match returned.and_then(|it| it.0.lock().take()) {
            Some(Outcome::Unsent(mut request, obstacle)) => {
                // It keeps no slot of this node while it tries the next.
                if let Some(slot) = head.extensions.get::<Slot>() {
                    request.extensions_mut().insert(slot.clone());
                }
                // An unread body sheds this node's caps and pace. One that was counted replays itself.
                if let Some(body) = lender.take_back() {
                    *request.body_mut() = body;
                }
                Ok(Outcome::Unsent(request, obstacle))
            }
            Some(outcome) => Ok(outcome),
            None if !was_admitted.load(Relaxed) => {
                let unread = lender
                    .take_back()
                    .map(|body| Box::new(Request::from_parts(head, body)));
                Err(Refused(response.map(Body::new), unread))
            }
            None => Ok(Outcome::Answered(response.map(Body::new))),
        }
    }

    async fn send_admitted(
        &self,
        mut request: Request<RequestBody<Loan>>,
        repeatable: Option<Bytes>,
        turn: &Turn,
    ) -> Result<Response<Body>, Infallible> {
        *request.version_mut() = Version::HTTP_11;
        let request = Box::new(request.map(Body::new));
        let (mut response, outcome) = match self.exchange(request, repeatable, turn).await {
            Outcome::Answered(response) => return Ok(response),
            outcome @ Outcome::Failed(fault, _) => (fault.head(), outcome),
            outcome @ Outcome::Unsent(_, obstacle) => (Fault::of(obstacle).head(), outcome),
        };
        response
            .extensions_mut()
            .insert(Returned(Arc::new(Mutex::new(Some(outcome)))));
        Ok(response)
    }
}

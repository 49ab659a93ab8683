//! One upstream, behind the node policy.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use http::header::HOST;
use http::{HeaderValue, Request, Response};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::policy::PolicyLayer;
use tower_weir::service::RequestBody;
use tower_weir::{Reason, Rejection, Slot};

use super::loan::{Loan, lend};
use super::pool::{Outcome, Pool};
use super::upstream::{Obstacle, Upstream};
use super::{Body, abandoned};

pub struct Node {
    host: HeaderValue,
    pool: Arc<Pool>,
    policy: Option<PolicyLayer>,
}

/// Carries a request back out through the layer, in a response's extensions.
#[derive(Clone)]
struct Returned(Arc<Mutex<Option<Box<Request<Body>>>>>, Obstacle);

impl Node {
    pub fn new(upstream: Upstream, timeout: Option<Duration>, policy: Option<PolicyLayer>) -> Self {
        Self {
            host: upstream.host_header(),
            pool: Arc::new(Pool::new(upstream, timeout)),
            policy,
        }
    }

    pub fn is_resting(&self) -> bool {
        self.pool.is_resting()
    }

    pub async fn send(&self, mut request: Box<Request<Body>>) -> Outcome {
        // This is also what `per = "host"` reads.
        request.headers_mut().insert(HOST, self.host.clone());
        match &self.policy {
            // Boxed, so that requests do not carry its size where there is no node policy.
            Some(policy) => Box::pin(self.send_under(policy, *request)).await,
            None => abandoned::send(&self.pool, request).await,
        }
    }

    async fn send_under(&self, policy: &PolicyLayer, request: Request<Body>) -> Outcome {
        let (head, body) = request.into_parts();
        let outer_slot = head.extensions.get::<Slot>().cloned();
        let (loan, lender) = lend(body);
        let client = policy.layer(service_fn(|admitted| self.send_admitted(admitted)));
        let Ok(response) = client.oneshot(Request::from_parts(head, loan)).await;

        let returned = response.extensions().get::<Returned>();
        let returned = returned.and_then(|it| Some((it.0.lock().ok()?.take()?, it.1)));
        let Some((mut request, obstacle)) = returned else {
            return Outcome::Answered(response.map(Body::new));
        };
        // It keeps no slot of this node while it tries the next.
        if let Some(slot) = outer_slot {
            request.extensions_mut().insert(slot);
        }
        // An unread body sheds this node's caps and pace. One that was counted replays itself.
        if let Some(body) = lender.take_back() {
            *request.body_mut() = body;
        }
        Outcome::Unsent(request, obstacle)
    }

    async fn send_admitted(
        &self,
        request: Request<RequestBody<Loan>>,
    ) -> Result<Response<Body>, Infallible> {
        Ok(
            match abandoned::send(&self.pool, Box::new(request.map(Body::new))).await {
                Outcome::Answered(response) => response,
                Outcome::Unsent(request, obstacle) => {
                    let mut response = Response::new(Body::default());
                    let extensions = response.extensions_mut();
                    extensions.insert(Returned(Arc::new(Mutex::new(Some(request))), obstacle));
                    // A layer gives back what it took for a request that is refused further in.
                    extensions.insert(Rejection::new(Reason::Blocked, "upstream", "no connection"));
                    response
                }
            },
        )
    }
}

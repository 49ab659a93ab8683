//! Gives each request to an upstream, and to another if that one cannot serve it.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, Version};
use http_body::Body as _;
use tower::BoxError;
use tower_weir::Rejection;
use tower_weir::policy::PolicyHandle;

use super::headers::PublicOrigin;
use super::health::{Ending, Errand, Health, Turn};
use super::node::{Node, Refused};
use super::pool::{Outcome, in_time};
use super::reply::Fault;
use super::upstream::Obstacle;
use super::{Body, headers, resend, unwanted};

pub struct Balancer {
    nodes: Vec<Node>,
    pub health: Arc<Health>,
    timeout: Option<Duration>,
    /// The listener's.
    scheme: HeaderValue,
    policy: PolicyHandle,
}

impl Balancer {
    pub fn new(
        nodes: Vec<Node>,
        timeout: Option<Duration>,
        scheme: &'static str,
        policy: PolicyHandle,
    ) -> Self {
        Self {
            health: Health::new(nodes.iter().map(|node| node.upstream().name.clone())),
            nodes,
            timeout,
            scheme: HeaderValue::from_static(scheme),
            policy,
        }
    }

    /// The request is boxed before anything waits, so that each future on its way stays small.
    pub fn forward<B>(
        self: Arc<Self>,
        request: Request<B>,
    ) -> impl Future<Output = Result<Response<Body>, Infallible>> + use<B>
    where
        B: http_body::Body<Data = Bytes, Error = BoxError> + Send + 'static,
    {
        let mut request = Box::new(request.map(Body::new));
        let origin = self.rewrite(&mut request);
        Box::pin(async move {
            let answered = async {
                let (origin, mut response) = (origin?, self.send(request).await?);
                origin.put_in_urls(response.headers_mut(), |url| {
                    self.nodes
                        .iter()
                        .find_map(|node| node.upstream().own_target(url))
                });
                Ok(response)
            };
            let in_shape = |fault: Fault| fault.respond(self.policy.policy().format());
            Ok(answered.await.unwrap_or_else(in_shape))
        })
    }

    fn rewrite(&self, request: &mut Request<Body>) -> Result<PublicOrigin, Fault> {
        if request.method() == Method::CONNECT {
            return Err(Fault::not_implemented("the gateway opens no tunnels"));
        }
        if !headers::remove_framing(request.headers_mut()) {
            return Err(Fault::not_implemented("only chunked transfer is supported"));
        }
        let Some(target) = request.uri().path_and_query() else {
            return Err(Fault::bad_request("the target has no path"));
        };
        // Only the path and the query go on, so the client has no say in the destination.
        let bare = target.clone().into();
        headers::add_forwarding(request, &self.scheme, &self.policy);
        (*request.uri_mut(), *request.version_mut()) = (bare, Version::HTTP_11);
        Ok(PublicOrigin::of(request.headers()))
    }

    async fn send(&self, mut request: Box<Request<Body>>) -> Result<Response<Body>, Fault> {
        let has_others = self.nodes.len() > 1;
        let is_small = resend::is_small(&request);
        let is_search = is_small && resend::only_reads(&request, &self.policy);
        let body = match is_search || (is_small && has_others && self.nodes[0].can_refuse()) {
            true => Some(self.copy_body(&mut request).await?),
            false => None,
        };
        let repeatable = body.clone().filter(|_| is_search);
        let copy = body
            .filter(|_| has_others)
            .map(|body| Box::new((resend::head_of(&request), body)));
        let again = || copy.as_deref().map(resend::request_of);

        let (mut request, mut tried) = (Some(request), Vec::new());
        let mut errand = if is_search {
            Errand::Search
        } else {
            Errand::Once
        };
        // What the client gets if no further upstream serves it.
        let (mut answer, mut obstacle) = (None, Obstacle::Unreachable);
        while request.is_some()
            && let Some(turn) = self.choose(&tried, errand)
            && let Some(next) = request.take()
        {
            let may_repeat = is_search && has_others && errand != Errand::Again;
            let failure = match self
                .try_at(&turn, next, repeatable.clone(), may_repeat)
                .await
            {
                Ok(Outcome::Answered(response))
                    if may_repeat && matches!(response.status().as_u16(), 502..=504) =>
                {
                    Some(Ok(response))
                }
                Ok(Outcome::Answered(response)) => return Ok(response),
                // A search that is too slow for a sound upstream would be so for the next.
                Ok(Outcome::Failed(fault, Ending::TimedOut)) if may_repeat && turn.is_trial() => {
                    Some(Err(fault))
                }
                Ok(Outcome::Failed(fault, Ending::Closed | Ending::Abandoned)) if may_repeat => {
                    Some(Err(fault))
                }
                Ok(Outcome::Failed(fault, _)) => return Err(fault),
                Ok(Outcome::Unsent(unsent, met)) => {
                    (request, obstacle) = (Some(unsent), obstacle.max(met));
                    None
                }
                Err(Refused(refusal, unread)) => {
                    let rejection = refusal.extensions().get::<Rejection>();
                    let is_full = rejection.is_some_and(|it| it.retry_after().is_some());
                    (request, answer) = (unread.or_else(again), answer.or(Some(Ok(refusal))));
                    if !is_full {
                        break;
                    }
                    None
                }
            };
            if failure.is_some() {
                (request, answer, errand) = (again(), failure, Errand::Again);
            }
            tried.push(turn.upstream());
        }
        request
            .into_iter()
            .for_each(|request| unwanted::discard(*request));
        answer.unwrap_or(Err(Fault::of(obstacle)))
    }

    /// Anything but a search may be large once it is decoded, and so goes to an upstream that is short
    /// of heap only if no other is left.
    fn choose(&self, tried: &[usize], errand: Errand) -> Option<Turn> {
        let is_short = |at: &usize| {
            errand == Errand::Once && self.nodes[*at].engine.follower.should_avoid_large_writes()
        };
        let mut avoided = Vec::from_iter((0..self.nodes.len()).filter(is_short));
        let with_room = (!avoided.is_empty()).then(|| {
            avoided.extend(tried);
            self.health.choose(&avoided, errand)
        });
        with_room
            .flatten()
            .or_else(|| self.health.choose(tried, errand))
    }

    /// With `may_leave`, it stops waiting for an upstream that has been left out meanwhile.
    async fn try_at(
        &self,
        turn: &Turn,
        request: Box<Request<Body>>,
        repeatable: Option<Bytes>,
        may_leave: bool,
    ) -> Result<Outcome, Refused> {
        tokio::select! {
            biased;
            outcome = self.nodes[turn.upstream()].send(request, repeatable, turn) => outcome,
            () = turn.until_hopeless(), if may_leave => Ok(Outcome::Failed(Fault::TIMEOUT, Ending::Abandoned)),
        }
    }

    async fn copy_body(&self, request: &mut Request<Body>) -> Result<Bytes, Fault> {
        if request.body().is_end_stream() {
            return Ok(Bytes::new());
        }
        let copied = in_time(self.timeout, Box::pin(resend::copy_body(request))).await;
        copied
            .ok_or(Fault::TIMEOUT)?
            .map_err(|_| Fault::BROKEN_BODY)
    }
}

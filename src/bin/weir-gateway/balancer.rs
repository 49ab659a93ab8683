//! Gives each request to the next upstream that can be connected to.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, Version};
use tower::BoxError;

use super::node::Node;
use super::pool::Outcome;
use super::proxies::TrustedProxies;
use super::upstream::Obstacle;
use super::{Body, headers, reply, unwanted};

pub struct Balancer {
    nodes: Vec<Node>,
    turn: AtomicUsize,
    /// The listener's.
    scheme: HeaderValue,
    proxies: TrustedProxies,
}

impl Balancer {
    pub fn new(nodes: Vec<Node>, scheme: &'static str, proxies: TrustedProxies) -> Self {
        Self {
            nodes,
            turn: AtomicUsize::new(0),
            scheme: HeaderValue::from_static(scheme),
            proxies,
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
        let fault = self.rewrite(&mut request).err().map(Box::new);
        Box::pin(async move {
            Ok(match fault {
                Some(reply) => *reply,
                None => self.send(request).await,
            })
        })
    }

    fn rewrite(&self, request: &mut Request<Body>) -> Result<(), Response<Body>> {
        if request.method() == Method::CONNECT {
            return Err(reply::not_implemented("the gateway opens no tunnels"));
        }
        if !headers::remove_framing(request.headers_mut()) {
            return Err(reply::not_implemented("only chunked transfer is supported"));
        }
        let Some(target) = request.uri().path_and_query() else {
            return Err(reply::bad_request("the target has no path"));
        };
        // Only the path and the query go on, so the client has no say in the destination.
        let bare = target.clone().into();
        headers::add_forwarding(request, &self.scheme, &self.proxies);
        (*request.uri_mut(), *request.version_mut()) = (bare, Version::HTTP_11);
        Ok(())
    }

    async fn send(&self, mut request: Box<Request<Body>>) -> Response<Body> {
        let (mut tried, mut obstacle) = (Vec::new(), Obstacle::Unreachable);
        while let Some(at) = self.choose(&tried) {
            match self.nodes[at].send(request).await {
                Outcome::Answered(response) => return response,
                Outcome::Unsent(unsent, met) => (request, obstacle) = (unsent, obstacle.max(met)),
            }
            tried.push(at);
        }
        unwanted::discard(*request);
        reply::unsent(obstacle)
    }

    /// Takes turns among the nodes that are up. Those that are down are the last resort.
    fn choose(&self, tried: &[usize]) -> Option<usize> {
        if self.nodes.len() == 1 {
            return tried.is_empty().then_some(0);
        }
        let mut untried = (0..self.nodes.len()).filter(|at| !tried.contains(at));
        let mut up = untried.clone().filter(|at| !self.nodes[*at].is_resting());
        let turn = self.turn.fetch_add(1, Relaxed);
        let place = turn.checked_rem(up.clone().count());
        place.and_then(|at| up.nth(at)).or_else(|| untried.next())
    }
}

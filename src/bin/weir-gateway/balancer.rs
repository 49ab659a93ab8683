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

    pub async fn forward(
        self: Arc<Self>,
        request: Request<impl http_body::Body<Data = Bytes, Error = BoxError> + Send + 'static>,
    ) -> Result<Response<Body>, Infallible> {
        let (mut head, body) = request.into_parts();
        if head.method == Method::CONNECT {
            return Ok(reply::not_implemented("the gateway opens no tunnels"));
        }
        if !headers::remove_framing(&mut head.headers) {
            return Ok(reply::not_implemented("only chunked transfer is supported"));
        }
        let Some(target) = head.uri.path_and_query().cloned() else {
            return Ok(reply::bad_request("the target has no path"));
        };
        headers::add_forwarding(&mut head, &self.scheme, &self.proxies);
        // Only the path and the query go on, so the client has no say in the destination.
        (head.uri, head.version) = (target.into(), Version::HTTP_11);

        let mut request = Request::from_parts(head, Body::new(body));
        let (mut tried, mut obstacle) = (Vec::new(), Obstacle::Unreachable);
        while let Some(at) = self.choose(&tried) {
            match self.nodes[at].send(request).await {
                Outcome::Answered(response) => return Ok(response),
                Outcome::Unsent(unsent, met) => (request, obstacle) = (*unsent, obstacle.max(met)),
            }
            tried.push(at);
        }
        unwanted::discard(request);
        Ok(reply::unsent(obstacle))
    }

    /// Takes turns among the nodes that are up. Those that are down are the last resort.
    fn choose(&self, tried: &[usize]) -> Option<usize> {
        let mut untried = (0..self.nodes.len()).filter(|at| !tried.contains(at));
        let mut up = untried.clone().filter(|at| !self.nodes[*at].is_resting());
        let turn = self.turn.fetch_add(1, Relaxed);
        let place = turn.checked_rem(up.clone().count());
        place.and_then(|at| up.nth(at)).or_else(|| untried.next())
    }
}

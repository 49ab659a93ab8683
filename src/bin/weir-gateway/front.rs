//! What happens to a request before the policy sees it, and so costs no allowance.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures_util::FutureExt;
use futures_util::future::{self, ready};
use http::header::HOST;
use http::{Request, Response, StatusCode, Version};
use http_body::Body as _;
use http_body_util::Either;
use tower::ServiceExt;
use tower_weir::policy::PolicyHandle;

use super::activity::{Exchange, Tracked};
use super::cors::{self, Cors};
use super::reply::Fault;
use super::server::App;
use super::stall::Watched;
use super::{Body, headers};

pub type Answer<B> = Response<Tracked<Either<B, Body>>>;

#[derive(Default)]
pub struct Front {
    cors: Option<Cors>,
    /// For the shape of errors.
    policy: Option<PolicyHandle>,
    /// By the first digit of their status.
    answers: [AtomicU64; 10],
}

impl Front {
    pub fn new(cors: Option<Cors>, policy: PolicyHandle) -> Arc<Self> {
        Arc::new(Self {
            cors,
            policy: Some(policy),
            ..Self::default()
        })
    }

    #[cfg(feature = "admin")]
    pub fn answers(&self, class: usize) -> u64 {
        self.answers[class].load(Relaxed)
    }

    pub fn respond(&self, fault: Fault) -> Response<Body> {
        let format = self.policy.as_ref().map(|it| it.policy().format());
        fault.respond(format.unwrap_or_default())
    }

    pub fn count<B>(&self, response: &Response<B>) {
        self.answers[usize::from(response.status().as_u16() / 100)].fetch_add(1, Relaxed);
    }

    pub fn answer<A: App>(
        self: &Arc<Self>,
        mut request: Request<Watched>,
        app: &mut A,
        exchange: Exchange,
    ) -> impl Future<Output = Result<Answer<A::Body>, Infallible>> + Send + use<A> {
        let grant = self.cors.as_ref().map(|cors| cors.grant(&request));
        let own =
            |response: Response<Body>| future::Either::Left(ready(Ok(response.map(Either::Right))));
        let response = if let Err(fault) = check_host(&request) {
            own(self.respond(Fault::bad_request(fault)))
        } else if grant.is_some() && cors::is_preflight(&request) {
            let mut response = Response::default();
            *response.status_mut() = StatusCode::NO_CONTENT;
            own(response)
        } else {
            // Before the policy, so that it judges the headers that the upstream will get.
            headers::remove_hop_by_hop(request.headers_mut());
            let response = match request.body().is_end_stream() {
                // If it is refused, it is gone before hyper reads again, which then reuses its buffer.
                true => app.call(request).left_future(),
                // Later, when hyper has passed on what came with the head.
                false => app.clone().oneshot(request).right_future(),
            };
            future::Either::Right(response.map(|it| it.map(|it| it.map(Either::Left))))
        };
        let front = self.clone();
        response.map(move |response: Result<_, Infallible>| {
            let Ok(mut response) = response;
            if let Some(grant) = grant {
                grant.apply(response.headers_mut());
            }
            front.count(&response);
            Ok(response.map(|body| exchange.until_end_of(body)))
        })
    }
}

/// With any doubt about the host, a limit and the upstream could each read another.
fn check_host<B>(request: &Request<B>) -> Result<(), &'static str> {
    let mut hosts = request.headers().get_all(HOST).into_iter();
    let (version, target) = (request.version(), request.uri().authority());
    let Some(host) = hosts.next().map(|host| host.as_bytes()) else {
        return match (version, target) {
            (Version::HTTP_10, _) | (Version::HTTP_2, Some(_)) => Ok(()),
            _ => Err("the request has no Host header"),
        };
    };
    let is_in_host = |byte: &u8| {
        byte.is_ascii_alphanumeric()
            || matches!(byte, b'.' | b':' | b'-' | b'_' | b'[' | b']' | b'%' | b'~')
    };
    let differs =
        |target: &&http::uri::Authority| !target.as_str().as_bytes().eq_ignore_ascii_case(host);
    if hosts.next().is_some() {
        Err("the request has more than one Host header")
    } else if !host.iter().all(is_in_host) {
        Err("the Host header is not a host and a port")
    } else if version == Version::HTTP_2 && target.filter(differs).is_some() {
        Err("the Host header differs from :authority")
    } else {
        Ok(())
    }
}

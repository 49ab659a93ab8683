//! Every layer, [`Limits`](crate::Limits) and a policy, as actix-web middleware.
//!
//! Pass a layer to `wrap` on an app, a scope or a resource. Make it outside the closure of
//! `HttpServer::new` and clone it in, so that all workers share one limit.
//!
//! ```
//! use actix_web::{App, test, web};
//! use tower_weir::{Quota, RateLimitLayer, key::ClientIp};
//!
//! # actix_web::rt::System::new().block_on(async {
//! let limit = RateLimitLayer::new(Quota::per_minute(1)).per(ClientIp::new());
//! let search = web::resource("/search").wrap(limit.clone()).to(async || "hits");
//! let app = test::init_service(App::new().service(search)).await;
//!
//! for status in [200, 429] {
//!     let request = test::TestRequest::with_uri("/search").to_request();
//!     assert_eq!(test::call_service(&app, request).await.status(), status);
//! }
//! # });
//! ```
//!
//! The middleware that is wrapped last runs first. actix-web may keep a request waiting after its
//! client has left, so only `max_wait` clears such a request from a queue.
//!
//! # What differs from tower
//!
//! - An `Err` from middleware, other than a `Rejection`, is no response yet. It stays charged whatever `charge_if`
//!   says, and gets no quota headers. A handler's error is a response.
//! - A `respond_with` body is cut to what is ready at once, and after the chunk that reaches 64 KiB.
//! - After a refused HTTP/1 upload, the connection stays open if the whole body had arrived. Otherwise the rest is
//!   read off, for at most 32 MiB or 5 s, and the connection closes.
//! - With `Expect: 100-continue`, actix-web asks for the body before any layer can refuse it.
//! - The memory limit takes an HTTP/2 GET with no declared length as empty. The body and throughput limits apply.
//! - The body, throughput and memory limits do not see what follows a GET that asks for an upgrade.

mod body;
mod convert;
mod future;

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::rc::Rc;
use std::task::{Context, Poll};

use actix_web::body::MessageBody;
use actix_web::dev::{Payload, Service, ServiceRequest, ServiceResponse};
use actix_web::{Error, FromRequest, HttpMessage, HttpRequest};

use crate::middleware::decision::{Admission, Gate};
use crate::middleware::options::Report;
use crate::request::HeadOwner;

pub use body::ResponseBody;
pub use future::ResponseFuture;

/// The actix-web service `S` behind the layer `L`.
#[derive(Debug)]
pub struct Weir<S, L> {
    inner: Rc<S>,
    layer: L,
}

impl<S, B, L> Service<ServiceRequest> for Weir<S, L>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error> + 'static,
    B: MessageBody + 'static,
    L: Gate,
{
    type Response = ServiceResponse<ResponseBody<B, L>>;
    type Error = Error;
    type Future = ResponseFuture<S::Future, B, L>;

    #[inline]
    fn poll_ready(&self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.inner.poll_ready(cx)
    }

    #[inline]
    fn call(&self, request: ServiceRequest) -> Self::Future {
        let mut admission = Admission::new();
        let decided = request.with_head(|head| self.layer.decide(head, &mut admission));
        if decided.is_ok() && admission.is_plain() {
            admission.begin();
            return ResponseFuture::run(self.inner.call(request), admission);
        }
        ResponseFuture::follow(self.inner.clone(), decided, admission, request)
    }
}

impl<S, L: Gate> Weir<S, L> {
    pub(crate) fn new(inner: S, layer: L) -> Self {
        layer.prepare();
        let inner = Rc::new(inner);
        Self { inner, layer }
    }
}

impl FromRequest for Report {
    type Error = Infallible;
    type Future = Ready<Result<Self, Infallible>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        ready(Ok(request.extensions().get().cloned().unwrap_or_default()))
    }
}

/// Makes each of these layers actix-web middleware.
macro_rules! transforms {
    ($($layer:ty),*) => {$(const _: () = {
        use std::future::{Ready, ready};

        use actix_web::Error;
        use actix_web::body::MessageBody;
        use actix_web::dev::{Service, ServiceRequest, ServiceResponse, Transform};
        use $crate::actix::{ResponseBody, Weir};

        impl<S, B> Transform<S, ServiceRequest> for $layer
        where
            S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error> + 'static,
            B: MessageBody + 'static,
        {
            type Response = ServiceResponse<ResponseBody<B, Self>>;
            type Error = Error;
            type Transform = Weir<S, Self>;
            type InitError = ();
            type Future = Ready<Result<Weir<S, Self>, ()>>;

            fn new_transform(&self, inner: S) -> Self::Future {
                ready(Ok(Weir::new(inner, self.clone())))
            }
        }
    };)*};
}
#[cfg(feature = "admin")]
pub(crate) use transforms;

transforms!(
    crate::BacklogLayer,
    crate::BodyLimitLayer,
    crate::CheckLayer,
    crate::ConcurrencyLimitLayer,
    crate::DownloadLayer,
    crate::IpFilterLayer,
    crate::Limits,
    crate::MemoryLayer,
    crate::RateLimitLayer,
    crate::ThroughputLayer
);
#[cfg(feature = "policy")]
transforms!(crate::policy::PolicyLayer);

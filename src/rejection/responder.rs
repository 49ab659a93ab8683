//! Turns a rejection into a whole response.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};

use super::{Format, Protocol, QuotaHeaders, Rejection, grpc};

/// Makes the response for a refusal. [`Format`] and closures implement it.
///
/// `Retry-After`, and on a 401 `WWW-Authenticate: Bearer`, are added unless the mapper sets them.
/// gRPC requests always get a gRPC refusal.
///
/// ```
/// use tower_weir::{Quota, RateLimitLayer, Rejection};
///
/// let layer = RateLimitLayer::new(Quota::per_second(10)).mapper(|rejection: &Rejection| {
///     let mut response = http::Response::new(format!("slow down: {rejection}"));
///     *response.status_mut() = rejection.status();
///     response
/// });
/// ```
pub trait ResponseMapper: Send + Sync + 'static {
    /// The response for `rejection`.
    fn respond(&self, rejection: &Rejection) -> Response<Vec<u8>>;
}

impl<F, B> ResponseMapper for F
where
    F: Fn(&Rejection) -> Response<B> + Send + Sync + 'static,
    B: Into<Vec<u8>>,
{
    fn respond(&self, rejection: &Rejection) -> Response<Vec<u8>> {
        self(rejection).map(Into::into)
    }
}

#[derive(Clone, Default)]
pub struct Responder {
    /// `None` is the default format.
    pub(crate) mapper: Option<Arc<dyn ResponseMapper>>,
    pub(crate) headers: QuotaHeaders,
}

/// A rejection, and how the limit that made it answers.
#[derive(Clone)]
pub struct Refused {
    pub(crate) rejection: Rejection,
    responder: Responder,
}

impl Refused {
    pub(crate) fn respond(self, protocol: Protocol) -> Response<Bytes> {
        self.responder.respond(self.rejection, protocol)
    }
}

impl Responder {
    pub(crate) fn refuse(&self, rejection: Rejection) -> Refused {
        let responder = self.clone();
        Refused {
            rejection,
            responder,
        }
    }

    pub(crate) fn respond(&self, rejection: Rejection, protocol: Protocol) -> Response<Bytes> {
        let mut response = match (protocol, &self.mapper) {
            (Protocol::Http, Some(mapper)) => mapper.respond(&rejection),
            (Protocol::Http, None) => Format::Json.respond(&rejection),
            (Protocol::Grpc(content_type), _) => grpc::respond(&rejection, content_type),
        };
        let needs_challenge = response.status() == StatusCode::UNAUTHORIZED;
        let headers = response.headers_mut();
        if needs_challenge {
            headers
                .entry(WWW_AUTHENTICATE)
                .or_insert(HeaderValue::from_static("Bearer"));
        }
        if let Some(seconds) = rejection.retry_after_secs() {
            headers.entry(RETRY_AFTER).or_insert_with(|| seconds.into());
        }
        if let Some(report) = rejection.quota_report() {
            self.headers.write(&report, headers);
        }
        response.extensions_mut().insert(rejection);
        response.map(Bytes::from)
    }
}

impl fmt::Debug for Responder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Responder")
            .field("headers", &self.headers)
            .finish_non_exhaustive()
    }
}

//! Turns a rejection into a whole response.

use std::fmt;

use bytes::Bytes;
use http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};

use super::{Format, Mapper, Protocol, QuotaHeaders, Rejection, ResponseMapper, grpc};

/// Marks the response that a handler has made of a rejection, for a layer to give it its format.
#[derive(Clone, Copy)]
pub(crate) struct Unshaped;

#[derive(Clone, Default)]
pub struct Responder {
    /// `None` is the default format.
    pub(crate) mapper: Option<Mapper>,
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

impl From<Refused> for Rejection {
    fn from(refused: Refused) -> Self {
        refused.rejection
    }
}

impl Responder {
    /// The response of a handler that has refused by itself.
    pub(crate) fn for_handler(rejection: Rejection) -> Response<Bytes> {
        let mut response = Self::default().respond(rejection, Protocol::Http);
        response.extensions_mut().insert(Unshaped);
        response
    }

    /// The same refusal from `mapper`, with `status` if the handler has changed that.
    #[cold]
    pub(crate) fn reshape(
        mapper: &Mapper,
        rejection: Rejection,
        status: StatusCode,
    ) -> Response<Bytes> {
        let (mapper, headers) = (Some(mapper.clone()), QuotaHeaders::None);
        let is_changed = status != rejection.status();
        let mut response = Self { mapper, headers }.respond(rejection, Protocol::Http);
        if is_changed {
            *response.status_mut() = status;
        }
        response
    }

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
            headers
                .entry(RETRY_AFTER)
                .or_insert_with(|| seconds_value(seconds));
        }
        if let Some(report) = rejection.quota_report() {
            self.headers.write(&report, &mut response);
        }
        response.extensions_mut().insert(rejection);
        response.map(Bytes::from)
    }
}

/// The usual short waits take no allocation.
fn seconds_value(seconds: u64) -> HeaderValue {
    match usize::try_from(seconds) {
        Ok(digit @ ..10) => HeaderValue::from_static(&"0123456789"[digit..=digit]),
        _ => {
            HeaderValue::from_str(itoa::Buffer::new().format(seconds)).expect("digits are a value")
        }
    }
}

impl fmt::Debug for Responder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Responder")
            .field("headers", &self.headers)
            .finish_non_exhaustive()
    }
}

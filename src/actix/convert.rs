//! Between actix-web's types, which are built on `http` 0.2, and ours.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::{fmt, io};

use actix_web::dev::{Payload, ServiceRequest};
use actix_web::error::PayloadError;
use actix_web::http::header::{self, HeaderName, HeaderValue};
use actix_web::http::{StatusCode, Version};
use actix_web::{HttpMessage, HttpResponse, ResponseError};
use bytes::Bytes;
use futures_util::stream::{self, Stream, StreamExt};
use http_body::{Body, Frame};
use tokio::sync::oneshot;

use crate::middleware::body::{BoxError, Drain, Pinned, RequestBody};
use crate::middleware::decision::Incoming;
use crate::rejection::{Mapper, Rejection, Responder, ResponseHead, Unshaped};
use crate::request::{HeadOwner, RequestHead};

impl HeadOwner for ServiceRequest {
    #[inline]
    fn with_head<T>(&self, view: impl FnOnce(&RequestHead<'_>) -> T) -> T {
        view(&RequestHead::from_actix(self.head(), &self.extensions()))
    }

    fn insert<T: Clone + Send + Sync + 'static>(&mut self, value: T) {
        self.extensions_mut().insert(value);
    }
}

/// A payload, as the body that the guards work on.
pub(super) struct Upload {
    payload: Payload,
    _until_dropped: Option<oneshot::Sender<()>>,
}

/// Resolves once an HTTP/1 upload has been read off or given up. `None` if there is none.
pub(super) type UploadEnd = Option<oneshot::Receiver<()>>;

impl Body for Upload {
    type Data = Bytes;
    type Error = PayloadError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, PayloadError>>> {
        self.payload.poll_next_unpin(cx).map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        matches!(self.payload, Payload::None)
    }
}

pub(super) fn take_apart(
    mut request: ServiceRequest,
) -> (Incoming<ServiceRequest, Upload>, UploadEnd) {
    let spawn: fn(Pinned<Upload>) = |body| drop(actix_web::rt::spawn(Drain::run(body)));
    let drain = Drain {
        spawn: (request.version() <= Version::HTTP_11).then_some(spawn),
        // actix-web has asked for the body before any middleware runs.
        expects_continue: false,
    };
    let payload = request.take_payload();
    let may_drain = drain.spawn.is_some() && !matches!(payload, Payload::None);
    let (_until_dropped, end) = may_drain.then(oneshot::channel).unzip();
    let upload = Upload {
        payload,
        _until_dropped,
    };
    let (head, body) = (request, RequestBody::new(upload));
    (Incoming { head, body, drain }, end)
}

pub(super) fn into_payload(body: RequestBody<Upload>) -> Payload {
    let mut body = match body.into_plain() {
        Ok(upload) => return upload.payload,
        Err(guarded) => guarded,
    };
    let chunks = stream::poll_fn(move |cx| {
        let frame = Pin::new(&mut body).poll_frame(cx).map_err(payload_error);
        frame.map_ok(|frame| frame.into_data().unwrap_or_default())
    });
    let payload: Pin<Box<dyn Stream<Item = Result<Bytes, PayloadError>>>> = Box::pin(chunks);
    Payload::Stream { payload }
}

fn payload_error(error: BoxError) -> PayloadError {
    match error.downcast() {
        Ok(own) => *own,
        Err(rejection) => PayloadError::Io(io::Error::other(rejection)),
    }
}

pub(super) fn into_response(refusal: http::Response<Bytes>) -> HttpResponse<Bytes> {
    let (mut head, text) = refusal.into_parts();
    let mut response = HttpResponse::with_body(status(head.status), text);
    for (name, value) in &head.headers {
        let name = HeaderName::from_bytes(name.as_ref());
        if let (Ok(name), Ok(value)) = (name, HeaderValue::from_bytes(value.as_bytes())) {
            response.headers_mut().append(name, value);
        }
    }
    if let Some(rejection) = head.extensions.remove::<Rejection>() {
        response.extensions_mut().insert(rejection);
    }
    if let Some(mark) = head.extensions.remove::<Unshaped>() {
        response.extensions_mut().insert(mark);
    }
    response
}

/// Gives a handler's own refusal the layer's format, and keeps its other headers.
pub(super) fn reshape<B>(
    own: &mut HttpResponse<B>,
    mapper: &Mapper,
) -> Option<HttpResponse<Bytes>> {
    own.extensions_mut().remove::<Unshaped>()?;
    let mut shaped = into_response(Responder::reshape(
        mapper,
        own.rejection()?,
        own.http_status(),
    ));
    let of_body = [
        header::CONTENT_ENCODING,
        header::CONTENT_LENGTH,
        header::CONTENT_TYPE,
    ];
    own.headers_mut()
        .retain(|name, _| !of_body.contains(name) && !shaped.headers().contains_key(name));
    for (name, value) in own.headers() {
        shaped.headers_mut().append(name.clone(), value.clone());
    }
    Some(shaped)
}

fn status(status: http::StatusCode) -> StatusCode {
    StatusCode::from_u16(status.as_u16()).unwrap_or(StatusCode::TOO_MANY_REQUESTS)
}

impl<B> ResponseHead for HttpResponse<B> {
    fn http_status(&self) -> http::StatusCode {
        http::StatusCode::from_u16(self.status().as_u16()).unwrap_or_default()
    }

    #[inline]
    fn rejection(&self) -> Option<Rejection> {
        self.extensions().get().cloned()
    }

    fn values(&self, name: &http::HeaderName) -> impl Iterator<Item = &[u8]> {
        // A scan, because actix-web's own look-up allocates for a name that is not a standard one.
        let named = self
            .headers()
            .iter()
            .filter(|(known, _)| known.as_str() == name.as_str());
        named.map(|(_, value)| value.as_bytes())
    }

    fn set(&mut self, name: &'static http::HeaderName, value: &[u8]) {
        if let Ok(value) = header::HeaderValue::from_bytes(value) {
            self.headers_mut()
                .insert(HeaderName::from_static(name.as_str()), value);
        }
    }
}

impl ResponseError for Rejection {
    fn status_code(&self) -> StatusCode {
        status(self.status())
    }

    fn error_response(&self) -> HttpResponse {
        into_response(Responder::for_handler(self.clone())).map_into_boxed_body()
    }
}

/// A refusal that travels as an error, because the error that it replaces took the request along.
#[derive(Debug)]
pub(super) struct RefusalError(pub http::Response<Bytes>);

impl fmt::Display for RefusalError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rejection = self.0.extensions().get::<Rejection>();
        f.write_str(rejection.map_or("refused", Rejection::message))
    }
}

impl ResponseError for RefusalError {
    fn status_code(&self) -> StatusCode {
        status(self.0.status())
    }

    fn error_response(&self) -> HttpResponse {
        into_response(self.0.clone()).map_into_boxed_body()
    }
}

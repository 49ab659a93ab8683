//! The user's own shape of a refusal.

use std::any::Any;
use std::pin::Pin;
use std::sync::{Arc, Once};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::Stream;
use http::{Response, StatusCode};

use super::{Format, Rejection};
use crate::algorithm::Lock;

/// Makes the response for a refusal. [`Format`] and closures implement it.
///
/// `Retry-After`, and on a 401 `WWW-Authenticate: Bearer`, are added unless the mapper sets them.
/// gRPC requests always get a gRPC refusal. A mapper that leaves the status at 200 gets one
/// warning, unless that is the limit's own `status`.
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

/// A [`ResponseMapper`] as requests carry it. Ours need no reference count.
#[derive(Clone)]
pub enum Mapper {
    Ours(Format),
    Own(Arc<OwnMapper>),
}

pub struct OwnMapper {
    inner: Box<dyn ResponseMapper>,
    warning: Once,
}

impl Mapper {
    pub(crate) fn some(mapper: impl ResponseMapper) -> Option<Self> {
        if let Some(format) = (&mapper as &dyn Any).downcast_ref() {
            return Some(Self::Ours(*format));
        }
        let (inner, warning) = (Box::new(mapper), Once::new());
        Some(Self::Own(Arc::new(OwnMapper { inner, warning })))
    }

    pub(super) fn respond(&self, rejection: &Rejection) -> Response<Vec<u8>> {
        match self {
            Self::Ours(format) => format.respond(rejection),
            Self::Own(mapper) => mapper.respond(rejection),
        }
    }
}

impl OwnMapper {
    fn respond(&self, rejection: &Rejection) -> Response<Vec<u8>> {
        let response = self.inner.respond(rejection);
        if response.status() == StatusCode::OK && rejection.status() != StatusCode::OK {
            self.warning.call_once(|| {
                let limit = rejection.limit();
                tracing::warn!(%limit, "the mapper refuses with status 200, which clients take for success: give its response `rejection.status()`, or give the limit `status(StatusCode::OK)` if that is meant");
            });
        }
        response
    }
}

/// In the extensions of a refusal: what its body had not produced yet when it was made.
#[derive(Clone)]
pub(crate) struct RestOfBody(Arc<Lock<Pin<Box<dyn Stream<Item = Bytes> + Send>>>>);

impl RestOfBody {
    pub(crate) fn poll_next(&self, cx: &mut Context<'_>) -> Poll<Option<Bytes>> {
        self.0.lock().as_mut().poll_next(cx)
    }
}

/// The mapper of `respond_with`.
#[cfg(feature = "axum")]
pub(crate) fn axum_mapper<R: axum::response::IntoResponse>(
    respond: impl Fn(&Rejection) -> R + Send + Sync + 'static,
) -> impl ResponseMapper {
    use futures_util::{FutureExt, StreamExt};

    const MAX_GATHERED: usize = 64 << 10;
    move |rejection: &Rejection| {
        let (mut head, body) = respond(rejection).into_response().into_parts();
        if head.status == StatusCode::OK {
            head.status = rejection.status();
        }
        head.extensions.remove::<super::Unshaped>();
        let ends_at_error = |_: &mut (), chunk: Result<_, _>| std::future::ready(chunk.ok());
        let (mut text, mut chunks) = (Vec::new(), body.into_data_stream().scan((), ends_at_error));
        while text.len() < MAX_GATHERED {
            match chunks.next().now_or_never() {
                Some(None) => return Response::from_parts(head, text),
                Some(Some(chunk)) if !Bytes::is_empty(&chunk) => text.extend_from_slice(&chunk),
                _ => break,
            }
        }
        let rest = RestOfBody(Arc::new(Lock::new(Box::pin(chunks))));
        head.extensions.insert(rest);
        Response::from_parts(head, text)
    }
}

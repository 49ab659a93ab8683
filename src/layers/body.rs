use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::limits::body::cap_body;
use crate::middleware::body::RequestBody;
use crate::middleware::decision::Decision;
use crate::middleware::handle::Handle;
use crate::middleware::limit::Limit;
use crate::middleware::options::Options;
use crate::request::RequestHead;

/// Caps the size of a request's body, with 413 `body_too_large`.
///
/// A declared length is refused before the handler runs. A streamed body fails at the cap, and the
/// 413 replaces whatever the handler makes of that. axum's extractors have their own cap of 2 MB:
/// lift it with `DefaultBodyLimit::disable()`.
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::post};
/// use tower::ServiceExt;
/// use tower_weir::BodyLimitLayer;
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let app = Router::new()
///     .route("/", post(|text: String| async { text }))
///     .route_layer(BodyLimitLayer::new(4));
///
/// let request = Request::post("/").body(Body::from("too long")).unwrap();
/// assert_eq!(app.oneshot(request).await.unwrap().status(), 413);
/// # }
/// ```
#[derive(Clone)]
pub struct BodyLimitLayer(Arc<Config>);

#[derive(Clone)]
struct Config {
    options: Options,
    max_body: Arc<AtomicU64>,
}

impl BodyLimitLayer {
    /// At most `max_body` bytes.
    #[must_use]
    pub fn new(max_body: u64) -> Self {
        Self(Arc::new(Config {
            options: Options::new("body"),
            max_body: Arc::new(max_body.into()),
        }))
    }
}

common_options!(BodyLimitLayer, "body", RequestBody<B>);

impl Handle<BodyLimitLayer> {
    /// Changes the cap for requests that arrive from now on.
    pub fn set_max_body(&self, max_body: u64) {
        self.0.0.max_body.store(max_body, Relaxed);
    }
}

impl Limit for BodyLimitLayer {
    fn options(&self) -> &Options {
        &self.0.options
    }

    fn ask<'a>(&'a self, head: &RequestHead<'_>, decision: &mut Decision<'a>) {
        let Config { options, max_body } = &*self.0;
        if decision.screen(options, head) {
            decision.count_in(&options.counters);
            decision.accept(cap_body(
                &options.counters,
                max_body.load(Relaxed),
                head.body_length(),
            ));
        }
    }
}

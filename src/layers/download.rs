use std::sync::Arc;

use super::buckets::Config;
use crate::algorithm::Quota;
use crate::key::KeyError;
use crate::middleware::decision::Decision;
use crate::middleware::limit::{Limit, Precedence, latest};
use crate::middleware::options::{KeyBucket, Options, Stats, Stored};
use crate::rejection::Unit;
use crate::request::RequestHead;

/// Limits the bytes of response bodies, for all or [per key](Self::per).
///
/// A bucket slows a body to its rate, and leaves its length as it is. While 100 responses of one
/// key are held back, or 10,000 in all, further requests get 429 `queue_full`; the length of a
/// [`queue`](Self::queue) replaces the 100. A calendar quota slows nothing, and refuses requests
/// once its bytes are spent. No response is cut short.
///
/// A response that is held back gives up its slots of the same [`Limits`](crate::Limits).
///
/// ```
/// use axum::{Router, body::{Body, to_bytes}, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_weir::{DownloadLayer, Quota};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let app = Router::new()
///     .route("/", get(async || vec![0; 3_000]))
///     .route_layer(DownloadLayer::new(Quota::per_second(1_000)));
///
/// let start = tokio::time::Instant::now();
/// let response = app.oneshot(Request::new(Body::empty())).await.unwrap();
/// assert_eq!(response.headers()["content-length"], "3000");
/// assert_eq!(to_bytes(response.into_body(), 3_000).await.unwrap().len(), 3_000);
/// assert_eq!(start.elapsed().as_secs(), 2);
/// # }
/// ```
#[derive(Clone)]
pub struct DownloadLayer(Arc<Config>);

impl DownloadLayer {
    /// One bucket for all responses, in which a token is a byte.
    #[must_use]
    pub fn new(bytes: Quota) -> Self {
        Self(Config::new("download", bytes, Unit::Download))
    }
}

bucket_options!(DownloadLayer);
common_options!(DownloadLayer, "download", B);

impl Limit for DownloadLayer {
    bucket_limit!();

    fn ask<'a>(&'a self, head: &RequestHead<'_>, decision: &mut Decision<'a>) {
        self.0.ask(head, decision, None);
    }
}

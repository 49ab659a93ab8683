use std::sync::Arc;

use super::buckets::Config;
use crate::algorithm::Quota;
use crate::key::KeyError;
use crate::middleware::body::RequestBody;
use crate::middleware::decision::Decision;
use crate::middleware::limit::{Limit, Precedence, latest};
use crate::middleware::options::{KeyBucket, Options, Stats, Stored};
use crate::rejection::Unit;
use crate::request::RequestHead;

/// Limits the bytes of request bodies with a token bucket, for all or [per key](Self::per).
///
/// A declared length is charged up front, so the burst must hold the largest body that you accept.
/// A body of unknown length is slowed to the rate as it streams. At most 100,000 of those are open
/// at once, and 10,000 for one key; further ones are refused before they are read.
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::post};
/// use tower::ServiceExt;
/// use tower_weir::{Quota, ThroughputLayer};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let app = Router::new()
///     .route("/", post(|| async { "stored" }))
///     .route_layer(ThroughputLayer::new(Quota::per_minute(1_000)));
///
/// let upload = async |bytes| {
///     let request = Request::post("/").body(Body::from(vec![0; bytes]));
///     app.clone().oneshot(request.unwrap()).await.unwrap().status()
/// };
/// assert_eq!(upload(800).await, 200);
/// assert_eq!(upload(800).await, 429);
/// assert_eq!(upload(1_001).await, 413);
/// # }
/// ```
#[derive(Clone)]
pub struct ThroughputLayer(Arc<Config>);

impl ThroughputLayer {
    /// One bucket for all requests, in which a token is a byte.
    #[must_use]
    pub fn new(bytes: Quota) -> Self {
        Self(Config::new("throughput", bytes, Unit::Bytes))
    }
}

bucket_options!(ThroughputLayer);
common_options!(ThroughputLayer, "throughput", RequestBody<B>);

impl Limit for ThroughputLayer {
    bucket_limit!();

    fn ask<'a>(&'a self, head: &RequestHead<'_>, decision: &mut Decision<'a>) {
        self.0.ask(head, decision, Some(head.body_length()));
    }
}

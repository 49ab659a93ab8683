use std::sync::Arc;

use http::StatusCode;

use super::buckets::Config;
use crate::algorithm::Quota;
use crate::key::KeyError;
use crate::limits::rate::{LaterCost, TokenAsk};
use crate::middleware::decision::Decision;
use crate::middleware::limit::{Call, CallLimit, Limit, Precedence, latest};
use crate::middleware::options::{Callback, KeyBucket, Options, Stats, Stored};
use crate::rejection::Unit;
use crate::request::RequestHead;

/// Limits requests with a token bucket, for all or [per key](Self::per).
///
/// A request over the limit gets 429 `rate_limited` with the exact time to retry. One that a layer
/// further in refuses costs nothing here.
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_weir::{Quota, RateLimitLayer, key::ApiKey};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let app = Router::new()
///     .route("/search", get(|| async { "hits" }))
///     .route_layer(RateLimitLayer::new(Quota::per_minute(1)).per(ApiKey::new()));
///
/// let search = async |key| {
///     let request = Request::get("/search").header("x-api-key", key).body(Body::empty());
///     app.clone().oneshot(request.unwrap()).await.unwrap().status()
/// };
/// assert_eq!(search("a").await, 200);
/// assert_eq!(search("a").await, 429);
/// assert_eq!(search("b").await, 200);
/// # }
/// ```
///
/// # Refunds
///
/// Tokens go back when a request is refused or gives up before it runs.
///
/// | A request that | Gets back |
/// |---|---|
/// | is refused further in | Its tokens, less what has refilled since. Nothing, if a policy read its body and charges for that. |
/// | leaves while it waits for tokens | Its tokens, unless others have booked theirs behind it. They keep their turns. |
/// | leaves while its body is paced | The bytes that it was waiting for, even if others wait behind it. |
/// | fails or is dropped inside the service | Nothing. |
/// | is refused halfway through a streamed body | What the layer that refused and those outside it took up front. Bytes already paced stay charged. |
///
/// Counted from the start, a bucket never admits more than burst + rate × time. When two refunds
/// overlap, the later cannot know that the earlier let the bucket fill up sooner, so one burst can be
/// larger by that refund.
#[derive(Clone)]
pub struct RateLimitLayer(Arc<Config>);

impl RateLimitLayer {
    /// One bucket for all requests, each of which costs one token.
    #[must_use]
    pub fn new(quota: Quota) -> Self {
        Self(Config::new("rate", quota, Unit::Requests))
    }

    /// Sets the tokens that a request costs. One above the burst gets 413 `cost_exceeds_burst`.
    #[must_use]
    pub fn cost(self, cost: impl Fn(&RequestHead<'_>) -> u64 + Send + Sync + 'static) -> Self {
        self.with(|config| config.cost = Callback::some(cost))
    }

    /// Charges only for responses whose status passes `test`, such as failed logins.
    ///
    /// Tokens are taken up front and given back, so parallel guesses cannot outrun the limit. A
    /// request that fails or is dropped stays charged. A gRPC status in the response's head reads
    /// as its HTTP equivalent.
    ///
    /// A request that is refused only because others are under way is told to retry within a
    /// second, and starts no [ban](Self::ban_for).
    #[must_use]
    pub fn charge_if(self, test: impl Fn(StatusCode) -> bool + Send + Sync + 'static) -> Self {
        self.with(|config| config.limit_mut().charge_if = Some(Arc::new(test)))
    }

    /// Puts an [`Allowance`](crate::Allowance) in each request's extensions, for a cost that is
    /// known only afterwards. Default: false.
    #[must_use]
    pub fn give_allowance(self, give: bool) -> Self {
        self.with(|config| {
            config.options.gives_allowance = give;
            config.limit_mut().later_cost = give.then(|| Arc::new(LaterCost::Handler));
        })
    }
}

bucket_options!(RateLimitLayer);
common_options!(RateLimitLayer, "rate", B);

impl Limit for RateLimitLayer {
    bucket_limit!();

    #[inline]
    fn ask<'a>(&'a self, head: &RequestHead<'_>, decision: &mut Decision<'a>) {
        self.0.ask(head, decision, None);
    }
}

impl CallLimit for RateLimitLayer {
    fn ask_call(&self, Call { key, cost, flow }: Call, decision: &mut Decision<'_>) {
        let ask = TokenAsk {
            key: key.digest,
            cost,
            flow,
            ..TokenAsk::default()
        };
        self.0.limit.sample(&ask);
        decision.take_tokens(&self.0.limit, &ask, &key.bytes);
    }

    fn has_queue(&self) -> bool {
        self.0.limit.queue.len > 0
    }

    fn has_store(&self) -> bool {
        self.0.limit.store.is_some()
    }

    fn reads_heads(&self) -> bool {
        let Config {
            options,
            per,
            sharing,
            plans,
            cost,
            thresholds,
            ..
        } = &*self.0;
        options.reads_heads()
            || per.is_set()
            || sharing.is_set()
            || plans.is_some()
            || cost.is_some()
            || !thresholds.is_empty()
    }
}

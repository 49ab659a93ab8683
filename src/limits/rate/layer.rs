use std::sync::Arc;

use http::StatusCode;

use super::options::Config;
use super::{Bill, LaterCost};
use crate::algorithm::Quota;
use crate::key::KeyError;
use crate::middleware::decision::{Admission, ChargeIf, Stages};
use crate::middleware::layer::{Call, CallLimit, Limit, Precedence};
use crate::middleware::options::{Callback, KeyBucket, Options, Stats};
use crate::rejection::Unit;
use crate::request::RequestHead;
use crate::seldom::seldom;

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
    #[must_use]
    pub fn charge_if(self, test: impl Fn(StatusCode) -> bool + Send + Sync + 'static) -> Self {
        self.with(|config| config.terms.charge_if = Some(Arc::new(ChargeIf(Box::new(test)))))
    }

    /// Puts an [`Allowance`](crate::Allowance) in each request's extensions, for a cost that is
    /// known only afterwards. Default: false.
    #[must_use]
    pub fn give_allowance(self, give: bool) -> Self {
        self.with(|config| config.terms.later_cost = give.then(|| Arc::new(LaterCost::Handler)))
    }
}

bucket_options!(RateLimitLayer);
common_options!(RateLimitLayer, "rate", Admission<1, ()>, B);

impl Limit for RateLimitLayer {
    fn options(&self) -> &Options {
        &self.0.options
    }

    fn precedence(&self) -> Precedence {
        self.0.precedence()
    }

    fn start(&self) {
        self.0.warn_of_mistakes();
    }

    fn bucket_of(&self, key: &[&str]) -> Result<Box<dyn KeyBucket>, KeyError> {
        self.0.bucket_of(key)
    }

    fn add_gauges(&self, stats: &mut Stats) {
        self.0.add_gauges(stats);
    }

    #[inline(always)]
    fn ask<'a>(&'a self, head: &RequestHead<'_>, stages: &mut Stages<'a, '_>) {
        let config = &*self.0;
        let counters = &config.options.counters;
        if seldom(!stages.is_plain() || !config.options.is_plain || counters.switch.is_on()) {
            return config.ask_with_options(head, stages);
        }
        if let Some(key) = stages.key(&config.per, counters, head, None) {
            match config
                .meter
                .charge_plain(stages, (key.digest, 1), &config.terms)
            {
                true => stages.count_granted(counters),
                false => stages.count_in(counters),
            }
        }
    }

    #[inline(always)]
    fn needs_length(&self) -> bool {
        !self.0.options.is_plain && self.0.has_callbacks()
    }

    #[inline(always)]
    fn wants_allowance_given(&self) -> bool {
        !self.0.options.is_plain && self.0.terms.later_cost.is_some()
    }
}

impl CallLimit for RateLimitLayer {
    fn ask_call<'a>(&'a self, Call { key, cost, flow }: Call, stages: &mut Stages<'a, '_>) {
        let bill = Bill {
            key,
            cost,
            flow,
            ..Bill::default()
        };
        self.0.meter.charge(stages, &bill, &self.0.terms);
    }

    fn has_queue(&self) -> bool {
        self.0.terms.queue.len > 0
    }

    fn has_store(&self) -> bool {
        self.0.terms.store.is_some()
    }

    fn reads_heads(&self) -> bool {
        let config = &*self.0;
        config.has_callbacks()
            || config.per.is_set()
            || config.sharing.fair_by.is_set()
            || self.wants_allowance_given()
    }
}

impl Config {
    #[inline(never)]
    fn ask_with_options<'a>(&'a self, head: &RequestHead<'_>, stages: &mut Stages<'a, '_>) {
        let mut bill = Bill::default();
        if self.fill(&mut bill, head, stages).is_some() {
            bill.cost = self.cost.as_ref().map_or(1, |cost| cost.call(head));
            self.meter.charge(stages, &bill, &self.terms);
        }
    }

    #[inline]
    fn has_callbacks(&self) -> bool {
        self.cost.is_some()
            || self.plans.is_some()
            || self.sharing.has_callbacks()
            || self.options.exempt.is_some()
    }
}

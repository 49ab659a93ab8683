use std::fmt;
use std::sync::Arc;

use http::StatusCode;

use super::options::account;
use super::{Account, Meter, Receipt, Terms};
use crate::gate::contract::{Decision, Gate, Pass, ResponseHead};
use crate::gate::limit::{Callback, Options, Per};
use crate::limiter::Quota;
use crate::rejection::{Responder, Unit};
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
#[derive(Clone, Debug)]
pub struct RateLimitLayer(Arc<Config>);

#[derive(Clone, Debug)]
#[repr(align(64))]
struct Config {
    options: Options,
    meter: Arc<Meter>,
    terms: Terms,
    per: Per,
    plans: Option<Callback<Option<Quota>>>,
    cost: Option<Callback<u64>>,
    charge_if: Option<Arc<ChargeIf>>,
}

struct ChargeIf(Box<dyn Fn(StatusCode) -> bool + Send + Sync>);

impl RateLimitLayer {
    /// One bucket for all requests, each of which costs one token.
    pub fn new(quota: Quota) -> Self {
        let options = Options::new("rate");
        Self(Arc::new(Config {
            meter: Meter::new(quota, Unit::Requests, options.ledger.clone()),
            options,
            terms: Terms::default(),
            per: Per::default(),
            plans: None,
            cost: None,
            charge_if: None,
        }))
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
        self.with(|config| config.charge_if = Some(Arc::new(ChargeIf(Box::new(test)))))
    }

    fn charge(&self, account: &Account, cost: u64) -> Decision<RatePass> {
        let (config, charge_if) = (&*self.0, self.0.charge_if.clone());
        let decision = config.meter.charge(account, cost, &config.terms);
        decision.counted_in(&config.options.ledger, |receipt| RatePass {
            receipt,
            charge_if,
        })
    }
}

impl Config {
    #[inline(always)]
    fn cost_of(&self, head: &RequestHead<'_>) -> u64 {
        self.cost.as_ref().map_or(1, |cost| cost.call(head))
    }
}

bucket_options!(RateLimitLayer);
common_options!(RateLimitLayer, "rate");

impl Gate for RateLimitLayer {
    type Pass = RatePass;
    type Body<B> = B;

    fn decide(&self, head: &RequestHead<'_>) -> Decision<RatePass> {
        let config = &*self.0;
        match account(
            &config.options,
            &config.per,
            &config.plans,
            &config.terms,
            head,
        ) {
            Ok(account) => self.charge(&account, config.cost_of(head)),
            Err(screened) => Decision::refuse_or_default(screened),
        }
    }

    #[inline(always)]
    fn decide_into(
        &self,
        head: &RequestHead<'_>,
        pass: &mut RatePass,
    ) -> Option<Decision<RatePass>> {
        let config = &*self.0;
        let Terms { headers, store, .. } = &config.terms;
        if store.is_some() || config.plans.is_some() {
            return self.decide(head).admit_into(pass);
        }
        if let Err(screened) = config.options.screen(head) {
            return screened.map(Decision::Refuse);
        }
        let digest = match config.per.digest(head, &config.options.ledger) {
            Ok(digest) => digest,
            Err(screened) => return screened.map(Decision::Refuse),
        };
        let cost = config.cost_of(head);
        if !config
            .meter
            .charge_at_once(digest, cost, *headers, &mut pass.receipt)
        {
            return self.charge(&Account::of(digest), cost).admit_into(pass);
        }
        config.options.ledger.count_admitted();
        pass.charge_if.clone_from(&config.charge_if);
        None
    }

    #[inline(always)]
    fn reads_length(&self) -> bool {
        self.0.cost.is_some() || self.0.plans.is_some() || self.0.options.exempt.is_some()
    }

    fn responder(&self) -> Responder {
        self.0.options.responder.clone()
    }
}

#[derive(Default)]
pub struct RatePass {
    receipt: Receipt,
    charge_if: Option<Arc<ChargeIf>>,
}

impl Pass for RatePass {
    type Retained = ();

    #[inline]
    fn begin(&mut self) {
        self.receipt.keep();
    }

    #[inline(always)]
    fn end(&mut self, answer: &mut impl ResponseHead) {
        self.receipt.close(answer);
        if self
            .charge_if
            .as_ref()
            .is_some_and(|test| !test.0(answer.status()))
        {
            self.receipt.refund();
        }
    }
}

impl fmt::Debug for ChargeIf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ChargeIf")
    }
}

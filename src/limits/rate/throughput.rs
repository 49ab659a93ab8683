use std::sync::Arc;

use super::options::account;
use super::{Meter, Receipt, Terms, pace_body};
use crate::gate::body::RequestBody;
use crate::gate::body::{BodyRule, BodyRules};
use crate::gate::contract::{Decision, Gate, Pass, ResponseHead};
use crate::gate::limit::{Callback, Options, Per};
use crate::limiter::Quota;
use crate::rejection::{Responder, Unit};
use crate::request::RequestHead;

/// Limits the bytes of request bodies with a token bucket, for all or [per key](Self::per).
///
/// A declared length is charged up front, so the burst must hold the largest body that you accept.
/// A body of unknown length is slowed to the rate as it streams.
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
#[derive(Clone, Debug)]
pub struct ThroughputLayer(Arc<Config>);

#[derive(Clone, Debug)]
struct Config {
    options: Options,
    meter: Arc<Meter>,
    terms: Terms,
    per: Per,
    plans: Option<Callback<Option<Quota>>>,
}

impl ThroughputLayer {
    /// One bucket for all requests, in which a token is a byte.
    pub fn new(bytes: Quota) -> Self {
        let options = Options::new("throughput");
        Self(Arc::new(Config {
            meter: Meter::new(bytes, Unit::Bytes, options.ledger.clone()),
            options,
            terms: Terms::default(),
            per: Per::default(),
            plans: None,
        }))
    }
}

bucket_options!(ThroughputLayer);
common_options!(ThroughputLayer, "throughput");

impl Gate for ThroughputLayer {
    type Pass = ThroughputPass;
    type Body<B> = RequestBody<B>;

    fn decide(&self, head: &RequestHead<'_>) -> Decision<ThroughputPass> {
        let config = &*self.0;
        let terms = &config.terms;
        let account = match account(&config.options, &config.per, &config.plans, terms, head) {
            Ok(account) => account,
            Err(screened) => return Decision::refuse_or_default(screened),
        };
        let length = head.body_length();
        let rule = pace_body(&config.meter, &account, terms, length);
        let decision = config
            .meter
            .charge(&account, length.bytes().unwrap_or(0), terms);
        decision.counted_in(&config.options.ledger, move |receipt| ThroughputPass {
            receipt,
            rule,
        })
    }

    fn responder(&self) -> Responder {
        self.0.options.responder.clone()
    }
}

#[derive(Default)]
pub struct ThroughputPass {
    receipt: Receipt,
    rule: Option<Box<dyn BodyRule>>,
}

impl Pass for ThroughputPass {
    type Retained = ();

    fn begin(&mut self) {
        self.receipt.keep();
    }

    fn end(&mut self, answer: &mut impl ResponseHead) {
        self.receipt.close(answer);
    }

    fn has_body_rules(&self) -> bool {
        self.rule.is_some()
    }

    fn take_body_rules(&mut self) -> BodyRules {
        Vec::from_iter(self.rule.take())
    }
}

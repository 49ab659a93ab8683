use std::fmt;
use std::hash::Hash;
use std::sync::Arc;

use super::AnyWeir;
use crate::algorithm::{Flow, digest};
use crate::key::{KeyWriter, OwnedKey};
use crate::middleware::decision::Admission;
use crate::middleware::limit::{Call, CallLimit, Limit, apply};
use crate::rejection::Refused;
use crate::{ConcurrencyLimitLayer, RateLimitLayer};

type Reader<Req, T> = Option<Arc<dyn Fn(&Req) -> T + Send + Sync>>;

/// A rate or concurrency limit on requests of type `Req`. Clones share it.
pub struct AnyLayer<Req>(Arc<Config<Req>>);

struct Config<Req> {
    limit: Arc<dyn CallLimit>,
    per: Reader<Req, OwnedKey>,
    fair_by: Reader<Req, u64>,
    cost: Reader<Req, u64>,
    exempt: Reader<Req, bool>,
}

impl RateLimitLayer {
    /// The same limit, for [a service of any request type](crate::any). Call it last.
    #[must_use]
    pub fn for_any<Req>(self) -> AnyLayer<Req> {
        AnyLayer::new(self)
    }
}

impl ConcurrencyLimitLayer {
    /// The same limit, for [a service of any request type](crate::any). Call it last.
    #[must_use]
    pub fn for_any<Req>(self) -> AnyLayer<Req> {
        AnyLayer::new(self)
    }
}

impl<Req> AnyLayer<Req> {
    /// Gives each key its own allowance. Default: one for all.
    #[must_use]
    pub fn per<K: Hash>(self, key: impl Fn(&Req) -> K + Send + Sync + 'static) -> Self {
        let portable = self.0.limit.has_store();
        let read = move |request: &Req| {
            let mut writer = KeyWriter::new(portable);
            writer.push(&key(request));
            writer.into()
        };
        self.with(|config| config.per = Some(Arc::new(read)))
    }

    /// Sets the tokens or slots that a request takes. Default: 1.
    #[must_use]
    pub fn cost(self, cost: impl Fn(&Req) -> u64 + Send + Sync + 'static) -> Self {
        self.with(|config| config.cost = Some(Arc::new(cost)))
    }

    /// Shares the limit between the keys that wait in its queue. Default: in order of arrival.
    #[must_use]
    pub fn fair_by<K: Hash>(self, key: impl Fn(&Req) -> K + Send + Sync + 'static) -> Self {
        let read = move |request: &Req| digest(&key(request));
        self.with(|config| config.fair_by = Some(Arc::new(read)))
    }

    /// Lets requests for which `test` holds pass uncounted, even during a block.
    #[must_use]
    pub fn exempt_if(self, test: impl Fn(&Req) -> bool + Send + Sync + 'static) -> Self {
        self.with(|config| config.exempt = Some(Arc::new(test)))
    }

    pub(super) fn decide(&self, request: &Req, admission: &mut Admission) -> Result<(), Refused> {
        let config = &*self.0;
        if config.exempt.as_ref().is_some_and(|test| test(request)) {
            return Ok(());
        }
        let call = Call {
            key: config
                .per
                .as_ref()
                .map_or_else(OwnedKey::default, |key| key(request)),
            cost: config.cost.as_ref().map_or(1, |cost| cost(request)),
            flow: config
                .fair_by
                .as_ref()
                .map(|key| Flow::of_key(key(request))),
        };
        config.limit.decide_call(call, admission)
    }

    fn new(limit: impl CallLimit) -> Self {
        Self(Arc::new(Config {
            limit: Arc::new(limit),
            per: None,
            fair_by: None,
            cost: None,
            exempt: None,
        }))
    }

    fn with(self, change: impl FnOnce(&mut Config<Req>)) -> Self {
        let mut config = Config {
            limit: self.0.limit.clone(),
            per: self.0.per.clone(),
            fair_by: self.0.fair_by.clone(),
            cost: self.0.cost.clone(),
            exempt: self.0.exempt.clone(),
        };
        change(&mut config);
        Self(Arc::new(config))
    }
}

impl<S, Req> tower_layer::Layer<S> for AnyLayer<Req> {
    type Service = AnyWeir<S, Req>;

    fn layer(&self, inner: S) -> Self::Service {
        let (limit, counters) = (&self.0.limit, &self.0.limit.options().counters);
        apply([&**limit as &dyn Limit], self.0.per.is_some());
        if limit.reads_heads() {
            counters.warn_once("options that read an HTTP request do nothing before `for_any()`: set `per`, `cost`, `fair_by` and `exempt_if` after it, and drop the others");
        }
        if self.0.fair_by.is_some() && !limit.has_queue() {
            counters.warn_once("`fair_by` does nothing, since nothing waits: add a `queue`");
        }
        AnyWeir::new(inner, self.clone())
    }
}

impl<Req> Clone for AnyLayer<Req> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<Req> fmt::Debug for AnyLayer<Req> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.limit.options().counters.debug_as("AnyLayer", f)
    }
}

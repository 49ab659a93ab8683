use std::sync::Arc;
use std::time::Duration;

use super::SlotLimit;
use crate::gate::decision::{Admission, Stages};
use crate::gate::layer::{Handle, Single};
use crate::gate::limit::{Callback, Options, Per, Stats};
use crate::key::KeyExtractor;
use crate::limiter::{Adaptive, Capacity, SlotAsk, Whose};
use crate::rejection::Unit;
use crate::request::RequestHead;

/// Limits the requests in flight, for all or [per key](Self::per), with a bounded queue.
///
/// A request holds its slot until its response body ends, fails or is dropped. With no slot and no
/// room to wait it gets 429 `queue_full`; after waiting too long, 429 `queue_timeout`.
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_weir::ConcurrencyLimitLayer;
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let app = Router::new()
///     .route("/", get(|| async { "hits" }))
///     .route_layer(ConcurrencyLimitLayer::new(1));
/// let search = async || app.clone().oneshot(Request::new(Body::empty())).await.unwrap();
///
/// let unread = search().await;
/// assert_eq!(search().await.status(), 429);
/// drop(unread);
/// assert_eq!(search().await.status(), 200);
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct ConcurrencyLimitLayer(Arc<Config>);

#[derive(Clone, Debug)]
#[repr(align(64))]
struct Config {
    options: Options,
    slots: SlotLimit,
    per: Per,
    fair_by: Per,
    weights: Option<Callback<u32>>,
    cost: Option<Callback<u64>>,
}

impl ConcurrencyLimitLayer {
    /// At most `slots` requests at once.
    pub fn new(slots: usize) -> Self {
        Self::with_capacity(Capacity::Fixed(slots as u64))
    }

    /// Finds the number of slots from latency: enough to keep the inner service busy, and few
    /// enough that little queues inside it. Put it directly around the work.
    pub fn adaptive(bounds: Adaptive) -> Self {
        Self::with_capacity(Capacity::Adaptive(bounds))
    }

    /// Lets up to `len` requests wait for a slot, each for at most `max_wait`. Default: none.
    ///
    /// With [`per`](Self::per), each key has such a queue, and at most 100,000 wait in all. Keep
    /// `max_wait` below the time after which clients give up. A waiter takes about 1 KiB.
    #[must_use]
    pub fn queue(self, len: usize, max_wait: Duration) -> Self {
        let len = if max_wait.is_zero() { 0 } else { len };
        self.0.slots.lanes.set_queue_len(len);
        self.with(|config| config.slots.max_wait = max_wait)
    }

    /// Shares the [queue](Self::queue) between keys: free slots go round the keys that wait, and a
    /// full queue pushes out from the key with the most waiting. Default: first come, first served.
    #[must_use]
    pub fn fair_by(self, key: impl KeyExtractor) -> Self {
        self.with(|config| config.fair_by.set(key))
    }

    /// Sets the weight of a request's [`fair_by`](Self::fair_by) key: one of weight 3 gets three
    /// slots for each that one of weight 1 gets. Default: 1, which is also the least.
    #[must_use]
    pub fn weights(self, weight: impl Fn(&RequestHead<'_>) -> u32 + Send + Sync + 'static) -> Self {
        self.with(|config| config.weights = Callback::some(weight))
    }

    /// Sets the slots that a request takes. One above a fixed limit gets 413 `cost_exceeds_burst`.
    #[must_use]
    pub fn cost(self, cost: impl Fn(&RequestHead<'_>) -> u64 + Send + Sync + 'static) -> Self {
        self.with(|config| config.cost = Callback::some(cost))
    }

    /// Frees the slot at the head of the response, so that slow readers hold none. Default: false.
    #[must_use]
    pub fn release_at_head(self, at_head: bool) -> Self {
        self.with(|config| config.slots.release_at_head = at_head)
    }

    /// Caps the keys in flight that are told apart; further keys share one set of slots. Default:
    /// 1,000,000. A key takes about 300 bytes, while it has requests; an adaptive limit also
    /// remembers up to 1,024 idle keys.
    #[must_use]
    pub fn max_keys(self, max_keys: usize) -> Self {
        self.0.slots.lanes.set_max_keys(max_keys);
        self
    }

    fn with_capacity(capacity: Capacity) -> Self {
        let options = Options::new("concurrency");
        Self(Arc::new(Config {
            slots: SlotLimit::new(capacity, Unit::Requests, options.ledger.clone()),
            options,
            per: Per::default(),
            fair_by: Per::default(),
            weights: None,
            cost: None,
        }))
    }
}

key_options!(ConcurrencyLimitLayer);
common_options!(ConcurrencyLimitLayer, "concurrency", Admission<1, 1>, B);

impl Handle<ConcurrencyLimitLayer> {
    /// Changes to a fixed number of slots. Requests in flight and waiters keep their places.
    pub fn set_concurrency(&self, slots: usize) {
        self.0.0.slots.set_capacity(Capacity::Fixed(slots as u64));
    }

    /// Changes to an adaptive number of slots.
    pub fn set_adaptive(&self, bounds: Adaptive) {
        self.0.0.slots.set_capacity(Capacity::Adaptive(bounds));
    }
}

impl Single for ConcurrencyLimitLayer {
    fn options(&self) -> &Options {
        &self.0.options
    }

    fn add_gauges(&self, stats: &mut Stats) {
        self.0.slots.add_gauges(stats);
    }

    #[inline(always)]
    fn ask<'a>(&'a self, head: &RequestHead<'_>, stages: &mut Stages<'a, '_>) {
        let (config, ledger) = (&*self.0, &self.0.options.ledger);
        if !stages.screen(&config.options, head) {
            return;
        }
        let Some(key) = stages.key(&config.per, ledger, head, false) else {
            return;
        };
        let cost = config.cost.as_ref().map_or(1, |cost| cost.call(head));
        let turn = config.fair_by.key(head, false).and_then(|key| key.digest);
        let weight = config.weights.as_ref().map_or(1, |it| it.call(head));
        let ask = SlotAsk {
            whose: key.digest.map_or(Whose::All, Whose::Key),
            cost,
            whole: cost,
            turn: (turn.unwrap_or(0), weight),
        };
        stages.count_in(ledger);
        stages.want_slots(&config.slots, ask);
    }

    #[inline(always)]
    fn needs_length(&self) -> bool {
        self.0.cost.is_some() || self.0.weights.is_some() || self.0.options.exempt.is_some()
    }

    fn start(&self) {
        let config = &*self.0;
        let keys = (config.per.fingerprint(), config.fair_by.fingerprint());
        let settings = || (keys, config.cost.is_some(), config.weights.is_some());
        config
            .slots
            .fix_rank(config.options.exempt.is_none(), settings);
    }
}

use std::sync::Arc;
use std::time::Duration;

use crate::algorithm::{Adaptive, Capacity, Flow, Origin, SlotAsk, digest};
use crate::limits::concurrency::SlotLimit;
use crate::middleware::decision::Decision;
use crate::middleware::handle::Handle;
use crate::middleware::limit::{Call, CallLimit, Limit, Precedence, latest};
use crate::middleware::options::{Advice, Callback, Options, Per, Sharing, Stats, Stored};
use crate::middleware::stack::Limits;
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
#[derive(Clone)]
pub struct ConcurrencyLimitLayer(Arc<Config>);

#[derive(Clone)]
struct Config {
    options: Options,
    limit: Arc<SlotLimit>,
    per: Per,
    sharing: Sharing,
    cost: Option<Callback<u64>>,
    plans: Option<Callback<Option<usize>>>,
}

impl Config {
    fn limit_mut(&mut self) -> &mut SlotLimit {
        Arc::make_mut(&mut self.limit)
    }
}

impl ConcurrencyLimitLayer {
    /// At most `slots` requests at once.
    #[must_use]
    pub fn new(slots: usize) -> Self {
        Self::with_capacity(Capacity::Fixed(slots as u64))
    }

    /// Finds the number of slots from latency: enough to keep the inner service busy, and few
    /// enough that little queues inside it. Put it directly around the work.
    #[must_use]
    pub fn adaptive(bounds: Adaptive) -> Self {
        Self::with_capacity(Capacity::Adaptive(bounds))
    }

    /// Lets up to `len` requests wait for a slot, each for at most `max_wait`. Default: none.
    ///
    /// With [`per`](Self::per), each key has such a queue, and at most 100,000 wait in all. A waiter
    /// takes about 3 KiB. Without [`fair_by`](Self::fair_by) it is first come, first served, so keep
    /// `max_wait` below the time after which clients give up.
    #[must_use]
    pub fn queue(self, len: usize, max_wait: Duration) -> Self {
        self.with(|config| config.limit_mut().queue.set(len, max_wait))
    }

    /// Once the [queue](Self::queue) stays full, serves the newest waiters first, whose clients are the
    /// likeliest to be still there, and pushes out the oldest. Default: true with
    /// [`fair_by`](Self::fair_by), and otherwise false.
    #[must_use]
    pub fn newest_first(self, newest_first: bool) -> Self {
        self.with(|config| config.limit_mut().queue.newest_first = Some(newest_first))
    }

    /// Puts a [`Slot`](crate::Slot) in each request's extensions, for work that may outlast the
    /// request. In a [`Limits`], it keeps the slots of all limits. Default: false.
    #[must_use]
    pub fn give_slot(self, give: bool) -> Self {
        self.with(|config| config.options.gives_slot = give)
    }

    /// This limit alone, with [`Limits::reclaim_stalled`]. That has to wrap the request's body,
    /// which this layer does not, so the result is a `Limits`: call it last.
    #[must_use]
    pub fn reclaim_stalled(self, reclaim: bool) -> Limits {
        Limits::new().with(self).reclaim_stalled(reclaim)
    }

    /// Sets the slots that a request takes. One above a fixed limit gets 413 `cost_exceeds_burst`.
    #[must_use]
    pub fn cost(self, cost: impl Fn(&RequestHead<'_>) -> u64 + Send + Sync + 'static) -> Self {
        self.with(|config| config.cost = Callback::some(cost))
    }

    /// Chooses the number of slots for a request's key, as from its plan. `None` is the layer's own.
    ///
    /// A key whose number changes keeps its requests in flight. Under an adaptive limit, the number
    /// is a cap. With no [`per`](Self::per), the requests that get one number share those slots.
    #[must_use]
    pub fn slots_by(
        self,
        plan: impl Fn(&RequestHead<'_>) -> Option<usize> + Send + Sync + 'static,
    ) -> Self {
        self.with(|config| config.plans = Callback::some(plan))
    }

    /// Chooses what this limit does while its store is away. Default: the store's choice.
    #[cfg(feature = "redis")]
    #[must_use]
    pub fn on_failure(self, choice: crate::OnFailure) -> Self {
        self.with(|config| config.limit_mut().on_failure = Some(choice))
    }

    /// Frees the slot at the head of the response, so that slow readers hold none. Default: false.
    #[must_use]
    pub fn release_at_head(self, at_head: bool) -> Self {
        self.with(|config| config.limit_mut().release_at_head = at_head)
    }

    /// Caps the keys in flight that are told apart; further keys share one set of slots. Default:
    /// 1,000,000. A key takes about 300 bytes, while it has requests; an adaptive limit also
    /// remembers up to 1,024 idle keys.
    #[must_use]
    pub fn max_keys(self, max_keys: usize) -> Self {
        self.shared_state().limit.slots.set_max_keys(max_keys);
        self
    }

    #[cfg(feature = "redis")]
    pub(crate) fn with_store(self, store: Arc<dyn crate::limits::store::SharedStore>) -> Self {
        // For its warning, if this is a clone.
        self.shared_state();
        self.with(|config| {
            config.limit_mut().store = Some(store);
            config.limit.follow_store();
        })
    }

    /// For [`Limits::automatic`], whose clients need have neither an address nor a key.
    pub(crate) fn without_key_warnings(self) -> Self {
        self.0.sharing.fair_by.never_warn();
        self
    }

    fn with_capacity(capacity: Capacity) -> Self {
        let options = Options::new("concurrency");
        Self(Arc::new(Config {
            limit: Arc::new(SlotLimit::new(
                capacity,
                Unit::Requests,
                options.counters.clone(),
            )),
            options,
            per: Per::default(),
            sharing: Sharing::default(),
            cost: None,
            plans: None,
        }))
    }
}

key_options!(ConcurrencyLimitLayer);
sharing_options! {
    /// Shares the slots' time between the keys that wait in the [queue](Self::queue), whatever
    /// their requests cost. A full queue pushes out from the key with the most waiting, and a key
    /// whose requests take far longer than usual leaves some slots to the others. So does a request
    /// with a body above 64 KiB or a [`cost`](Self::cost) above 16. Default: first come, first served.
    ConcurrencyLimitLayer
}
common_options!(ConcurrencyLimitLayer, "concurrency", B);

impl Handle<ConcurrencyLimitLayer> {
    /// Changes to a fixed number of slots. Requests in flight and waiters keep their places.
    pub fn set_concurrency(&self, slots: usize) {
        latest(&self.0)
            .0
            .limit
            .set_capacity(Capacity::Fixed(slots as u64));
    }

    /// Changes to an adaptive number of slots.
    pub fn set_adaptive(&self, bounds: Adaptive) {
        latest(&self.0)
            .0
            .limit
            .set_capacity(Capacity::Adaptive(bounds));
    }
}

impl CallLimit for ConcurrencyLimitLayer {
    fn ask_call(&self, Call { key, cost, flow }: Call, decision: &mut Decision<'_>) {
        decision.accept(self.0.limit.ask(
            SlotAsk::new(key.digest, cost, flow.unwrap_or_default().of_size(0, cost)),
            &key.bytes,
        ));
    }

    fn has_queue(&self) -> bool {
        self.0.limit.queue.len > 0
    }

    #[inline]
    fn has_store(&self) -> bool {
        self.0.limit.store.is_some()
    }

    fn reads_heads(&self) -> bool {
        let Config {
            options,
            per,
            sharing,
            cost,
            plans,
            ..
        } = &*self.0;
        options.reads_heads()
            || per.is_set()
            || sharing.is_set()
            || cost.is_some()
            || plans.is_some()
    }
}

impl Limit for ConcurrencyLimitLayer {
    fn options(&self) -> &Options {
        &self.0.options
    }

    fn add_advice(&self, advice: &mut Advice) {
        self.0.limit.add_advice(advice);
    }

    fn restart_sample(&self) {
        self.0.limit.slots.forget_levels();
    }

    fn add_gauges(&self, stats: &mut Stats) {
        self.0.limit.add_gauges(stats);
    }

    #[inline]
    fn ask<'a>(&'a self, head: &RequestHead<'_>, decision: &mut Decision<'a>) {
        let (config, counters) = (&*self.0, &self.0.options.counters);
        if !decision.screen(&config.options, head) {
            return;
        }
        let mut key_bytes = Vec::new();
        let bytes = self.has_store().then_some(&mut key_bytes);
        let Some(mut key) = decision.key(&config.per, counters, head, bytes) else {
            return;
        };
        let cost = config.cost.as_ref().map_or(1, |cost| cost.call(head));
        let flow = decision.flow(&config.sharing, counters, head);
        let flow = flow.map_or_else(Flow::default, |it| it.of_size(head.expected_length(), cost));
        let plan = config.plans.as_ref().and_then(|plans| plans.call(head));
        let plan = plan.map(|slots| slots as u64);
        // With no key, each plan is one allowance.
        if let (Some(slots), None) = (plan, key.digest) {
            key.digest = Some(digest(&slots));
            if self.has_store() {
                key_bytes = slots.to_string().into_bytes();
            }
        }
        let ask = SlotAsk::new(key.digest, cost, flow).with_plan(plan);
        let ask = ask.with_address(|| {
            head.peer()
                .map_or_else(Origin::default, |peer| Origin::of(peer.ip()))
        });
        decision.count_in(counters);
        decision.note_caller(head);
        decision.accept(config.limit.ask(ask, &key_bytes));
    }

    fn precedence(&self) -> Precedence {
        Precedence::Slots
    }

    fn stored(&self) -> Option<Stored> {
        let listings = self.0.limit.store.as_ref()?.listings().clone();
        let Capacity::Fixed(slots) = self.0.limit.slots.capacity() else {
            return None;
        };
        Some(Stored {
            listings,
            measure: "slots",
            keys: digest(&self.0.per.likeness()),
            seniority: slots.into(),
            size: slots.to_string(),
        })
    }

    fn start(&self) {
        let config = &*self.0;
        config
            .sharing
            .warn_if_idle(&config.options.counters, config.limit.queue.len > 0);
        config.limit.warn_of_mistakes();
        if config.limit.on_failure.is_some() && config.limit.store.is_none() {
            let counters = &config.options.counters;
            counters.warn_once(super::options::NO_STORE_TO_FAIL);
        }
        let keys = (
            config.per.fingerprint(),
            config.sharing.fair_by.fingerprint(),
        );
        let settings = || {
            (
                keys,
                config.cost.is_some(),
                config.sharing.weights.is_some(),
                config.sharing.criticality.is_some(),
            )
        };
        config
            .limit
            .fix_rank(config.options.exempt.is_none(), settings);
    }
}

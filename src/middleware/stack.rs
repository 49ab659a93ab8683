//! Several layers as one.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use super::decision::{Admission, Decision, Gate};
use super::handle::Handle;
use super::limit::{Limit, LimitLayer, Precedence, apply};
use super::options::Callback;
use super::service::{RequestBody, Weir};
use crate::algorithm::Criticality;
use crate::rejection::{Mapper, QuotaHeaders, Refused, Responder, ResponseMapper};
use crate::request::RequestHead;

/// Any of this crate's limits as one layer, which makes one decision for each request.
///
/// The order in which they are given does not matter. A request passes only if all admit it, and
/// otherwise costs none of them anything. They are asked in these stages:
///
/// 1. Address lists, the emergency block, caps and local buckets. If several refuse, the answer is
///    the one with the longest wait. If none does, your own [checks](crate::CheckLayer).
/// 2. Buckets in a shared store, a key's own before a total; then checks that answer later.
/// 3. Waits for tokens and for the backlog, which overlap; then memory; then a small body.
/// 4. Slots, a key's own before a total. Waits for tokens, checks, the backlog and earlier slots
///    count against `max_wait`.
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_weir::{ConcurrencyLimitLayer, Limits, Quota, RateLimitLayer};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let daily = Some(RateLimitLayer::new(Quota::per_day(1)));
/// let limits = Limits::new()
///     .with(ConcurrencyLimitLayer::new(8))
///     .with(RateLimitLayer::new(Quota::per_second(1)))
///     .with(daily);
/// let app = Router::new().route("/", get(async || "hits")).route_layer(limits);
///
/// let search = async || app.clone().oneshot(Request::new(Body::empty())).await.unwrap();
/// assert_eq!(search().await.status(), 200);
/// assert_eq!(search().await.headers()["retry-after"], "86400");
/// # }
/// ```
///
/// Each layer keeps its own options, counters and handle, and may be in several `Limits`.
///
/// All requests take slots in one order, so they cannot deadlock: after a key's own, a limit on some requests comes
/// before one on all, and fewer slots before more. A limit keeps the place that its first settings gave it. Waits for
/// memory and for the body do not count against `max_wait`.
///
/// # Without it
///
/// Each layer also works alone. A stack refunds what an inner layer refuses, but it does not
/// reclaim slots from slow clients unless you ask. Each layer decides by
/// itself, so their order matters. From the outside in:
///
/// | Put | Before | Or else |
/// |---|---|---|
/// | `IpFilterLayer` | Everything | Its exempt addresses are limited by what comes first. |
/// | Local limits | Shared ones | A flood that a local limit refuses still reaches Redis. |
/// | A limit per key | A total | One key's flood borrows, or waits in, what all keys need. |
/// | A long window | A short one | `Retry-After` covers only the short one. |
/// | Rate, throughput, backlog and memory limits | Concurrency limits | A request holds a slot while it waits for something else. |
#[derive(Clone, Default)]
pub struct Limits(Arc<Config>);

#[derive(Clone, Default)]
struct Config {
    /// In the order in which they are asked, each with how it answers here.
    members: Vec<(Arc<dyn Limit>, Responder)>,
    /// What [`Limits::automatic`] keeps of the members that it has made, to change them later.
    preset: Option<Arc<dyn Any + Send + Sync>>,
    /// For the members that have none of their own.
    responder: Responder,
    criticality: Option<Callback<Criticality>>,
    keeps_stalled: bool,
    wants_slot: bool,
    // These follow from the rest.
    minds_clients: bool,
    gives_slot: bool,
    gives_allowance: bool,
    /// For a handler's own refusals.
    for_handlers: Responder,
}

/// What [`Limits::with`] takes: one of this crate's limit layers, or an `Option` of one.
pub trait IntoLimit: sealed::IntoLimit {}

mod sealed {
    pub trait IntoLimit {
        fn into_limit(self) -> Option<std::sync::Arc<dyn super::Limit>>;
    }
}

impl<T: sealed::IntoLimit> IntoLimit for T {}

impl<L: LimitLayer> sealed::IntoLimit for L {
    fn into_limit(self) -> Option<Arc<dyn Limit>> {
        Some(Arc::new(self))
    }
}

impl<L: LimitLayer> sealed::IntoLimit for Option<L> {
    fn into_limit(self) -> Option<Arc<dyn Limit>> {
        self?.into_limit()
    }
}

impl Limits {
    /// No limits yet, so it admits everything.
    #[must_use]
    pub fn new() -> Self {
        Self::default()
    }

    /// Puts a [`Slot`](crate::Slot) in each request's extensions, for work that may outlast the
    /// request. Default: only if one of the layers does.
    #[must_use]
    pub fn give_slot(self, give: bool) -> Self {
        self.change(|config| config.wants_slot = give)
    }

    /// A handle on the limits that it has by now.
    pub fn handle(&self) -> Handle<Self> {
        Handle(self.clone())
    }

    /// Adds a layer, or nothing for `None`. Set the layer's options and take its handle first.
    #[must_use]
    pub fn with(self, layer: impl IntoLimit) -> Self {
        let added = layer.into_limit().map(|it| (it, Responder::default()));
        self.change(|config| config.members.extend(added))
    }

    /// Sets how a refusal becomes a response, for the layers that have no mapper of their own.
    #[must_use]
    pub fn mapper(self, mapper: impl ResponseMapper) -> Self {
        self.change(|config| config.responder.mapper = Mapper::some(mapper))
    }

    /// As [`mapper`](Self::mapper), with any axum response. One with status 200 gets the refusal's.
    #[cfg(feature = "axum")]
    #[must_use]
    pub fn respond_with<R: axum::response::IntoResponse>(
        self,
        respond: impl Fn(&crate::rejection::Rejection) -> R + Send + Sync + 'static,
    ) -> Self {
        self.mapper(crate::rejection::axum_mapper(respond))
    }

    /// Says how much a request matters, for the layers that do not. Default: all are normal.
    #[must_use]
    pub fn criticality(
        self,
        criticality: impl Fn(&RequestHead<'_>) -> Criticality + Send + Sync + 'static,
    ) -> Self {
        self.change(|config| config.criticality = Callback::some(criticality))
    }

    /// Whether a slow client is kept from costing slots. Default: true.
    ///
    /// A body of up to 64 KiB then arrives before its request takes a slot. A request whose client
    /// stalls, drips or stops reading loses its slots when others need them, and waits for them
    /// again when the client goes on. Quiet gRPC streams, and responses that wait for the server,
    /// keep theirs.
    ///
    /// - A small body is awaited for 10 s. One of unknown length is awaited for 1 s or 64 KiB, since its client may be
    ///   waiting for the response, and not at all if it is paced or a gRPC stream. After that, or while the process holds
    ///   64 MiB of such bodies, the request goes on and its body streams.
    /// - A request loses its slots once it is 250 ms behind 1 MB a second, or as little as 10 ms when the queue is long or
    ///   someone has waited 250 ms. Waits for tokens or memory for its next chunk count too. An upload can be 250 ms ahead.
    /// - It gets them back ahead of its key's other waiters, with no `max_wait`, and its body is paused until then. A handler
    ///   that goes on without its body is counted again at once, beyond the limit if need be. A response of up to 64 KiB
    ///   that is ready and of known length is sent without waiting.
    /// - A gRPC stream loses them only if it leaves messages unread. An unread response keeps them while a job has the
    ///   request's [`Slot`](crate::Slot).
    #[must_use]
    pub fn reclaim_stalled(self, reclaim: bool) -> Self {
        self.change(|config| config.keeps_stalled = !reclaim)
    }

    /// The same limits, as a layer whose service takes and gives axum's own body.
    #[cfg(feature = "axum")]
    pub fn for_axum(self) -> super::service::ForAxum<Self> {
        super::service::ForAxum(self)
    }

    pub(crate) fn preset<T: Any>(&self) -> Option<&T> {
        self.0.preset.as_ref()?.downcast_ref()
    }

    /// Its `limits` replace any earlier versions of themselves.
    pub(crate) fn with_preset(
        self,
        preset: impl Any + Send + Sync,
        limits: [Arc<dyn Limit>; 2],
    ) -> Self {
        self.change(|config| {
            for limit in limits {
                let is_same = |it: &Arc<dyn Limit>| {
                    Arc::ptr_eq(&it.options().counters, &limit.options().counters)
                };
                config.members.retain(|(member, _)| !is_same(member));
                config.members.push((limit, Responder::default()));
            }
            config.preset = Some(Arc::new(preset));
        })
    }

    fn change(mut self, change: impl FnOnce(&mut Config)) -> Self {
        let config = Arc::make_mut(&mut self.0);
        change(config);
        config.members.sort_by_key(|(layer, _)| layer.precedence());
        let any = |test: fn(&dyn Limit) -> bool| config.members.iter().any(|it| test(&*it.0));
        config.minds_clients =
            !config.keeps_stalled && any(|it| it.precedence() == Precedence::Slots);
        config.gives_slot = config.wants_slot || any(|it| it.options().gives_slot);
        config.gives_allowance = any(|it| it.options().gives_allowance);
        // Where one limit has quota headers, they also describe the refusals of the others.
        let mut styles = config
            .members
            .iter()
            .map(|it| it.0.options().responder.headers);
        let style = styles.find(|style| *style != QuotaHeaders::None);
        for (layer, responder) in &mut config.members {
            let own = &layer.options().responder;
            responder.mapper = own.mapper.clone().or(config.responder.mapper.clone());
            responder.headers = match own.headers {
                QuotaHeaders::None => style.unwrap_or_default(),
                own => own,
            };
        }
        let mut mappers = config.members.iter().map(|(_, it)| it.mapper.clone());
        config.for_handlers.mapper = config
            .responder
            .mapper
            .clone()
            .or_else(|| mappers.find_map(|it| it));
        self
    }
}

impl Handle<Limits> {
    /// Whether the service is [overloaded](crate::Stats::overloaded) now, by any of the limits that enforce.
    ///
    /// All instances of a fleet tend to be so together, so do not let it take them all out of rotation.
    pub fn is_overloaded(&self) -> bool {
        let mut all = self.0.0.members.iter().map(|(limit, _)| limit.read_stats());
        all.any(|stats| stats.overloaded && !stats.watch)
    }
}

impl<S> tower_layer::Layer<S> for Limits {
    type Service = Weir<S, Self>;

    fn layer(&self, inner: S) -> Self::Service {
        Weir::new(inner, self.clone())
    }
}

impl Gate for Limits {
    type Body<B> = RequestBody<B>;

    fn decide(&self, head: &RequestHead<'_>, admission: &mut Admission) -> Result<(), Refused> {
        let config = &*self.0;
        let mut decision = Decision::new(admission, &config.for_handlers);
        decision.admission.gives_slot = config.gives_slot;
        decision.admission.gives_allowance = config.gives_allowance;
        if head.is_exempt() {
            return decision.finish();
        }
        decision.criticality = config.criticality.as_ref().map(|it| it.call(head));
        for (limit, responder) in &config.members {
            decision.responder = responder;
            limit.ask(head, &mut decision);
            if decision.admission.is_exempt {
                break;
            }
        }
        if config.minds_clients {
            decision.admission.mind_client(head, true);
        }
        decision.finish()
    }

    #[inline]
    fn awaits_bodies(&self) -> bool {
        self.0.minds_clients
    }

    fn prepare(&self) {
        apply(self.0.members.iter().map(|(layer, _)| &**layer), false);
    }
}

impl fmt::Debug for Limits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all_counters = self.0.members.iter().map(|it| &it.0.options().counters);
        f.write_str("Limits ")?;
        let names = all_counters.map(|counters| counters.label().name.clone());
        f.debug_list().entries(names).finish()
    }
}

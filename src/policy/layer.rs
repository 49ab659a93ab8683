use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::runtime::{self, Asked, Findings, Hooks};
use super::spec::Provided;
use super::{Policy, PolicyError, PolicyHandle, RequestInfo};
use crate::limits::rate::Threshold;
use crate::middleware::body::RequestBody;
use crate::middleware::decision::{Admission, Decision, Effort, Gate, Inspection, Inspector};
use crate::middleware::options::{Callback, EmergencyBlock, Refusal, UsageAlert};
use crate::middleware::service::Weir;
use crate::probe::MemoryProbe;
use crate::rejection::{Mapper, Refused, Responder, ResponseMapper};
use crate::request::RequestHead;
use crate::search::Count;

/// Applies a [`Policy`] to a service. Clones share its limits.
///
/// A request passes only if every limit that applies admits it, and is otherwise charged to none.
#[derive(Clone)]
pub struct PolicyLayer(Arc<Config>);

#[derive(Clone)]
struct Config {
    handle: PolicyHandle,
    hooks: Hooks,
    mapper: Option<Mapper>,
    gives_slot: bool,
}

impl PolicyLayer {
    /// Applies `policy`. It fails only if the policy's `[store]` or `[clients.jwt]` cannot be used.
    ///
    /// With `fleet = true` it waits up to a second for the fleet's policy, which replaces this one.
    pub fn new(policy: Policy) -> Result<Self, PolicyError> {
        PolicyHandle::new(policy, None).map(Self::with_handle)
    }

    /// Applies the policy in a file. Changes through the [handle](Self::handle) are written back.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, PolicyError> {
        let path = path.as_ref();
        let policy = load(path)?;
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        PolicyHandle::new(policy, Some(path)).map(Self::with_handle)
    }

    /// Applies the policy in a file, but joins no fleet and never writes to the file. Its limits
    /// refuse as usual, and its shared ones count in the store.
    pub fn from_file_detached(path: impl AsRef<Path>) -> Result<Self, PolicyError> {
        let mut policy = load(path.as_ref())?;
        policy
            .store
            .iter_mut()
            .for_each(|store| store.fleet = false);
        Self::new(policy)
    }

    /// Reloads the [file](Self::from_file) within a second of each change, for as long as the
    /// layer or a handle lives. A change that removes a limit takes two, since it may be half a save.
    ///
    /// A file that has a mistake, cannot be read or is empty is logged, and the running policy stays
    /// until it loads.
    #[must_use]
    pub fn reload_on_change(self) -> Self {
        self.0.handle.start_reloading();
        self
    }

    /// Sets a tag for every request, such as this process's node or role.
    #[must_use]
    pub fn tag(self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.with(|config| drop(config.hooks.tags.insert(name.into(), value.into())))
    }

    /// Lets the application say what a request does, and tag it. `describe` must not use the handle.
    #[must_use]
    pub fn describe(
        self,
        describe: impl Fn(&RequestHead<'_>) -> RequestInfo + Send + Sync + 'static,
    ) -> Self {
        self.with(|config| config.hooks.describe = Callback::some(describe))
    }

    /// Resolves aliases: `resolve` gives the indexes behind a name, or none if it is no alias.
    ///
    /// A limit then matches the alias or the index, and `per = "index"` counts the index. `resolve`
    /// runs for each request, and must not use the handle.
    #[must_use]
    pub fn aliases(self, resolve: impl Fn(&str) -> Vec<String> + Send + Sync + 'static) -> Self {
        self.with(|config| config.hooks.aliases = Some(Arc::new(resolve)))
    }

    /// As [`RateLimitLayer::on_usage`](crate::RateLimitLayer::on_usage), for each calendar quota of
    /// the limit of this name.
    #[must_use]
    pub fn on_usage(
        self,
        limit: impl Into<String>,
        percent: u8,
        alert: impl Fn(UsageAlert) + Send + Sync + 'static,
    ) -> Self {
        self.with(|config| {
            let thresholds = config.hooks.thresholds.entry(limit.into()).or_default();
            thresholds.push(Threshold::new(percent, alert));
        })
    }

    /// Puts a [`Slot`](crate::Slot) in each request's extensions, which keeps its slots of every
    /// limit for work that may outlast the request. Default: false.
    #[must_use]
    pub fn give_slot(self, give: bool) -> Self {
        self.with(|config| config.gives_slot = give)
    }

    /// As [`Limits::reclaim_stalled`](crate::Limits::reclaim_stalled). Default: false. A small body
    /// of declared length arrives before its request takes slots either way.
    #[must_use]
    pub fn reclaim_stalled(self, reclaim: bool) -> Self {
        self.with(|config| config.hooks.reclaims_stalled = reclaim)
    }

    /// Replaces the policy's `response.format`.
    #[must_use]
    pub fn mapper(self, mapper: impl ResponseMapper) -> Self {
        self.with(|config| config.mapper = Mapper::some(mapper))
    }

    /// As [`mapper`](Self::mapper), with any axum response. One with status 200 gets the refusal's.
    #[cfg(feature = "axum")]
    #[must_use]
    pub fn respond_with<R: axum::response::IntoResponse>(
        self,
        respond: impl Fn(&crate::Rejection) -> R + Send + Sync + 'static,
    ) -> Self {
        self.mapper(crate::rejection::axum_mapper(respond))
    }

    /// Supplies the figure for `[backlog.signals.NAME]`. `read` is called for each write, so it
    /// should only load a figure that is kept up to date elsewhere.
    #[must_use]
    pub fn supply_signal(
        self,
        name: impl Into<String>,
        read: impl Fn() -> u64 + Send + Sync + 'static,
    ) -> Self {
        let backlog = self.0.handle.active().backlog.clone();
        backlog.supply(crate::Signal::new(name, read));
        self
    }

    /// As [`MemoryLayer::probe`](crate::MemoryLayer::probe), for the `[memory]` section.
    #[must_use]
    pub fn probe(self, probe: impl MemoryProbe) -> Self {
        let memory = self.0.handle.active().memory.clone();
        memory.change(|setup| setup.probe = Some(Arc::new(probe)));
        self
    }

    /// As [`MemoryLayer::on_pressure`](crate::MemoryLayer::on_pressure), for the `[memory]` section.
    #[must_use]
    pub fn on_pressure(self, hook: impl Fn() + Send + Sync + 'static) -> Self {
        let memory = self.0.handle.active().memory.clone();
        memory.change(|setup| setup.hook = Some(Arc::new(hook)));
        self
    }

    /// Makes the policy follow another emergency block, beside [its own](PolicyHandle::block).
    #[must_use]
    pub fn blocked_by(self, block: &EmergencyBlock) -> Self {
        block.add_follower(&self.0.handle.active().counters.switch);
        self
    }

    /// A handle that reads and changes the policy while it runs.
    pub fn handle(&self) -> PolicyHandle {
        self.0.handle.clone()
    }

    /// The same policy, as a layer whose service takes and gives axum's own body.
    #[cfg(feature = "axum")]
    pub fn for_axum(self) -> crate::service::ForAxum<Self> {
        crate::service::ForAxum(self)
    }

    /// `None` if it takes more effort, unless `may_defer`.
    #[inline]
    fn decide_with(
        &self,
        head: &RequestHead<'_>,
        admission: &mut Admission,
        (findings, effort): (&mut Findings, &Effort),
        may_defer: bool,
    ) -> Option<Result<(), Refused>> {
        let (config, active) = (&*self.0, self.0.handle.active());
        let own = config.mapper.clone().map(|mapper| Responder {
            mapper: Some(mapper),
            headers: active.responder.headers,
        });
        let mut decision = Decision::new(admission, own.as_ref().unwrap_or(&active.responder));
        decision.admission.gives_slot = config.gives_slot;
        let asked = match head.is_exempt() {
            true => Asked::Done,
            false => runtime::ask(
                &active,
                &config.hooks,
                head,
                (findings, effort),
                &mut decision,
            ),
        };
        match asked {
            Asked::Done => return Some(decision.finish()),
            Asked::TooMuch if !may_defer => return None,
            Asked::TooMuch => {}
            Asked::ForBody(counting) => findings.counting = Some(counting),
        }
        let inspection = Inspection {
            inspector: Box::new((self.clone(), std::mem::take(findings))),
            turns: runtime::turns(&active, head),
            responder: decision.responder.clone(),
        };
        let needs = decision.admission.needs();
        (needs.only_looks, needs.inspection) = (true, Some(Box::new(inspection)));
        Some(decision.finish())
    }

    fn with_handle(handle: PolicyHandle) -> Self {
        Self(Arc::new(Config {
            handle,
            hooks: Hooks::default(),
            mapper: None,
            gives_slot: false,
        }))
    }

    fn with(mut self, change: impl FnOnce(&mut Config)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }
}

fn load(path: &Path) -> Result<Policy, PolicyError> {
    let policy = Policy::from_file(path)?;
    // An instance may come to its fleet with nothing but a `[store]`.
    if policy.enabled && policy.limits_nothing() && !policy.is_of_fleet() {
        let file = path.display();
        tracing::warn!(%file, "the policy limits nothing: add a `[limits.NAME]` table, or write `enabled = false` if that is meant");
    }
    Ok(policy)
}

impl<S> tower_layer::Layer<S> for PolicyLayer {
    type Service = Weir<S, Self>;

    fn layer(&self, inner: S) -> Self::Service {
        Weir::new(inner, self.clone())
    }
}

impl Gate for PolicyLayer {
    type Body<B> = RequestBody<B>;

    fn decide(&self, head: &RequestHead<'_>, admission: &mut Admission) -> Result<(), Refused> {
        let first_try = (&mut Findings::default(), &Effort::in_place());
        self.decide_with(head, admission, first_try, true)
            .expect("it may defer")
    }

    fn awaits_bodies(&self) -> bool {
        self.0.handle.0.has_slots.load(Relaxed)
    }

    fn prepare(&self) {
        let (hooks, active) = (&self.0.hooks, self.0.handle.active().clone());
        self.0.handle.note_provided(|| Provided {
            describes: hooks.describe.is_some(),
            tags: hooks.tags.keys().cloned().collect(),
            signals: active.backlog.supplied(),
            alerted: hooks.thresholds.keys().cloned().collect(),
            follows: active.following.has_sources(),
        });
        if active.policy.memory.is_some() {
            active.memory.start();
        }
    }
}

impl Inspector for (PolicyLayer, Findings) {
    fn wants_body(&self) -> bool {
        self.1
            .counting
            .as_ref()
            .is_some_and(|it| it.count().is_none())
    }

    fn inspect(&mut self, head: &RequestHead<'_>, bytes: &[u8]) {
        let (PolicyLayer(config), Findings { info, counting }) = self;
        let mut judge = |part: &_| config.judge(head, info.as_ref(), part, Effort::in_place());
        counting
            .iter_mut()
            .for_each(|it| it.push(bytes, &mut judge));
    }

    fn decide(
        &mut self,
        head: &RequestHead<'_>,
        body: &[Bytes],
        effort: &Effort,
        admission: &mut Admission,
    ) -> Option<Result<(), Refused>> {
        let (layer, findings) = self;
        // Outside the policy's lock, since it can be slow.
        if let Findings {
            info,
            counting: Some(counting),
        } = findings
        {
            let mut judge = |part: &_| layer.0.judge(head, info.as_ref(), part, effort.anew());
            counting.finish(body, effort, &mut judge).then_some(())?;
        }
        layer.decide_with(head, admission, (findings, effort), false)
    }
}

impl Config {
    fn judge(
        &self,
        head: &RequestHead<'_>,
        info: Option<&RequestInfo>,
        part: &Count,
        effort: Effort,
    ) -> Option<Refusal> {
        runtime::judge(
            &self.handle.active(),
            &self.hooks,
            head,
            info,
            part,
            &effort,
        )
    }
}

impl std::fmt::Debug for PolicyLayer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("PolicyLayer").field(&self.0.handle).finish()
    }
}

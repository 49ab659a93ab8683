use std::sync::Arc;
use std::time::Duration;

use crate::algorithm::digest;
use crate::limits::memory::{Amount, MemoryLimit, MemorySettings, OnTimeout};
use crate::middleware::body::RequestBody;
use crate::middleware::decision::Decision;
use crate::middleware::handle::Handle;
use crate::middleware::limit::{Limit, Precedence};
use crate::middleware::options::{Options, Sharing, Stats};
use crate::probe::MemoryProbe;
use crate::request::RequestHead;

/// What `Limits::automatic` reserves for one body at most. The readings show the rest.
const MOST_PER_REQUEST: u64 = 64 << 20;

/// Holds large requests, unread, while memory is short, so that TCP slows their senders.
///
/// Small requests always pass. An admitted large one reserves [`factor`](Self::factor) times its
/// size until its response ends, so a burst between two readings cannot overshoot. As memory
/// falls, held requests go in order. A background thread takes a reading every 50 ms.
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::post};
/// use tower::ServiceExt;
/// use tower_weir::{MemoryLayer, MemoryReading};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let full = MemoryLayer::new()
///     .probe(|| Ok(MemoryReading::new(95, 100)))
///     .admit_when_idle(false);
/// let app = Router::new().route("/", post(|| async { "stored" })).route_layer(full);
///
/// let upload = async |bytes| {
///     let request = Request::post("/").body(Body::from(vec![0; bytes]));
///     app.clone().oneshot(request.unwrap()).await.unwrap().status()
/// };
/// assert_eq!(upload(100).await, 200);
/// assert_eq!(upload(1 << 20).await, 429); // after 60 s on the test's clock
/// # }
/// ```
///
/// # What is measured
///
/// | Limit | Use | Of |
/// |---|---|---|
/// | `limit_percent`, cgroup v2 | `memory.current` less page cache and `slab_reclaimable` | The lowest `memory.max` or `memory.high` among the group and its ancestors, with that group's use |
/// | `limit_percent`, cgroup v1 | `memory.usage_in_bytes` less page cache | `hierarchical_memory_limit` |
/// | `limit_percent`, no tighter cgroup | `MemTotal` less `MemAvailable` | `MemTotal` |
/// | `limit_bytes` | The process's resident memory, less mapped files | |
/// | `probe` | What your function returns | |
///
/// If a reading fails, the last one stands and one warning is logged. A cgroup file that becomes unreadable is such a
/// failure, not a lifted limit. Until the first good reading, use counts as zero. On other systems than Linux the
/// figures come from the `sysinfo` crate and include mapped files; that has not been tested.
///
/// # Who goes next
///
/// A large request goes if the last reading, the reservations and its own stay within the limit, and none is held ahead
/// of it. Turns go by criticality, then by [`fair_by`](Self::fair_by), then by arrival. They stop at the first request
/// that must wait for others to end, so small uploads cannot starve it.
///
/// A declared length is only the client's claim. An upload is *slow* once it is 500 ms behind the pace
/// that would end it in five minutes, or behind 1 MB a second if that is less. Being ahead counts for up
/// to 10 s. It stays slow until its body ends.
///
/// | A request that | Then |
/// |---|---|
/// | Is slow | Gives up the reservation that it has not filled when others need it. It then grows as a body of unknown length does, so it can pause and time out halfway. |
/// | Is held, and would not fit even if all but the slow uploads ended | Waits aside and holds up no one. Those aside go smallest first when they fit, whatever their key or criticality. Under steady traffic one may reach `max_hold`. |
/// | Needs more than the whole limit | Waits aside until `admit_when_idle` or `on_timeout` lets it go, and is slow from the start. |
///
/// While the reading leaves no room at all, only the last kind waits aside.
///
/// A body of unknown length reserves as it streams. While memory is full, one such body grows on and the others pause,
/// as in a hold. So a slow client can then stop other large uploads. Bodies that a policy counts have one more that grows.
#[derive(Clone)]
pub struct MemoryLayer(Arc<Config>);

#[derive(Clone)]
struct Config {
    options: Options,
    limit: Arc<MemoryLimit>,
    sharing: Sharing,
}

impl MemoryLayer {
    /// Holds large requests above 80% of the cgroup's limit, or else of the machine.
    #[must_use]
    pub fn new() -> Self {
        let options = Options::new("memory");
        let limit = MemoryLimit::new(options.counters.clone());
        Self(Arc::new(Config {
            options,
            limit,
            sharing: Sharing::default(),
        }))
    }

    /// Holds above this percentage of the cgroup's limit, or else of the machine. Default: 80.
    ///
    /// # Panics
    ///
    /// If `percent` is not from 0 to 100.
    #[must_use]
    pub fn limit_percent(self, percent: f64) -> Self {
        let limit = percentage("limit_percent", percent);
        self.set(|settings| settings.limit = limit)
    }

    /// Holds above this many bytes of the process's own resident memory, mapped files aside.
    #[must_use]
    pub fn limit_bytes(self, bytes: u64) -> Self {
        self.set(|settings| settings.limit = Amount::Bytes(bytes))
    }

    /// The memory that your handler needs for each byte of a body. Default: 1.
    ///
    /// # Panics
    ///
    /// If `factor` is negative or not finite.
    #[must_use]
    pub fn factor(self, factor: f64) -> Self {
        let valid = factor.is_finite() && factor >= 0.0;
        assert!(valid, "factor must be 0 or more, not {factor}");
        self.set(|settings| settings.factor = factor)
    }

    /// A body above this size, or of unknown length, is large. Default: 64 KiB.
    #[must_use]
    pub fn large_request(self, bytes: u64) -> Self {
        self.set(|settings| settings.large_request = bytes)
    }

    /// After each reading, held requests go up to this percentage of the limit, and at least one
    /// if it fits. Default: 5.
    ///
    /// # Panics
    ///
    /// If `percent` is not from 0 to 100.
    #[must_use]
    pub fn release_percent(self, percent: f64) -> Self {
        let release = percentage("release_percent", percent);
        self.set(|settings| settings.release = release)
    }

    /// How long a request is held before [`on_timeout`](Self::on_timeout) applies. Default: 60 s.
    #[must_use]
    pub fn max_hold(self, max_hold: Duration) -> Self {
        self.set(|settings| settings.max_hold = max_hold)
    }

    /// What happens after [`max_hold`](Self::max_hold). Default: 429 `memory_pressure`.
    #[must_use]
    pub fn on_timeout(self, choice: OnTimeout) -> Self {
        self.set(|settings| settings.on_timeout = choice)
    }

    /// How many requests may be held; more are refused at once. Default: 1,000. Each keeps its
    /// connection and the server's read buffer.
    ///
    /// One more can push out a larger request that cannot fit, a less critical one, or one of the key with the most held.
    #[must_use]
    pub fn max_held(self, max_held: usize) -> Self {
        self.set(|settings| settings.max_held = max_held)
    }

    /// An admitted upload must send 16 KiB within this time, again and again, or it gets 408
    /// `body_timeout`. Only time spent waiting for the client counts. Default: 10 s.
    #[must_use]
    pub fn body_timeout(self, timeout: Duration) -> Self {
        self.set(|settings| settings.body_timeout = timeout)
    }

    /// Whether requests that have been held for a second go one at a time while no large request
    /// is in flight. Allocators keep freed pages, so a reading may never fall. Default: true.
    #[must_use]
    pub fn admit_when_idle(self, admit: bool) -> Self {
        self.set(|settings| settings.admit_when_idle = admit)
    }

    /// Takes readings from `probe`, such as your allocator's own figures.
    #[must_use]
    pub fn probe(self, probe: impl MemoryProbe) -> Self {
        let limit = &self.shared_state().limit;
        limit.change(|setup| setup.probe = Some(Arc::new(probe)));
        self
    }

    /// Calls `hook` once a second while requests are held, to free memory. It runs on the thread
    /// that takes the readings, which wait for it.
    #[must_use]
    pub fn on_pressure(self, hook: impl Fn() + Send + Sync + 'static) -> Self {
        let limit = &self.shared_state().limit;
        limit.change(|setup| setup.hook = Some(Arc::new(hook)));
        self
    }

    /// For [`Limits::automatic`](crate::Limits::automatic), which must refuse nothing while memory is
    /// plentiful: a quiet body may be a gRPC stream, and a huge one is hardly held whole.
    pub(crate) fn for_any_service(self) -> Self {
        self.0.sharing.fair_by.never_warn();
        self.set(|settings| {
            settings.body_timeout = Duration::MAX;
            settings.most_per_request = MOST_PER_REQUEST;
        })
    }

    fn set(self, change: impl FnOnce(&mut MemorySettings)) -> Self {
        self.shared_state()
            .limit
            .change(|setup| change(&mut setup.settings));
        self
    }
}

fn percentage(option: &str, percent: f64) -> Amount {
    let valid = (0.0..=100.0).contains(&percent);
    assert!(valid, "{option} must be from 0 to 100, not {percent}");
    Amount::Percent(percent)
}

impl Default for MemoryLayer {
    fn default() -> Self {
        Self::new()
    }
}

sharing_options! {
    /// Shares the memory that comes free between the keys that are held, by bytes. When too many
    /// are held, the key with the most makes room. Default: in order of arrival.
    MemoryLayer
}
common_options!(MemoryLayer, "memory", RequestBody<B>);

impl Handle<MemoryLayer> {
    /// As [`MemoryLayer::limit_percent`], from the next reading on.
    pub fn set_limit_percent(&self, percent: f64) {
        self.set_limit(percentage("limit_percent", percent));
    }

    /// As [`MemoryLayer::limit_bytes`], from the next reading on.
    pub fn set_limit_bytes(&self, bytes: u64) {
        self.set_limit(Amount::Bytes(bytes));
    }

    pub(crate) fn set_max_hold(&self, max_hold: Duration) {
        self.0
            .0
            .limit
            .change(|setup| setup.settings.max_hold = max_hold);
    }

    fn set_limit(&self, limit: Amount) {
        self.0.0.limit.change(|setup| setup.settings.limit = limit);
    }
}

impl Limit for MemoryLayer {
    fn options(&self) -> &Options {
        &self.0.options
    }

    fn add_gauges(&self, stats: &mut Stats) {
        self.0.limit.add_gauges(stats);
    }

    fn ask<'a>(&'a self, head: &RequestHead<'_>, decision: &mut Decision<'a>) {
        let Config {
            options,
            limit,
            sharing,
        } = &*self.0;
        if decision.screen(options, head) {
            decision.count_in(&options.counters);
            let flow = || {
                decision
                    .flow(sharing, &options.counters, head)
                    .unwrap_or_default()
            };
            decision.accept(limit.ask(head.body_length(), flow));
        }
    }

    fn precedence(&self) -> Precedence {
        Precedence::Memory(digest(&format!("{:?}", self.0.limit)))
    }

    fn start(&self) {
        self.0.sharing.warn_if_idle(&self.0.options.counters, true);
        self.0.limit.start();
    }
}

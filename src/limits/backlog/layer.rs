use std::sync::{Arc, PoisonError, RwLock};
use std::time::Duration;

use super::signal::{Pressure, Signal};
use crate::gate::decision::{Admission, Stage, Stages, Step};
use crate::gate::layer::{Handle, Single};
use crate::gate::limit::{Callback, Options, Refusal};
use crate::limiter::deadline_after;
use crate::rejection::Reason;
use crate::request::RequestHead;

/// The last path segments by which search engines take a read as a POST.
const READS_BY_POST: [&str; 17] = [
    "_count",
    "_mget",
    "_msearch",
    "_search",
    "browse",
    "count",
    "discover",
    "facet",
    "facet-search",
    "fetch",
    "multi-search",
    "queries",
    "query",
    "recommend",
    "scroll",
    "search",
    "similar",
];

/// Slows writers down when the job queue behind them falls behind, and refuses them if that fails.
///
/// Past a [`Signal`]'s first threshold a write is delayed, more as the signal rises. Past its
/// second it gets 429 `backlog`, with a message that names the signal. Searches are not touched.
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::any};
/// use tower::ServiceExt;
/// use tower_weir::{BacklogLayer, JobTracker};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let jobs = JobTracker::new();
/// let backlog = BacklogLayer::new().signal(jobs.pending().delay_above(1).refuse_above(2));
/// let app = Router::new().route("/{*path}", any(|| async { "done" })).route_layer(backlog);
/// let post = async |path| {
///     let request = Request::post(path).body(Body::empty());
///     app.clone().oneshot(request.unwrap()).await.unwrap().status()
/// };
///
/// let tickets = [jobs.enqueue(100), jobs.enqueue(100), jobs.enqueue(100)];
/// assert_eq!(post("/books/documents").await, 429);
/// assert_eq!(post("/books/search").await, 200);
/// drop(tickets);
/// assert_eq!(post("/books/documents").await, 200);
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct BacklogLayer(Arc<Config>);

#[derive(Clone, Debug)]
struct Config {
    options: Options,
    signals: Arc<RwLock<Vec<Signal>>>,
    classify: Option<Callback<Option<&'static str>>>,
    queue: usize,
    max_wait: Duration,
}

impl BacklogLayer {
    /// A layer with no signals yet.
    pub fn new() -> Self {
        Self(Arc::new(Config {
            options: Options::new("backlog"),
            signals: Arc::default(),
            classify: None,
            queue: 10_000,
            max_wait: Duration::from_secs(5),
        }))
    }

    /// Adds a signal, or replaces the one of the same name. The worst signal decides.
    #[must_use]
    pub fn signal(self, signal: Signal) -> Self {
        self.handle().set_signal(signal);
        self
    }

    /// Names the class of a request, for [`Signal::class`] and [`Signal::spare`]. `None` is a
    /// read, which is never touched. Default: [`default_class`](Self::default_class).
    #[must_use]
    pub fn classify(
        self,
        class: impl Fn(&RequestHead<'_>) -> Option<&'static str> + Send + Sync + 'static,
    ) -> Self {
        self.with(|config| config.classify = Callback::some(class))
    }

    /// Delays up to `len` writes at once; the delay reaches `max_wait` at a signal's second
    /// threshold. Default: 10,000 and 5 s.
    ///
    /// Writers that wait for their answers are never refused while `max_wait` is above their
    /// number divided by the jobs done per second.
    #[must_use]
    pub fn queue(self, len: usize, max_wait: Duration) -> Self {
        self.with(|config| (config.queue, config.max_wait) = (len, max_wait))
    }

    /// `"delete"` for DELETE, and `"write"` for PUT, PATCH and POST.
    ///
    /// `None` for other methods, and for a POST whose last path segment is one that search
    /// engines read by, such as `search`, `_search`, `_msearch`, `multi-search` or `query`, also
    /// before `batch`, `groups` or `template`.
    pub fn default_class(head: &RequestHead<'_>) -> Option<&'static str> {
        let mut segments = head.path().rsplit('/');
        let verb = segments.find(|text| !matches!(*text, "" | "batch" | "groups" | "template"));
        // After one of these comes a name that the client chose.
        let named = matches!(
            segments.next(),
            Some("_create" | "_doc" | "_update" | "indexes")
        );
        match head.method() {
            "POST" if !named && verb.is_some_and(|verb| READS_BY_POST.contains(&verb)) => None,
            "POST" | "PUT" | "PATCH" => Some("write"),
            "DELETE" => Some("delete"),
            _ => None,
        }
    }
}

impl Default for BacklogLayer {
    fn default() -> Self {
        Self::new()
    }
}

common_options!(BacklogLayer, "backlog", Admission<0, 0>, B);

impl Handle<BacklogLayer> {
    /// Adds a signal, or replaces the one of the same name.
    pub fn set_signal(&self, signal: Signal) {
        let signals = self.0.0.signals.write();
        let mut signals = signals.unwrap_or_else(PoisonError::into_inner);
        signals.retain(|known| known.name() != signal.name());
        signals.push(signal);
    }
}

impl Single for BacklogLayer {
    fn options(&self) -> &Options {
        &self.0.options
    }

    fn ask<'a>(&'a self, head: &RequestHead<'_>, stages: &mut Stages<'a, '_>) {
        let config = &*self.0;
        if !stages.screen(&config.options, head) {
            return;
        }
        let class = match &config.classify {
            Some(classify) => classify.call(head),
            None => Self::default_class(head),
        };
        if let Some(class) = class {
            stages.count_in(&config.options.ledger);
            config.slow_down(stages, class);
        }
    }
}

impl Config {
    fn slow_down(&self, stages: &mut Stages<'_, '_>, class: &str) {
        let ledger = &self.options.ledger;
        let mut refuse = |detail: &dyn std::fmt::Display| {
            let refusal = Refusal::new(Reason::Backlog, detail).retry_after(self.max_wait);
            stages.refuse(ledger, refusal);
        };
        let signals = self.signals.read().unwrap_or_else(PoisonError::into_inner);
        let mut worst = (0.0, "");
        for signal in signals.iter() {
            let name = signal.name();
            match signal.pressure(class) {
                Pressure::Over { value, threshold } => {
                    return refuse(&format_args!(
                        "refuses writes for now: {name} is {value}, above {threshold}"
                    ));
                }
                Pressure::Share(share) if share > worst.0 => worst = (share, name),
                Pressure::Share(_) => {}
            }
        }
        let (share, name) = worst;
        if share == 0.0 || ledger.watches() {
            return;
        }
        if ledger.queued() >= self.queue {
            return refuse(&format_args!("has no room to delay more writes for {name}"));
        }
        let delay = Duration::try_from_secs_f64(self.max_wait.as_secs_f64() * share);
        let (ledger, due) = (
            ledger.clone(),
            deadline_after(delay.unwrap_or(self.max_wait)),
        );
        stages.defer(Stage::Booking, move |stages| {
            if !stages.only_looks() {
                let queued = ledger.queue();
                stages.wait(async move {
                    queued.until(tokio::time::sleep_until(due)).await?;
                    Ok(Step::new(|_| {}))
                });
            }
        });
    }
}

use std::sync::Arc;
use std::time::Duration;

use crate::algorithm::{Queue, nanos};
use crate::limits::backlog::{Backlog, DEFAULT_MAX_WAIT, DEFAULT_QUEUE, Signal};
use crate::middleware::decision::Decision;
use crate::middleware::handle::Handle;
use crate::middleware::limit::Limit;
use crate::middleware::options::{Callback, Options, Sharing};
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
///
/// # Who is slowed
///
/// With [`fair_by`](Self::fair_by), a key is *light* if it writes less than half as much, for its weight, as the key of
/// an average write, over the last 512 writes.
///
/// | A write that is | Is delayed | Is refused above |
/// |---|---|---|
/// | Critical, or normal and from a light key | Never | The second threshold, plus the distance between the two |
/// | Normal | From the first threshold | The second threshold |
/// | Sheddable | From the first threshold, twice as steeply | Halfway between the two |
///
/// A signal with only `refuse_above` holds for all alike. One with only `delay_above` never touches a
/// critical or light write.
#[derive(Clone)]
pub struct BacklogLayer(Arc<Config>);

#[derive(Clone)]
struct Config {
    options: Options,
    backlog: Arc<Backlog>,
    sharing: Sharing,
    classify: Option<Callback<Option<&'static str>>>,
    queue: Queue,
}

impl BacklogLayer {
    /// A layer with no signals yet.
    #[must_use]
    pub fn new() -> Self {
        let options = Options::new("backlog");
        let config = Config {
            backlog: Backlog::new(options.counters.clone()),
            options,
            sharing: Sharing::default(),
            classify: None,
            queue: Queue::default(),
        };
        Self(Arc::new(config)).queue(DEFAULT_QUEUE, DEFAULT_MAX_WAIT)
    }

    /// Adds a signal, or replaces the one of the same name. The worst signal decides.
    #[must_use]
    pub fn signal(self, signal: Signal) -> Self {
        self.shared_state().set_signal(signal);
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
        self.with(|config| (config.queue.len, config.queue.max_wait) = (len, nanos(max_wait)))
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

sharing_options! {
    /// Spares the keys that write less than half as much as the key of an average write. They are
    /// not delayed, and are refused only as far above a signal's second threshold as that is above
    /// its first. Critical writes are spared too, and sheddable ones meet a second threshold that
    /// is halfway. Default: all writers are slowed alike.
    BacklogLayer
}
common_options!(BacklogLayer, "backlog", B);

impl Handle<BacklogLayer> {
    /// Adds a signal, or replaces the one of the same name.
    pub fn set_signal(&self, signal: Signal) {
        self.0.0.set_signal(signal);
    }
}

impl Config {
    fn set_signal(&self, signal: Signal) {
        self.backlog.change_signals(|signals| {
            signals.retain(|known| known.name() != signal.name());
            signals.push(signal);
        });
    }
}

impl Limit for BacklogLayer {
    fn options(&self) -> &Options {
        &self.0.options
    }

    fn start(&self) {
        self.0.sharing.warn_if_idle(&self.0.options.counters, true);
    }

    fn ask<'a>(&'a self, head: &RequestHead<'_>, decision: &mut Decision<'a>) {
        let config = &*self.0;
        if !decision.screen(&config.options, head) {
            return;
        }
        let class = match &config.classify {
            Some(classify) => classify.call(head),
            None => Self::default_class(head),
        };
        if let Some(class) = class {
            decision.count_in(&config.options.counters);
            let flow = decision.flow(&config.sharing, &config.options.counters, head);
            decision.accept(config.backlog.slow_down(
                class,
                flow.unwrap_or_default(),
                config.queue,
            ));
        }
    }
}

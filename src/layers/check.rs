use std::sync::Arc;
use std::time::Duration;

use crate::limits::check::{Check, Verdict};
use crate::middleware::decision::Decision;
use crate::middleware::limit::{Limit, Precedence};
use crate::middleware::options::{Callback, Options};
use crate::request::RequestHead;

/// A limit of your own: a function that gives a [`Verdict`] on each request.
///
/// It has what every layer has, such as a name, a watch mode, counters and the formats of refusals.
/// In a [`Limits`](crate::Limits), it is not asked about a request that a local limit has refused,
/// and a request that it refuses costs the others nothing. A panic is a 503 `check_failed`.
///
/// ```
/// use std::sync::Arc;
/// use axum::{Router, body::Body, http::Request, routing::get};
/// use tokio::sync::Semaphore;
/// use tower::ServiceExt;
/// use tower_weir::{CheckLayer, Reason, Verdict};
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let pool = Arc::new(Semaphore::new(1));
/// let check = CheckLayer::new(move |_| match pool.clone().try_acquire_owned() {
///     Ok(permit) => Verdict::admit_with(permit),
///     Err(_) => Verdict::refuse(Reason::Unavailable, "the database is busy"),
/// });
/// let app = Router::new().route("/", get(async || "hits")).route_layer(check.name("pool"));
/// let search = async || app.clone().oneshot(Request::new(Body::empty())).await.unwrap();
///
/// let unread = search().await;
/// assert_eq!(search().await.status(), 503);
/// drop(unread);
/// assert_eq!(search().await.status(), 200);
/// # }
/// ```
///
/// The function must not block. To wait for something, copy what you need from the request and give
/// [`Verdict::later`]. In watch mode, that future runs beside the request, which does not wait.
#[derive(Clone)]
pub struct CheckLayer(Arc<Config>);

#[derive(Clone)]
struct Config {
    options: Options,
    check: Check,
    verdict: Callback<Verdict>,
}

impl CheckLayer {
    /// Asks `check` about each request that is not exempt.
    #[must_use]
    pub fn new(check: impl Fn(&RequestHead<'_>) -> Verdict + Send + Sync + 'static) -> Self {
        let options = Options::new("check");
        Self(Arc::new(Config {
            check: Check::new(options.counters.clone()),
            options,
            verdict: Callback::new(check),
        }))
    }

    /// Lets up to `len` requests wait for a [later](Verdict::later) verdict, each for at most
    /// `max_wait`. Default: 10,000, for a second.
    ///
    /// Further requests get 429 `queue_full`, and one that has waited that long 429 `queue_timeout`.
    #[must_use]
    pub fn queue(self, len: usize, max_wait: Duration) -> Self {
        self.with(|config| config.check.queue.set(len, max_wait))
    }
}

common_options!(CheckLayer, "check", B);

impl Limit for CheckLayer {
    fn options(&self) -> &Options {
        &self.0.options
    }

    fn ask<'a>(&'a self, head: &RequestHead<'_>, decision: &mut Decision<'a>) {
        let config = &*self.0;
        if decision.screen(&config.options, head) && !decision.admission.is_refused() {
            decision.count_in(&config.options.counters);
            decision.accept(config.check.ask(|| config.verdict.call(head)));
        }
    }

    fn precedence(&self) -> Precedence {
        Precedence::Check
    }
}

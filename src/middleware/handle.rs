//! What the handles of all layers can do.

use super::limit::LimitLayer;
use super::options::{Advice, Stats};

/// Reads and changes one layer's limit while it runs. Clones share it.
///
/// ```
/// use tower_weir::{Quota, RateLimitLayer};
///
/// let layer = RateLimitLayer::new(Quota::per_second(20)).name("plan").watch(true);
/// let handle = layer.handle();
///
/// handle.set_quota(Quota::per_second(50));
/// handle.set_watch(false);
/// assert_eq!((handle.name().as_str(), handle.stats().watch), ("plan", false));
/// ```
#[derive(Clone, Debug)]
pub struct Handle<L>(pub(crate) L);

impl<L: LimitLayer> Handle<L> {
    /// The limit's name.
    pub fn name(&self) -> String {
        self.0.options().counters.label().name.to_string()
    }

    /// The limit's counters and gauges.
    pub fn stats(&self) -> Stats {
        self.0.read_stats()
    }

    /// Whether the service is [overloaded](Stats::overloaded) now, as far as this limit can tell.
    pub fn is_overloaded(&self) -> bool {
        self.stats().overloaded
    }

    /// Starts a new sample of what the limit's keys ask for, on which its [advice](Self::advice) rests.
    /// The admin API's router starts one too. Until then, the limit spends nothing on it.
    pub fn start_sampling(&self) {
        self.0.restart_sample();
        self.0.options().counters.switch.start_sampling();
    }

    /// What the traffic [sampled](Self::start_sampling) so far says that the limit's numbers should be.
    ///
    /// ```
    /// use axum::{Router, body::Body, http::Request, routing::get};
    /// use tower::ServiceExt;
    /// use tower_weir::{Quota, RateLimitLayer};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let guess = RateLimitLayer::new(Quota::per_second(1_000)).watch(true);
    /// let handle = guess.handle();
    /// handle.start_sampling();
    ///
    /// let app = Router::new().route("/", get(async || "hits")).route_layer(guess);
    /// for _ in 0..100 {
    ///     app.clone().oneshot(Request::new(Body::empty())).await.unwrap();
    ///     tokio::time::advance(std::time::Duration::from_millis(200)).await;
    /// }
    /// assert_eq!(handle.advice().quotas[0].advised, Quota::per_second(5).burst(1));
    /// # }
    /// ```
    pub fn advice(&self) -> Advice {
        let mut advice = Advice::default();
        self.0.add_advice(&mut advice);
        advice
    }

    /// Switches between watching and enforcing.
    pub fn set_watch(&self, watch: bool) {
        self.0.options().counters.set_watch(watch);
    }
}

use std::fmt;
use std::sync::Arc;

use http::HeaderName;

/// What a request's key has left of its rate limits, and a way to charge it more. Clones share it.
///
/// It is for a cost that is known only afterwards, such as rows scanned or tokens made.
/// [`give_allowance(true)`](crate::RateLimitLayer::give_allowance) puts one in the extensions of
/// every request that passes. It covers each limit on the request's way that has this option. On
/// actix-web, take it with `web::ReqData<Allowance>`.
///
/// ```
/// use axum::{Extension, Router, body::Body, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_weir::{Allowance, Quota, RateLimitLayer};
///
/// async fn search(Extension(allowance): Extension<Allowance>) -> &'static str {
///     assert_eq!(allowance.remaining(), 99);
///     allowance.charge(298);
///     "hits"
/// }
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let rows = RateLimitLayer::new(Quota::per_second(100)).give_allowance(true);
/// let app = Router::new().route("/", get(search)).route_layer(rows);
///
/// let search = async || app.clone().oneshot(Request::new(Body::empty())).await.unwrap();
/// assert_eq!(search().await.status(), 200);
/// assert_eq!(search().await.headers()["retry-after"], "2");
/// # }
/// ```
#[derive(Clone)]
pub struct Allowance {
    accounts: Arc<[Arc<dyn Account>]>,
    /// A limit that only watches would have refused the request.
    is_spent: bool,
}

/// One bucket that has admitted a request.
pub trait Account: Send + Sync {
    fn remaining(&self) -> u64;

    fn charge(&self, cost: u64);

    /// The header in which the response reports a further cost.
    fn cost_header(&self) -> Option<&HeaderName>;

    fn charge_reported(&self, header: Option<&[u8]>);
}

impl Allowance {
    /// The whole tokens left, in the limit that has the fewest. With a store, it is as of this
    /// request's admission, less its own charges. It is 0 if a limit that only watches would have
    /// refused the request, and `u64::MAX` if no limit counts it.
    #[must_use]
    pub fn remaining(&self) -> u64 {
        let each = self.accounts.iter().map(|account| account.remaining());
        each.chain(self.is_spent.then_some(0))
            .min()
            .unwrap_or(u64::MAX)
    }

    /// Takes `cost` more tokens, even if that leaves a debt. The key is then refused until the debt
    /// has refilled. It does not wait, and it still works once the response has gone.
    ///
    /// A shared bucket loses a charge in a call that fails. While Redis is away, a charge goes to the instance's own
    /// bucket if `on_failure` is local, and is otherwise dropped. A calendar quota keeps both.
    pub fn charge(&self, cost: u64) {
        self.accounts
            .iter()
            .for_each(|account| account.charge(cost));
    }

    /// `outer` is the one that a layer further out has given.
    pub(crate) fn new(
        mut accounts: Vec<Arc<dyn Account>>,
        is_spent: bool,
        outer: Option<Self>,
    ) -> Self {
        accounts.extend(
            outer
                .iter()
                .flat_map(|outer| outer.accounts.iter().cloned()),
        );
        Self {
            accounts: accounts.into(),
            is_spent: is_spent || outer.is_some_and(|outer| outer.is_spent),
        }
    }
}

impl fmt::Debug for Allowance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Allowance")
            .field("remaining", &self.remaining())
            .finish()
    }
}

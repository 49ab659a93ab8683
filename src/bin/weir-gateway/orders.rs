//! What the watchdog and a shutdown tell a connection to do.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::watch;

use super::activity::{Verdict, Watchdog};

/// The set polls its one member only when that is woken, and not for each request.
pub struct Orders<'a>(
    FuturesUnordered<BoxFuture<'a, (Verdict, Watchdog, &'a mut watch::Receiver<bool>)>>,
);

impl<'a> Orders<'a> {
    pub fn new(mut watchdog: Watchdog, closing: &'a mut watch::Receiver<bool>) -> Self {
        let order = async move {
            let verdict = tokio::select! {
                Ok(()) = closing.changed() => Verdict::Close,
                verdict = watchdog.verdict() => verdict,
            };
            (verdict, watchdog, closing)
        };
        Self(FuturesUnordered::from_iter([order.boxed()]))
    }

    /// It is safe to cancel.
    pub async fn next(&mut self) -> Verdict {
        let (verdict, watchdog, closing) = self.0.next().await.expect("it has a member");
        *self = Self::new(watchdog, closing);
        verdict
    }
}

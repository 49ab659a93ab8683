//! Calls that no request waits for: an operator's, and those that keep a fleet together.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use redis::RedisResult;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::cause::{describe, is_denied};
use super::client::{Client, Job};
use super::connection::Connection;
use super::link::SILENT;

const PATIENCE: Duration = Duration::from_secs(1);
const CLOSED: &str = "the store is closed";

impl Client {
    /// Runs `work` on the store's thread. An error says why it failed.
    pub(super) fn errand<T: Send + 'static, F>(
        self: &Arc<Self>,
        work: impl FnOnce(Connection) -> F + Send + 'static,
    ) -> BoxFuture<'static, Result<T, String>>
    where
        F: Future<Output = RedisResult<T>> + Send,
    {
        let (done, result) = oneshot::channel();
        self.start_errand(work, move |result| drop(done.send(result)));
        Box::pin(async { result.await.unwrap_or_else(|_| Err(CLOSED.into())) })
    }

    /// The same, for a caller that blocks. One that works stands in for a health check.
    #[cfg(feature = "policy")]
    pub(super) fn errand_now<T: Send + 'static, F>(
        self: &Arc<Self>,
        work: impl FnOnce(Connection) -> F + Send + 'static,
    ) -> Result<T, String>
    where
        F: Future<Output = RedisResult<T>> + Send,
    {
        let (done, result) = std::sync::mpsc::channel();
        self.start_errand(work, move |result| drop(done.send(result)));
        let result = result.recv().unwrap_or_else(|_| Err(CLOSED.into()));
        result.inspect(|_| self.link.note_in_use())
    }

    fn start_errand<T: Send + 'static, F>(
        self: &Arc<Self>,
        work: impl FnOnce(Connection) -> F + Send + 'static,
        done: impl FnOnce(Result<T, String>) + Send + 'static,
    ) where
        F: Future<Output = RedisResult<T>> + Send,
    {
        let (client, patience) = (self.clone(), PATIENCE.max(self.timeout));
        let errand = async move {
            let Some(session) = client.link.session(patience).await else {
                return done(Err(client.link.cause()));
            };
            let (cause, is_outage) = match timeout(patience, work(session.connection.clone())).await
            {
                Ok(Ok(value)) => return done(Ok(value)),
                // Buckets need fewer rights, and may still work.
                Ok(Err(error)) => (describe(&error), !is_denied(&error)),
                Err(_) => (SILENT.to_owned(), true),
            };
            client.counters.failures.add_one();
            if is_outage {
                client.link.report(&session, &cause);
            }
            done(Err(cause));
        };
        self.jobs.send(Job::Run(Box::pin(errand))).ok();
    }
}

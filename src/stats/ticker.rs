//! Repeats a job off the request path.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use tokio::task::AbortHandle;

use crate::algorithm::Clock;

/// The job stops when this is dropped.
#[derive(Debug)]
pub(crate) enum Ticker {
    /// Its own thread, so that the figures keep coming while the runtime is swamped.
    Thread { _hang_up: mpsc::Sender<()> },
    /// A task, where a test has paused tokio's clock.
    Task(AbortHandle),
}

impl Ticker {
    /// The first run is after one `period`.
    pub(crate) fn start(
        name: &str,
        period: Duration,
        mut job: impl FnMut() + Send + 'static,
    ) -> Self {
        let runtime = tokio::runtime::Handle::try_current();
        if let (true, Ok(runtime)) = (Clock::new().is_paused(), runtime) {
            let task = runtime.spawn(async move {
                loop {
                    tokio::time::sleep(period).await;
                    job();
                }
            });
            return Self::Task(task.abort_handle());
        }
        let (_hang_up, line) = mpsc::channel();
        let repeat = move || {
            while line.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                job();
            }
        };
        if let Err(error) = std::thread::Builder::new().name(name.into()).spawn(repeat) {
            tracing::error!(%error, name, "cannot start a thread that reads statistics");
        }
        Self::Thread { _hang_up }
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        if let Self::Task(task) = self {
            task.abort();
        }
    }
}

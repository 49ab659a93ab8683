//! The signals of the operating system: reloading, and stopping gently.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;
use tower_weir::EmergencyBlock;
use tower_weir::policy::PolicyHandle;

use super::server::OpenConnections;
use super::tls::{Acceptor, Connector};

/// All that comes from files.
pub struct Reloadable {
    pub policies: Vec<PolicyHandle>,
    pub acceptor: Option<Arc<Acceptor>>,
    pub connector: Option<Arc<Connector>>,
}

impl Reloadable {
    #[cfg_attr(not(unix), allow(dead_code))]
    fn reload(&self) {
        let policies = self.policies.iter();
        let results = policies
            .map(|policy| policy.reload().map_err(|error| error.to_string()))
            .chain(self.acceptor.iter().map(|acceptor| acceptor.reload()))
            .chain(self.connector.iter().map(|connector| connector.reload()));
        let mut failures = 0;
        for error in results.filter_map(Result::err) {
            tracing::error!(%error, "a file was not reloaded, and what is running stays");
            failures += 1;
        }
        tracing::info!(failures, "reloaded on SIGHUP");
    }
}

/// Whether the process has been told to stop.
#[derive(Clone)]
pub struct Stopping(watch::Receiver<bool>);

impl Stopping {
    #[cfg(feature = "admin")]
    pub fn has_begun(&self) -> bool {
        *self.0.borrow()
    }

    pub async fn wait(mut self) {
        self.0.wait_for(|has_begun| *has_begun).await.ok();
    }
}

/// Listens from this call on, so that an early signal is not fatal.
#[cfg(unix)]
pub fn watch(files: Reloadable) -> io::Result<Stopping> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let (stop, stopping) = watch::channel(false);
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        stop.send_replace(true);
    });
    let files = Arc::new(files);
    tokio::spawn(async move {
        while hangup.recv().await.is_some() {
            let files = files.clone();
            tokio::task::spawn_blocking(move || files.reload())
                .await
                .ok();
        }
    });
    Ok(Stopping(stopping))
}

#[cfg(not(unix))]
pub fn watch(_: Reloadable) -> io::Result<Stopping> {
    let (stop, stopping) = watch::channel(false);
    tokio::spawn(async move {
        tokio::signal::ctrl_c().await.ok();
        stop.send_replace(true);
    });
    Ok(Stopping(stopping))
}

/// Lets the open connections end. `closing` makes the policies answer their waiters with 503.
pub async fn finish(open: OpenConnections, closing: &EmergencyBlock, limit: Duration) {
    tracing::info!(connections = open.count(), "stopping");
    // The last third is for those that were admitted last.
    let last_third = limit / 3;
    if timeout(limit - last_third, open.close()).await.is_ok() {
        return;
    }
    tracing::warn!("time is running out, so requests that still wait are answered with 503");
    closing.set_enabled(true);
    if timeout(last_third, open.close()).await.is_err() {
        tracing::warn!("some requests did not finish in time, and are cut off");
    }
}

//! The signals of the operating system: reloading, and stopping gently.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout;
use tower_weir::EmergencyBlock;
use tower_weir::policy::PolicyHandle;

use super::server::OpenConnections;
use super::tls::{Acceptor, Connector};

/// All that comes from files, and the one that is written.
pub struct Reloadable {
    pub policies: Vec<(&'static str, PolicyHandle)>,
    pub acceptor: Option<Arc<Acceptor>>,
    pub connector: Option<Arc<Connector>>,
    #[cfg(feature = "admin")]
    pub admin: Option<tower_weir::admin::Admin>,
    /// Why the certificates were not reloaded, and why the access log was not reopened.
    pub errors: Mutex<[Option<String>; 2]>,
}

#[cfg_attr(not(unix), allow(dead_code))]
impl Reloadable {
    fn reload(&self) {
        let certificates = self.acceptor.iter().map(|acceptor| acceptor.reload());
        let certificates =
            certificates.chain(self.connector.iter().map(|connector| connector.reload()));
        let mut errors = Vec::from_iter(certificates.filter_map(Result::err));
        self.errors.lock()[0] = errors.first().cloned();
        let policies = self
            .policies
            .iter()
            .filter_map(|(_, policy)| policy.reload().err());
        errors.extend(policies.map(|error| error.to_string()));
        for error in &errors {
            tracing::error!(%error, "a file was not reloaded, and what is running stays");
        }
        self.reopen_log();
        tracing::info!(failures = errors.len(), "reloaded on SIGHUP");
    }

    fn reopen_log(&self) {
        #[cfg(feature = "admin")]
        if let Some(admin) = &self.admin {
            let error = admin.reopen_access_log().err();
            if let Some(error) = &error {
                tracing::error!(%error, "the access log was not reopened, and the old file is still written");
            }
            self.errors.lock()[1] = error.map(|error| error.to_string());
        }
    }

    /// For each kind of file, why its last reload failed, if it did.
    #[cfg(feature = "admin")]
    pub fn errors(&self) -> Vec<(&'static str, Option<String>)> {
        let of_policy = |(name, policy): &(_, PolicyHandle)| {
            (*name, policy.reload_error().map(|it| it.to_string()))
        };
        let others = ["certificates", "access_log"]
            .into_iter()
            .zip(self.errors.lock().clone());
        self.policies.iter().map(of_policy).chain(others).collect()
    }
}

/// How often the process has been told to stop.
#[derive(Clone)]
pub struct Stopping(watch::Receiver<u32>);

impl Stopping {
    #[cfg(feature = "admin")]
    pub fn has_begun(&self) -> bool {
        *self.0.borrow() > 0
    }

    /// Resolves `delay` after the first signal, or at the second.
    pub async fn wait(mut self, delay: Duration) {
        self.0.wait_for(|signals| *signals > 0).await.ok();
        if !delay.is_zero() {
            tracing::info!(?delay, "stopping after a delay, which a second signal ends");
            timeout(delay, self.0.wait_for(|signals| *signals > 1))
                .await
                .ok();
        }
    }
}

/// Listens from this call on, so that an early signal is not fatal.
#[cfg(unix)]
pub fn watch(files: &Arc<Reloadable>) -> io::Result<Stopping> {
    use tokio::signal::unix::{SignalKind, signal};
    let (stop, stopping) = watch::channel(0);
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            while signals.recv().await.is_some() {
                stop.send_modify(|signals| *signals += 1);
            }
        });
    }
    let chores: [(_, fn(&Reloadable)); 2] = [
        (SignalKind::hangup(), Reloadable::reload),
        (SignalKind::user_defined1(), Reloadable::reopen_log),
    ];
    for (kind, chore) in chores {
        let (mut signals, files) = (signal(kind)?, files.clone());
        tokio::spawn(async move {
            while signals.recv().await.is_some() {
                let files = files.clone();
                tokio::task::spawn_blocking(move || chore(&files))
                    .await
                    .ok();
            }
        });
    }
    Ok(Stopping(stopping))
}

#[cfg(not(unix))]
pub fn watch(_: &Arc<Reloadable>) -> io::Result<Stopping> {
    let (stop, stopping) = watch::channel(0);
    tokio::spawn(async move {
        while tokio::signal::ctrl_c().await.is_ok() {
            stop.send_modify(|signals| *signals += 1);
        }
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

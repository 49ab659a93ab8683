//! The store's own thread, which makes every call, so that the store outlives any one runtime.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{sleep, timeout};
use tracing::subscriber::NoSubscriber;

use super::client::{Client, Job};
use super::connection::Target;
use super::serve::serve;
use super::{StoreError, eviction};

const SWEEP: Duration = Duration::from_millis(100);
const CLOSING: Duration = Duration::from_secs(1);
const CLOSING_POLL: Duration = Duration::from_millis(5);

pub(super) fn spawn(
    client: Arc<Client>,
    target: Target,
    jobs: UnboundedReceiver<Job>,
) -> Result<(), StoreError> {
    let body = move || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        match builder.enable_all().build() {
            Ok(runtime) => {
                runtime.block_on(run(client, target, jobs));
                runtime.shutdown_background();
            }
            Err(error) => {
                client.link.set_away(&error.to_string());
                abandon(&client, jobs);
            }
        }
    };
    spawn_logged("weir-redis", body).map_err(|_| StoreError("cannot start the store's thread"))
}

/// Starts a thread that logs where this one does.
pub(crate) fn spawn_logged(
    name: &str,
    body: impl FnOnce() + Send + 'static,
) -> std::io::Result<()> {
    let logs = tracing::dispatcher::get_default(Clone::clone);
    let thread = std::thread::Builder::new()
        .name(name.into())
        .spawn(move || {
            // Where there is no subscriber yet, a global one that is set later must get the logs.
            let _logs =
                (!logs.is::<NoSubscriber>()).then(|| tracing::dispatcher::set_default(&logs));
            body();
        });
    thread.map(drop)
}

fn abandon(client: &Client, mut jobs: UnboundedReceiver<Job>) {
    jobs.close();
    while let Some(job) = jobs.blocking_recv() {
        client.abandon(job);
    }
}

async fn run(client: Arc<Client>, target: Target, mut jobs: UnboundedReceiver<Job>) {
    tokio::spawn(maintain_link(client.clone(), target));
    tokio::spawn(keep_sweeping(client.clone()));
    tokio::spawn(eviction::watch(client.clone()));
    while jobs.recv().await.is_some_and(|job| start(&client, job)) {}
    // Calls in flight finish, and leases go back.
    let closing = async {
        loop {
            while let Ok(job) = jobs.try_recv() {
                start(&client, job);
            }
            sweep(&client, true);
            if client.table.lock().is_idle() && client.shared_keys.load(Relaxed) == 0 {
                break;
            }
            sleep(CLOSING_POLL).await;
        }
    };
    let limit = CLOSING.saturating_add(client.timeout);
    timeout(limit, closing).await.ok();
}

/// False once the store is closed.
fn start(client: &Arc<Client>, job: Job) -> bool {
    match job {
        Job::Serve(ids) => {
            for group in ids.chunks(client.group_size) {
                tokio::spawn(serve(client.clone(), group.to_vec()));
            }
        }
        Job::Run(work) => drop(tokio::spawn(work)),
        Job::Close => return false,
    }
    true
}

async fn maintain_link(client: Arc<Client>, target: Target) {
    let (probe_key, failures) = (client.names.probe(), &client.counters.failures);
    let link = &client.link;
    link.maintain(target, &probe_key, client.timeout, failures)
        .await;
}

async fn keep_sweeping(client: Arc<Client>) {
    loop {
        sleep(SWEEP).await;
        sweep(&client, false);
    }
}

fn sweep(client: &Arc<Client>, closing: bool) {
    // Refunds wait out an outage.
    if client.link.is_up() {
        let now = Instant::now();
        let behind = client.offline.lock().due(now);
        let mut table = client.table.lock();
        behind.iter().for_each(|id| table.catch_up(id, now));
        table.sweep(closing, now);
    }
    let due = client.table.lock().take_due();
    start(client, Job::Serve(due));
}

//! The store's own thread, which makes every call, so that the store outlives any one runtime.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use redis::RedisResult;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{sleep, timeout};
use tracing::subscriber::NoSubscriber;

use super::StoreError;
use super::cause::{KEY_DENIED, describe, is_key_denied};
use super::client::{Client, Job, Reply};
use super::connection::Target;
use super::link::{SILENT, Session};
use super::pipe::Room;
use super::script::{Call, Outcome};
use crate::limits::rate::BucketId;

const SWEEP: Duration = Duration::from_millis(100);
/// How long the reply to a call that timed out is awaited, to give back what it took.
const LATE_REPLY: Duration = Duration::from_secs(2);
const CLOSING: Duration = Duration::from_secs(1);
const CLOSING_POLL: Duration = Duration::from_millis(5);

pub(super) fn spawn(
    client: Arc<Client>,
    target: Target,
    jobs: UnboundedReceiver<Job>,
) -> Result<(), StoreError> {
    let logs = tracing::dispatcher::get_default(Clone::clone);
    let body = move || {
        // Where there is no subscriber yet, a global one that is set later must get the logs.
        let _logs = (!logs.is::<NoSubscriber>()).then(|| tracing::dispatcher::set_default(&logs));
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
    let thread = std::thread::Builder::new().name("weir-redis".into());
    let started = thread.spawn(body).map(drop);
    started.map_err(|_| StoreError("cannot start the store's thread"))
}

fn abandon(client: &Client, mut jobs: UnboundedReceiver<Job>) {
    jobs.close();
    while let Some(Job::Serve(id)) = jobs.blocking_recv() {
        client.table.lock().give_up(&id, 0, Instant::now());
    }
}

async fn run(client: Arc<Client>, target: Target, mut jobs: UnboundedReceiver<Job>) {
    tokio::spawn(maintain_link(client.clone(), target));
    tokio::spawn(keep_sweeping(client.clone()));
    while let Some(Job::Serve(id)) = jobs.recv().await {
        tokio::spawn(serve(client.clone(), id));
    }
    // Calls in flight finish, and leases go back.
    let closing = async {
        loop {
            while let Ok(Job::Serve(id)) = jobs.try_recv() {
                tokio::spawn(serve(client.clone(), id));
            }
            sweep(&client, true);
            if client.table.lock().is_idle() {
                break;
            }
            sleep(CLOSING_POLL).await;
        }
    };
    let limit = CLOSING.saturating_add(client.timeout);
    timeout(limit, closing).await.ok();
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
        let due = client.table.lock().sweep(closing, Instant::now());
        for id in due {
            tokio::spawn(serve(client.clone(), id));
        }
    }
}

/// Makes one bucket's calls, one after another, until nothing waits.
async fn serve(client: Arc<Client>, id: BucketId) {
    let in_call = loop {
        if client.table.lock().stop_if_done(&id, Instant::now()) {
            return;
        }
        let room = client.pipe.room().await;
        let Some(session) = client.link.session(client.timeout).await else {
            break Vec::new();
        };
        let Some((call, replies)) = client.table.lock().next_call(&id, Instant::now()) else {
            return;
        };
        let call = Arc::new(call);
        match round_trip(&client, &session, room, &id, &call).await {
            Some(outcome) => hand_out(&client, &id, (&call, &outcome), replies),
            None => break replies,
        }
    };
    let now = Instant::now();
    let behind = client.table.lock().give_up(&id, in_call.len(), now);
    drop((in_call, behind));
}

async fn round_trip(
    client: &Arc<Client>,
    session: &Session,
    room: Room<'_>,
    id: &BucketId,
    call: &Arc<Call>,
) -> Option<Outcome> {
    client.counters.round_trips.add_one();
    let (mut connection, key, call) = (session.connection.clone(), id.name.clone(), call.clone());
    let mut reply = Box::pin(async move { connection.run(&key, &call).await });
    match room.reply(client.timeout, reply.as_mut()).await {
        Some(Ok(outcome)) => {
            if outcome.replaced_unreadable {
                client.counters.failures.add_one();
                let problem = "its value was unreadable and has been replaced";
                log_bad_key(&client.logged_unreadable_key, id, problem);
            }
            return Some(outcome);
        }
        // Other limits may still work. If none does, the health check finds that out.
        Some(Err(error)) if is_key_denied(&error) => {
            log_bad_key(&client.logged_denied_key, id, KEY_DENIED);
        }
        Some(Err(error)) => client.link.report(session, &describe(&error)),
        None => {
            client.link.report(session, SILENT);
            tokio::spawn(undo_when_late(client.clone(), id.clone(), reply));
        }
    }
    client.counters.failures.add_one();
    None
}

fn hand_out(client: &Arc<Client>, id: &BucketId, done: (&Call, &Outcome), replies: Vec<Reply>) {
    let now = Instant::now();
    let mut table = client.table.lock();
    let behind = table.finish_call(id, done, now);
    drop(table);
    for (reply, &verdict) in replies.into_iter().zip(&done.1.verdicts) {
        client.deliver(id, reply, verdict);
    }
    for (reply, verdict) in behind {
        client.deliver(id, reply, verdict);
    }
}

/// Only a reply shows what a call took. Without one the tokens stay taken.
async fn undo_when_late(
    client: Arc<Client>,
    id: BucketId,
    reply: impl Future<Output = RedisResult<Outcome>>,
) {
    if let Ok(Ok(outcome)) = timeout(LATE_REPLY, reply).await {
        for taken in outcome.taken() {
            client.refund(id.clone(), taken);
        }
    }
}

fn log_bad_key(logged: &AtomicBool, id: &BucketId, problem: &str) {
    if !logged.swap(true, Relaxed) {
        tracing::warn!(
            key = id.name,
            problem,
            "bad key in Redis; further ones are only counted"
        );
    }
}

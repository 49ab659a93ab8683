//! Makes the calls of a few buckets, and hands out the answers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use redis::RedisResult;
use tokio::time::timeout;

use super::cause::is_key_denied;
use super::client::{Client, Reply, log_bad_key};
use super::connection::Connection;
use super::link::Session;
use super::pipe::Room;
use super::script::{self, Call, Outcome};
use super::table::MAX_BATCH;
use crate::limits::store::BucketId;

/// How long the reply to a call that timed out is awaited, to give back what it took. A Redis that
/// is paused runs the call when it wakes, by when its requests have been counted elsewhere.
const LATE_REPLY: Duration = Duration::from_secs(15 * 60);

type Calls = Arc<[Call]>;

/// Sends one command for all of `ids`, again and again, until nothing waits.
pub(super) async fn serve(client: Arc<Client>, mut ids: Vec<BucketId>) {
    loop {
        ids.retain(|id| !client.table.lock().stop_if_done(id, Instant::now()));
        if ids.is_empty() {
            return;
        }
        let room = client.pipe.room().await;
        let Some(session) = client.link.session(client.timeout).await else {
            return ids.iter().for_each(|id| give_up(&client, id, Vec::new()));
        };
        let (most, mut calls, mut replies) = (MAX_BATCH / ids.len(), Vec::new(), Vec::new());
        ids.retain(|id| {
            let next = client.table.lock().next_call(id, most, Instant::now());
            next.map(|(mut call, waiting)| {
                call.notes = client.notes_of(id);
                if id.quota.calendar().is_some() {
                    call.late_use = client.offline.lock().late_use(&id.name);
                    client.has_used_calendars.store(true, Relaxed);
                }
                calls.push(call);
                replies.push(waiting);
            })
            .is_some()
        });
        let calls = Calls::from(calls);
        let outcomes = round_trip(&client, &session, room, &calls).await;
        let mut each = calls.iter().zip(replies).zip(outcomes);
        ids.retain(|id| {
            let ((call, replies), outcome) = each.next().expect("one for each bucket");
            match &outcome {
                Some(outcome) => hand_out(&client, id, (call, outcome), replies),
                None => give_up(&client, id, replies),
            }
            outcome.is_some()
        });
    }
}

async fn round_trip(
    client: &Arc<Client>,
    session: &Session,
    room: Room<'_>,
    calls: &Calls,
) -> Vec<Option<Outcome>> {
    client.counters.round_trips.add_one();
    let mut reply = Box::pin(run(session.connection.clone(), calls.clone()));
    let results = room.reply(client.timeout, reply.as_mut()).await;
    let Some(Ok(results)) = results else {
        match results {
            None => drop(tokio::spawn(undo_when_late(
                client.clone(),
                calls.clone(),
                reply,
            ))),
            Some(_) => calls.iter().for_each(|call| keep_for_later(client, call)),
        }
        client.unless_failed(session, &calls[0].id.name, results);
        return calls.iter().map(|_| None).collect();
    };
    let outcome = |(call, result): (&Call, RedisResult<_>)| {
        let (name, result) = (
            &call.id.name,
            result.inspect_err(|_| keep_for_later(client, call)),
        );
        let outcome: Outcome = client.unless_failed(session, name, Some(result))?;
        if outcome.replaced_unreadable {
            client.counters.failures.add_one();
            let problem = "its value was unreadable and has been replaced";
            log_bad_key(&client.logged_unreadable_key, name, problem);
        }
        Some(outcome)
    };
    calls.iter().zip(results).map(outcome).collect()
}

/// A key that the user may not reach stops the command before it runs, and must fail alone.
async fn run(mut connection: Connection, calls: Calls) -> RedisResult<Vec<RedisResult<Outcome>>> {
    match script::run(&mut connection, &calls).await {
        Err(error) if calls.len() > 1 && is_key_denied(&error) => {}
        outcomes => return Ok(outcomes?.into_iter().map(Ok).collect()),
    }
    let alone = calls.chunks(1).map(|call| {
        let mut connection = connection.clone();
        async move { Ok(script::run(&mut connection, call).await?.remove(0)) }
    });
    Ok(join_all(Vec::from_iter(alone)).await)
}

fn hand_out(client: &Arc<Client>, id: &BucketId, done: (&Call, &Outcome), replies: Vec<Reply>) {
    if done.1.calendar.is_some() {
        client.offline.lock().learn(done.0, done.1);
        done.1.raise_alerts(id);
    }
    let behind = client.table.lock().finish_call(id, done, Instant::now());
    for (reply, &verdict) in replies.into_iter().zip(&done.1.verdicts) {
        client.deliver(id, reply, verdict);
    }
    for (reply, verdict) in behind {
        client.deliver(id, reply, verdict);
    }
}

fn give_up(client: &Client, id: &BucketId, in_call: Vec<Reply>) {
    let behind = client
        .table
        .lock()
        .give_up(id, in_call.len(), Instant::now());
    drop((in_call, behind));
}

/// A bucket soon forgets a lost charge or refund. The use of a calendar quota is billed.
fn keep_for_later(client: &Client, call: &Call) {
    if call.id.quota.calendar().is_some() {
        client.offline.lock().take_over(call, Instant::now());
    }
}

/// Only a reply shows what a call took. Without one the tokens stay taken.
async fn undo_when_late(
    client: Arc<Client>,
    calls: Calls,
    reply: impl Future<Output = RedisResult<Vec<RedisResult<Outcome>>>>,
) {
    let Ok(Ok(outcomes)) = timeout(LATE_REPLY, reply).await else {
        return calls.iter().for_each(|call| keep_for_later(&client, call));
    };
    for (call, outcome) in calls.iter().zip(outcomes) {
        let Ok(outcome) = outcome else {
            keep_for_later(&client, call);
            continue;
        };
        outcome.raise_alerts(&call.id);
        for taken in outcome.taken() {
            client.tell(|table, now| table.refund(&call.id, taken, now));
        }
    }
}

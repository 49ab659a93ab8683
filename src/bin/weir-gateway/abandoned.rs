//! Sees a request through when its client has left.
//!
//! Most upstreams work on after the connection closes, so closing it would free a slot and leave
//! the work running.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http_body_util::BodyExt;
use tokio::sync::oneshot;
use tower_weir::Slot;

use super::Body;
use super::health::{Ending, Turn};
use super::pool::{Outcome, Pool};
use super::reply::Fault;

/// How long an answer that no one wants is waited for. The upstream may have vanished.
const MAX_WAIT: Duration = Duration::from_secs(300);
/// How long an answer that no one wants is read off. It may be a stream with no end.
const MAX_READ: Duration = Duration::from_secs(30);

/// A request has a `Slot` with `--finish-abandoned`, or if `[follow]` says that its work goes on.
pub async fn send(
    pool: &Arc<Pool>,
    request: Box<Request<Body>>,
    repeatable: Option<Bytes>,
    turn: &Turn,
) -> Outcome {
    let Some(slot) = request.extensions().get::<Slot>().cloned() else {
        return pool.send(request, repeatable, turn).await;
    };
    let (pool, turn, (mut client, outcome)) = (pool.clone(), turn.clone(), oneshot::channel());
    tokio::spawn(async move {
        let given_up = async {
            client.closed().await;
            tokio::time::sleep(MAX_WAIT).await;
        };
        let outcome = tokio::select! {
            outcome = pool.send(request, repeatable, &turn) => outcome,
            () = given_up => return,
        };
        if let Err(Outcome::Answered(mut unwanted)) = client.send(outcome) {
            let read_off = async { while let Some(Ok(_)) = unwanted.frame().await {} };
            tokio::time::timeout(MAX_READ, read_off).await.ok();
        }
        drop(slot);
    });
    let stopped = |_| {
        Outcome::Failed(
            Fault::bad_gateway("the gateway is stopping"),
            Ending::NoSign,
        )
    };
    outcome.await.unwrap_or_else(stopped)
}

//! Sees a request through when its client has left.
//!
//! Most upstreams work on after the connection closes, so closing it would free a slot and leave
//! the work running.

use std::sync::Arc;
use std::time::Duration;

use http::Request;
use http_body_util::BodyExt;
use tokio::sync::oneshot;
use tower_weir::Slot;

use super::pool::{Outcome, Pool};
use super::{Body, reply};

/// How long an answer that no one wants is read off. It may be a stream with no end.
const MAX_READ: Duration = Duration::from_secs(30);

/// Only with `--finish-abandoned` does a request have a `Slot`.
pub async fn send(pool: &Arc<Pool>, request: Box<Request<Body>>) -> Outcome {
    let Some(slot) = request.extensions().get::<Slot>().cloned() else {
        return pool.send(request).await;
    };
    let (pool, (client, outcome)) = (pool.clone(), oneshot::channel());
    tokio::spawn(async move {
        if let Err(Outcome::Answered(mut unwanted)) = client.send(pool.send(request).await) {
            let read_off = async { while let Some(Ok(_)) = unwanted.frame().await {} };
            tokio::time::timeout(MAX_READ, read_off).await.ok();
        }
        drop(slot);
    });
    let stopped = |_| Outcome::Answered(reply::bad_gateway("the gateway is stopping"));
    outcome.await.unwrap_or_else(stopped)
}

//! One line of the access log, put together as its request goes on.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::SystemTime;

use http::StatusCode;
use serde::Serialize;
use serde_json::{Map, Value};

use super::log::Ticket;
use super::{Traffic, redact};
use crate::algorithm::{Lock, Nanos};
use crate::middleware::body::BodyRule;
use crate::middleware::options::Caller;
use crate::request::BodyLength;
use crate::{Rejection, RequestHead};

pub(super) const MAX_METHOD_BYTES: usize = 32;

/// Written when the last of the request and its body's tap lets go. So a refused body that is read
/// off afterwards is in the line, and a request that is dropped has one too.
pub(super) struct Draft {
    traffic: Arc<Traffic>,
    ticket: Ticket,
    time: SystemTime,
    arrived: Nanos,
    caller: Arc<Caller>,
    method: String,
    url: String,
    body: Lock<Vec<u8>>,
    answer: OnceLock<(StatusCode, Option<Rejection>, Nanos)>,
}

#[derive(Serialize)]
struct Line<'a> {
    time: String,
    address: Option<IpAddr>,
    /// With no hint, since the line may go to a file.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<Map<String, Value>>,
    method: &'a str,
    url: &'a str,
    #[serde(skip_serializing_if = "String::is_empty")]
    body: String,
    verdict: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<&'a str>,
    status: Option<u16>,
    duration_ms: u64,
}

/// Copies the start of a body as others read it. Reading ahead would change who waits for whom.
struct Tap(Option<Arc<Draft>>);

impl Draft {
    pub(super) fn begin(
        traffic: &Arc<Traffic>,
        head: &RequestHead<'_>,
        caller: Arc<Caller>,
    ) -> Option<Arc<Self>> {
        let mut ticket = traffic.log.ticket()?;
        if head.body_length() == BodyLength::Exact(0) {
            ticket.body_start = 0;
        }
        Some(Arc::new(Self {
            traffic: traffic.clone(),
            ticket,
            time: SystemTime::now(),
            arrived: traffic.clock.now(),
            caller,
            method: crate::text::start_of(head.method(), MAX_METHOD_BYTES).to_owned(),
            url: redact::url(head.path(), head.query()),
            body: Lock::default(),
            answer: OnceLock::new(),
        }))
    }

    pub(super) fn wants_body(&self) -> bool {
        self.ticket.body_start > 0
    }

    pub(super) fn tap(self: &Arc<Self>) -> impl BodyRule + use<> {
        Tap(Some(self.clone()))
    }

    pub(super) fn answer(&self, status: StatusCode, rejection: Option<Rejection>) {
        self.answer
            .get_or_init(|| (status, rejection, self.traffic.clock.now()));
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let answer = self.answer.get();
        let rejection = answer.and_then(|(_, rejection, _)| rejection.as_ref());
        let ended = answer.map_or_else(|| self.traffic.clock.now(), |(.., ended)| *ended);
        // The formatter panics on a time before 1970.
        let time = self.time.max(SystemTime::UNIX_EPOCH);
        let line = Line {
            time: humantime::format_rfc3339_millis(time).to_string(),
            address: self.caller.address,
            key: self.caller.key().map(|key| key.json(false)),
            method: &self.method,
            url: &self.url,
            body: redact::body(&self.body.lock()),
            verdict: match (answer, rejection) {
                (None, _) => "unanswered",
                (_, None) => "admitted",
                (_, Some(rejection)) => rejection.reason().code(),
            },
            limit: rejection.map(Rejection::limit),
            status: answer.map(|(status, ..)| status.as_u16()),
            duration_ms: ended.saturating_sub(self.arrived) / 1_000_000,
        };
        if let Ok(line) = serde_json::to_string(&line) {
            self.traffic.log.record(self.ticket, line);
        }
    }
}

impl BodyRule for Tap {
    fn see(&mut self, chunk: &[u8]) {
        self.0.take_if(|draft| {
            let mut body = draft.body.lock();
            let room = draft.ticket.body_start - body.len();
            body.extend_from_slice(&chunk[..chunk.len().min(room)]);
            chunk.len() >= room
        });
    }

    fn poll_chunk(&mut self, _: u64, _: &mut Context<'_>) -> Poll<Result<(), Rejection>> {
        Poll::Ready(Ok(()))
    }
}

//! Follows an upstream for the policy's `[follow]`, and watches its answers for signs of overload.

use std::path::PathBuf;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Method, Response, StatusCode, Uri};
use http_body::{Frame, SizeHint};
use memchr::memmem;
use tower::BoxError;
use tower_weir::policy::{Action, FollowedEngine, PolicyHandle};

use super::upstream::Upstream;
use super::{Body, asking};

/// The aliases of about 250,000 indexes.
const MAX_MEBIBYTES: usize = 32;
/// More than any sign is long.
const OVERLAP: usize = 32;

pub struct Engine {
    pub follower: FollowedEngine,
    policy: PolicyHandle,
}

impl Engine {
    pub fn follow(upstream: &Upstream, policy: PolicyHandle, header_file: Option<PathBuf>) -> Self {
        let (name, upstream, current) = (&upstream.name, upstream.clone(), policy.clone());
        let follower = policy.follow(name, move |target| {
            // Requests keep their prefix on the way to the upstream, so that is where the engine is.
            let target = format!("{}{target}", current.policy().path_prefix());
            let (upstream, file) = (upstream.clone(), header_file.clone());
            async move { asking::get(&upstream, target.parse()?, file, MAX_MEBIBYTES).await }
        });
        Self { follower, policy }
    }

    /// The answer goes on as it is. One that is compressed is not looked into.
    pub fn watch(&self, method: &Method, target: &Uri, response: &mut Response<Body>) {
        let path = target.path();
        let action = match response.status() {
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                if let Some(action) = self.policy.policy().action(method.as_str(), path) {
                    self.follower.report_overload(action);
                }
                return;
            }
            StatusCode::OK if path.ends_with("/_bulk") => Action::Write,
            StatusCode::OK if path.ends_with("/_search") => Action::Search,
            _ => return,
        };
        *response.body_mut() = Body::new(OverloadScan {
            body: std::mem::take(response.body_mut()),
            follower: Some(self.follower.clone()),
            action,
            tail: Vec::new(),
        });
    }
}

struct OverloadScan {
    body: Body,
    /// `None` once there is no more to look for.
    follower: Option<FollowedEngine>,
    action: Action,
    /// The end of what has passed, since a sign may span two chunks.
    tail: Vec<u8>,
}

impl OverloadScan {
    fn look_at(&mut self, chunk: &[u8]) {
        let (start, rest) = chunk.split_at(chunk.len().min(OVERLAP));
        self.tail.extend(start);
        let judge = match self.action {
            Action::Search => has_refused_shard,
            _ => has_refused_item,
        };
        if let Some(is_overloaded) = judge(&self.tail).or_else(|| judge(chunk))
            && let Some(follower) = self.follower.take()
            && is_overloaded
        {
            follower.report_overload(self.action);
        }
        self.tail
            .extend(&rest[rest.len().saturating_sub(OVERLAP)..]);
        self.tail.drain(..self.tail.len().saturating_sub(OVERLAP));
    }
}

/// `None` if the rest of the answer has to tell. An item may echo a document that has any status.
fn has_refused_item(text: &[u8]) -> Option<bool> {
    if memmem::find(&text[..text.len().min(2 * OVERLAP)], b"\"errors\":false").is_some() {
        return Some(false);
    }
    let is_status = |at: usize| {
        let name = text[..at].trim_ascii_end().strip_suffix(b":");
        name.is_some_and(|it| it.trim_ascii_end().ends_with(b"\"status\""))
    };
    memmem::find_iter(text, "429")
        .any(is_status)
        .then_some(true)
}

/// Failed shards come before the hits, whose documents may hold any text.
fn has_refused_shard(text: &[u8]) -> Option<bool> {
    let hits = memmem::find(text, b"\"hits\"");
    let before = &text[..hits.unwrap_or(text.len())];
    let signs = [
        "rejected_execution_exception\"",
        "circuit_breaking_exception\"",
    ];
    let is_refused = signs
        .iter()
        .any(|sign| memmem::find(before, sign.as_bytes()).is_some());
    (is_refused || hits.is_some()).then_some(is_refused)
}

impl http_body::Body for OverloadScan {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if let (Some(Ok(frame)), Some(_)) = (&frame, &self.follower)
            && let Some(chunk) = frame.data_ref()
        {
            self.look_at(chunk);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

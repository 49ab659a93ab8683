//! Asks an engine, and says in plain words why that failed.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Response, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::error::Category;

const MAX_TIME: Duration = Duration::from_secs(10);

type Get = dyn Fn(&str) -> BoxFuture<'static, Result<Response<Bytes>, String>> + Send + Sync;

pub(super) struct Api(pub Box<Get>);

impl Api {
    /// `needs` is what the credentials must have. No error quotes the engine's answer.
    pub(super) async fn bytes(&self, target: &str, needs: &str) -> Result<Bytes, Failure> {
        let failure = |cause: String| Failure::new(target, cause);
        let answer = tokio::time::timeout(MAX_TIME, self.0(target)).await;
        let answer = answer.map_err(|_| failure(format!("no answer within {MAX_TIME:?}")))?;
        let (head, body) = answer.map_err(failure)?.into_parts();
        let cause = match head.status {
            status if status.is_success() => return Ok(body),
            status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
                format!("the engine answered {status}; it needs credentials with {needs}")
            }
            status => format!("the engine answered {status}"),
        };
        Err(Failure {
            status: Some(head.status),
            ..failure(cause)
        })
    }

    pub(super) async fn json<T: DeserializeOwned + Send + 'static>(
        &self,
        target: &str,
        needs: &str,
    ) -> Result<T, Failure> {
        let body = self.bytes(target, needs).await?;
        let parsed = off_the_runtime(body.len(), move || serde_json::from_slice(&body)).await;
        parsed.map_err(|error| match error.classify() {
            Category::Data => Failure::nonsense(target),
            _ => Failure::new(target, "the answer is not JSON".into()),
        })
    }
}

/// Does the work on a blocking thread if it is on many bytes.
pub(super) async fn off_the_runtime<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if bytes <= 64 << 10 {
        return work();
    }
    match tokio::task::spawn_blocking(work).await {
        Ok(done) => done,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down.
        Err(_) => std::future::pending().await,
    }
}

#[derive(Debug)]
pub(super) struct Failure {
    pub text: String,
    pub status: Option<StatusCode>,
}

impl Failure {
    pub(super) fn new(target: &str, cause: String) -> Self {
        let path = target.split('?').next().unwrap_or(target);
        Self {
            text: format!("GET {path}: {cause}"),
            status: None,
        }
    }

    pub(super) fn nonsense(target: &str) -> Self {
        let cause = "the answer is not what this `engine` gives";
        Self::new(target, cause.into())
    }
}

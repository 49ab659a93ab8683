//! What an application calls to have its engine followed.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures_util::FutureExt;
use http::Response;

use super::api::Api;
use super::source::Source;
use super::task::Task;
use super::{Following, Pool};
use crate::policy::PolicyHandle;
use crate::search::Action;

/// One address of the engine that a policy follows. See [`PolicyHandle::follow`].
#[derive(Clone)]
pub struct FollowedEngine {
    following: Weak<Following>,
    is_avoided: Arc<AtomicBool>,
}

impl PolicyHandle {
    /// Reads the engine's state for `[follow]`, on a task of the current runtime, for as long as the
    /// policy lives. Nothing is read while the policy has no such section.
    ///
    /// `get` sends a GET for a path and query to the engine, with your credentials. Call this once for
    /// each address that your requests go to, before the layer is applied. `name` goes into logs and
    /// statistics.
    ///
    /// ```
    /// use tower_weir::policy::{Policy, PolicyLayer};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), tower::BoxError> {
    /// let layer = PolicyLayer::new(Policy::from_toml("engine = 'meilisearch'\n[follow]")?)?;
    /// layer.handle().follow("meilisearch", |_target| async {
    ///     // Your HTTP client goes here.
    ///     http::Response::builder().body(r#"{"total": 7}"#.into())
    /// });
    ///
    /// tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    /// assert_eq!(layer.handle().stats().engines[0].tasks, 7);
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn follow<F, E>(
        &self,
        name: impl Into<String>,
        get: impl Fn(String) -> F + Send + Sync + 'static,
    ) -> FollowedEngine
    where
        F: Future<Output = Result<Response<Bytes>, E>> + Send + 'static,
        E: fmt::Display,
    {
        let api = Api(Box::new(move |target| {
            let answer = get(target.to_owned());
            answer
                .map(|it| it.map_err(|error| error.to_string()))
                .boxed()
        }));
        let following = self.active().following.clone();
        let sources = &mut following.state.lock().sources;
        let follower = FollowedEngine {
            following: Arc::downgrade(&following),
            is_avoided: Arc::default(),
        };
        let task = Task {
            following: follower.following.clone(),
            at: sources.len(),
            api,
        };
        sources.push(Source::new(name.into(), follower.is_avoided.clone()));
        tokio::spawn(task.run());
        follower
    }
}

impl FollowedEngine {
    /// Tells the policy that the engine has refused a request, or an item of one, for its load. Fewer
    /// of that kind then run at once.
    pub fn report_overload(&self, action: Action) {
        let Some(following) = self.following.upgrade() else {
            return;
        };
        let state = following.state.lock();
        let heeds = matches!(&state.settings, Some((it, _)) if it.heed_overload);
        drop(state);
        following.strain(match action {
            Action::Search if heeds => &[Pool::Searches],
            _ if heeds && action.is_write() => &[Pool::LargeWrites, Pool::Writes],
            _ => &[],
        });
    }

    /// Whether its heap is high while that at another address is not. Large writes are then not
    /// held, so send them to the other.
    pub fn should_avoid_large_writes(&self) -> bool {
        self.is_avoided.load(Relaxed)
    }
}

impl fmt::Debug for FollowedEngine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FollowedEngine").finish_non_exhaustive()
    }
}

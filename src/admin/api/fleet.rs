//! `/fleet`.

use http::StatusCode;

use super::Shared;
use super::reply::{Problem, Reply};

#[cfg(feature = "redis")]
pub(super) async fn view(state: Shared) -> Reply {
    let handle = state
        .controls()
        .sources
        .policy
        .clone()
        .ok_or_else(no_fleet)?;
    super::policy::to_the_end(move || {
        let view = handle.view_fleet().ok_or_else(no_fleet)?;
        super::reply::json(&view.map_err(Problem::store_unavailable)?)
    })
    .await
}

#[cfg(not(feature = "redis"))]
pub(super) async fn view(_: Shared) -> Reply {
    Err(no_fleet())
}

pub(super) async fn forget_lost(state: Shared) -> Reply {
    #[cfg(feature = "redis")]
    if let Some(handle) = state.controls().sources.policy.clone() {
        let forget = tokio::task::spawn_blocking(move || handle.forget_lost_instances());
        let forgotten = forget.await.map_err(Problem::internal)?;
        forgotten.transpose().map_err(Problem::store_unavailable)?;
    }
    view(state).await
}

fn no_fleet() -> Problem {
    let message = "this server is in no fleet: set `fleet = true` in its policy's [store]";
    Problem::new(StatusCode::NOT_FOUND, "no_fleet", message)
}

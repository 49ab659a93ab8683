//! `/fleet`.

use http::StatusCode;

use super::Shared;
use super::reply::{Problem, Reply};

pub(super) async fn view(state: Shared) -> Reply {
    let no_fleet = || {
        let message = "this server is in no fleet: set `fleet = true` in its policy's [store]";
        Problem::new(StatusCode::NOT_FOUND, "no_fleet", message)
    };
    let handle = state.controls().sources.policy.clone();
    match handle.filter(|handle| handle.fleet().is_some()) {
        #[cfg(feature = "redis")]
        Some(handle) => {
            let read = move || {
                let view = handle.view_fleet().ok_or_else(no_fleet)?;
                super::reply::json(&view.map_err(Problem::store_unavailable)?)
            };
            super::policy::to_the_end(read).await
        }
        _ => Err(no_fleet()),
    }
}

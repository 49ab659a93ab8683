//! The routes.

mod access_log;
mod advice;
mod bans;
mod clients;
mod fleet;
mod input;
mod one_key;
mod policy;
mod reply;
mod stats;
mod switches;

use std::sync::Arc;

use axum::Router;
use axum::extract::{self, Request};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post, put};
use http::header::{CACHE_CONTROL, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, StatusCode};

use super::page;
use super::state::State;
use reply::Problem;

type Shared = extract::State<Arc<State>>;

pub(super) fn router<S: Clone + Send + Sync + 'static>(state: Arc<State>) -> Router<S> {
    let one_limit = get(policy::get_limits).put(policy::put_limit);
    let access_log = get(access_log::read).put(access_log::start);
    let advice = get(advice::read).post(advice::try_out);
    Router::new()
        .route("/policy", get(policy::get).put(policy::put))
        .route("/limits", get(policy::list_limits))
        .route("/limits/{name}", one_limit.delete(policy::delete_limits))
        .route("/limits/{name}/watch", put(switches::put_watch))
        .route("/limits/{name}/balance", post(one_key::balance))
        .route("/limits/{name}/reset", post(one_key::reset))
        .route("/limits/{name}/usage", post(one_key::usage))
        .route("/limits/{name}/advice", advice.delete(advice::restart))
        .route("/quotas", get(one_key::quotas))
        .route("/bans", get(bans::list).post(bans::add))
        .route("/bans/{id}", delete(bans::lift))
        .route("/fleet", get(fleet::view))
        .route("/fleet/lost", delete(fleet::forget_lost))
        .route("/block", get(switches::get_block).put(switches::put_block))
        .route("/stats", get(stats::now))
        .route("/stats/history", get(stats::history))
        .route("/clients", get(clients::busiest).post(clients::find))
        .route("/metrics", get(stats::metrics))
        .route("/access-log", access_log.delete(access_log::clear))
        .route_layer(from_fn_with_state(state.clone(), authorize))
        // Only what is added after the layer is open to all.
        .route("/", get(page::serve))
        .with_state(state)
}

async fn authorize(state: Shared, request: Request, next: Next) -> Response {
    let token = state.token.as_ref();
    let mut response = if token.is_none_or(|token| token.is_in(request.headers())) {
        next.run(request).await
    } else {
        let message = "expected `Authorization: Bearer` with the admin token";
        let problem = Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", message);
        ([(WWW_AUTHENTICATE, "Bearer")], problem).into_response()
    };
    let headers = response.headers_mut();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

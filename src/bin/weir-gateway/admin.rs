//! `/health`, the admin API and the status page, on a listener of their own that no limit guards.

use std::future::{pending, ready};
use std::sync::Arc;

use axum::middleware::from_fn_with_state;
use axum::routing::get;
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use tokio::net::TcpListener;
use tower::BoxError;
use tower_weir::admin::{Admin, TrafficLayer};
use tower_weir::listener::ConnectionLimit;
use tower_weir::policy::PolicyHandle;

use super::flags::Flags;
use super::lifecycle::Stopping;
use super::server::Server;
use super::vitals::{self, Vitals};

pub fn new(
    flags: &Flags,
    policy: &PolicyHandle,
    connections: &ConnectionLimit,
) -> Result<Admin, BoxError> {
    let token = std::env::var("WEIR_ADMIN_TOKEN").unwrap_or_default();
    let admin = Admin::with_token(token).map_err(|error| format!("WEIR_ADMIN_TOKEN: {error}"))?;
    let admin = admin.policy(policy).connections(connections);
    let Some(path) = &flags.admin.access_log else {
        return Ok(admin);
    };
    let opened = admin.access_log_file(path);
    Ok(opened.map_err(|error| format!("cannot open {}: {error}", path.display()))?)
}

/// Has the fleet told what is wrong here, for as long as the result lives. That needs no admin API.
pub fn report_problems(admin: Option<&Admin>, policy: &PolicyHandle, vitals: Arc<Vitals>) -> Admin {
    let unserved = || Admin::guarded_by_own_auth().policy(policy);
    let admin = admin.cloned().unwrap_or_else(unserved);
    admin.problems(move || vitals.problems())
}

/// Starts them, and gives the layer that feeds the busiest clients and the access log.
pub fn start(
    socket: TcpListener,
    flags: &Flags,
    admin: &Admin,
    vitals: Arc<Vitals>,
    stopping: &Stopping,
) -> TrafficLayer {
    let stopping = stopping.clone();
    let health = get(move || ready(health(stopping.has_begun())));
    let router: axum::Router = admin
        .router()
        .layer(from_fn_with_state(vitals, vitals::add));
    let (router, listener) = (
        router.route("/health", health),
        ConnectionLimit::new().listen(socket),
    );
    // It outlasts the other listener, so that an operator can watch the last requests.
    tokio::spawn(Server::new(flags.patience, None, Arc::default()).serve(
        listener,
        router,
        pending(),
    ));
    admin.layer().sample_clients(!flags.admin.no_sampling)
}

fn health(is_stopping: bool) -> impl axum::response::IntoResponse {
    let headers = [
        (CONTENT_TYPE, "application/json"),
        (CACHE_CONTROL, "no-store"),
    ];
    match is_stopping {
        false => (StatusCode::OK, headers, r#"{"status":"ok"}"#),
        true => (
            StatusCode::SERVICE_UNAVAILABLE,
            headers,
            r#"{"status":"stopping"}"#,
        ),
    }
}

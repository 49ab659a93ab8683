//! The admin API and the status page, on a listener of their own that no limit guards.

use std::net::SocketAddr;

use tokio::net::TcpListener;
use tower::BoxError;
use tower_weir::admin::{Admin, TrafficLayer};
use tower_weir::listener::ConnectionLimit;
use tower_weir::policy::PolicyHandle;

use crate::flags::AdminFlags;

/// Starts them, and gives the layer that feeds the busiest clients and the access log.
pub async fn start(
    flags: &AdminFlags,
    policy: &PolicyHandle,
    connections: &ConnectionLimit,
) -> Result<(TrafficLayer, SocketAddr), BoxError> {
    let token = std::env::var("WEIR_ADMIN_TOKEN").unwrap_or_default();
    let admin = Admin::with_token(token).map_err(|error| format!("WEIR_ADMIN_TOKEN: {error}"))?;
    let mut admin = admin.policy(policy).connections(connections);
    if let Some(path) = &flags.access_log {
        let opened = admin.access_log_file(path);
        admin = opened.map_err(|error| format!("cannot open {}: {error}", path.display()))?;
    }
    let address = flags.listen.as_deref().unwrap_or_default();
    let socket = TcpListener::bind(address).await;
    let socket = socket.map_err(|error| format!("cannot listen on {address}: {error}"))?;
    let address = socket.local_addr()?;
    tokio::spawn(axum::serve(socket, admin.router()).into_future());
    Ok((admin.layer().sample_clients(!flags.no_sampling), address))
}

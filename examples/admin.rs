//! A small server with a policy file, a single layer and the status page.
//!
//! ```text
//! WEIR_ADMIN_TOKEN=s3cret cargo run --example admin --features admin -- \
//!     POLICY_FILE [LISTEN_ADDRESS [ADMIN_ADDRESS]]
//! ```

use std::env;
use std::net::SocketAddr;
use std::time::Duration;

use axum::{Router, body::Bytes};
use tokio::net::TcpListener;
use tower_weir::ConcurrencyLimitLayer;
use tower_weir::admin::Admin;
use tower_weir::listener::ConnectionLimit;
use tower_weir::policy::PolicyLayer;

#[tokio::main]
async fn main() -> Result<(), tower::BoxError> {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    let mut arguments = env::args().skip(1);
    let file = arguments
        .next()
        .ok_or("expected the path of a policy file")?;
    let address = arguments.next().unwrap_or("127.0.0.1:3000".into());
    let admin_address = arguments.next().unwrap_or("127.0.0.1:3001".into());
    let token = env::var("WEIR_ADMIN_TOKEN").map_err(|_| "set WEIR_ADMIN_TOKEN")?;

    let policy = PolicyLayer::from_file(file)?.reload_on_change();
    let connections = ConnectionLimit::from_policy(&policy.handle());
    let workers = ConcurrencyLimitLayer::new(4)
        .queue(100, Duration::from_secs(5))
        .name("workers");
    let admin = Admin::with_token(token)?
        .policy(&policy.handle())
        .limit(workers.handle())
        .connections(&connections);

    // The layer that is added last is outermost.
    let app = Router::new()
        .fallback(pretend_to_search)
        .layer(workers)
        .layer(policy)
        .layer(admin.layer())
        .into_make_service_with_connect_info::<SocketAddr>();

    let listener = connections.listen(TcpListener::bind(address).await?);
    // A listener of its own, which no limit and no block can close.
    let admin_listener = TcpListener::bind(admin_address).await?;
    println!("service: http://{}", listener.local_addr()?);
    println!("status page: http://{}/weir", admin_listener.local_addr()?);
    let internal = Router::new().nest("/weir", admin.router());
    tokio::try_join!(
        axum::serve(listener.for_axum(), app).into_future(),
        axum::serve(admin_listener, internal).into_future(),
    )?;
    Ok(())
}

async fn pretend_to_search(_query: Bytes) -> &'static str {
    tokio::time::sleep(Duration::from_millis(20)).await;
    "no hits\n"
}

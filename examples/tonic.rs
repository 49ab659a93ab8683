//! Limits on a tonic server. The third call within a minute gets `grpc-status: 8` and a pushback.
//!
//! ```sh
//! cargo run --example tonic --features tonic [ADDRESS]
//! curl -i --http2-prior-knowledge -X POST -H 'content-type: application/grpc' \
//!     http://127.0.0.1:50051/search.Search/Query
//! ```

use std::convert::Infallible;
use std::time::Duration;

use tonic::Status;
use tonic::body::Body;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tower_weir::key::ClientIp;
use tower_weir::{ConcurrencyLimitLayer, Quota, RateLimitLayer};

#[tokio::main]
async fn main() -> Result<(), tower::BoxError> {
    let address = std::env::args().nth(1);
    let incoming = TcpIncoming::bind(address.as_deref().unwrap_or("127.0.0.1:50051").parse()?)?;
    println!("listening on {}", incoming.local_addr()?);

    // Stands in for a generated service, which would go to `add_service`.
    let search = tower::service_fn(async |_: http::Request<Body>| {
        Ok::<_, Infallible>(Status::not_found("no hits").into_http::<Body>())
    });

    Server::builder()
        .layer(RateLimitLayer::new(Quota::per_minute(2)).per(ClientIp::new()))
        .layer(ConcurrencyLimitLayer::new(8).queue(100, Duration::from_secs(2)))
        .serve_with_incoming(search, incoming)
        .await?;
    Ok(())
}

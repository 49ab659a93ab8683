//! Five requests a minute for each API key, however many copies of this run.
//!
//! ```sh
//! redis-server &
//! cargo run --example redis --features redis -- 127.0.0.1:3001 &
//! cargo run --example redis --features redis -- 127.0.0.1:3002 &
//! for port in 3001 3002 3001 3002 3001 3002; do curl -H 'x-api-key: a' localhost:$port; done
//! ```

use std::env;

use axum::{Router, routing::get};
use tower_weir::store::RedisStore;
use tower_weir::{Quota, RateLimitLayer, key::ApiKey};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    tracing_subscriber::fmt().init();
    let address = env::args().nth(1).unwrap_or("127.0.0.1:3000".into());
    let url = env::var("REDIS_URL").unwrap_or("redis://127.0.0.1:6379".into());

    let store = RedisStore::new(url)?;
    let plan = RateLimitLayer::new(Quota::per_minute(5))
        .per(ApiKey::new())
        .name("plan")
        .shared(&store);
    let app = Router::new()
        .route("/", get(|| async { "admitted\n" }))
        .route_layer(plan);

    axum::serve(tokio::net::TcpListener::bind(address).await?, app).await?;
    Ok(())
}

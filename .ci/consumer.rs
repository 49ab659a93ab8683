//! The app that `consumer` builds outside the checkout.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use axum::{Router, routing::get};
use tower_weir::{Quota, RateLimitLayer, key::ClientIp};

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let app = Router::new()
        .route("/", get(async || "hits"))
        .route_layer(RateLimitLayer::new(Quota::per_hour(1)).per(ClientIp::new()))
        .into_make_service_with_connect_info::<SocketAddr>();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(axum::serve(listener, app).into_future());

    for expected in ["hits", "rate_limited"] {
        let (mut stream, mut answer) = (TcpStream::connect(address)?, String::new());
        stream.write_all(b"GET / HTTP/1.0\r\n\r\n")?;
        stream.read_to_string(&mut answer)?;
        assert!(answer.contains(expected), "{answer}");
    }
    println!("the outside app got a result and then a 429");
    Ok(())
}

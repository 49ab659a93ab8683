//! Limits on an actix-web app and on one of its resources.
//!
//! ```sh
//! cargo run --example actix --features actix [ADDRESS]
//! for i in 1 2 3 4; do curl -i -d '{}' http://127.0.0.1:3000/search; done
//! ```

use std::time::Duration;

use actix_web::{App, HttpServer, rt, web};
use tower_weir::key::ClientIp;
use tower_weir::{BodyLimitLayer, ConcurrencyLimitLayer, Quota, RateLimitLayer};

fn main() -> std::io::Result<()> {
    let address = std::env::args().nth(1);
    let address = address.as_deref().unwrap_or("127.0.0.1:3000");

    // Made outside the closure, which runs once for each worker.
    let rate = RateLimitLayer::new(Quota::per_minute(3)).per(ClientIp::new());
    let slots = ConcurrencyLimitLayer::new(8).queue(100, Duration::from_secs(2));
    let cap = BodyLimitLayer::new(64 << 10);

    let server = HttpServer::new(move || {
        let search = web::resource("/search")
            .wrap(slots.clone())
            .wrap(rate.clone()) // The last one wrapped runs first.
            .post(async |query: String| format!("no hits for {query}\n"));
        App::new().wrap(cap.clone()).service(search)
    });
    rt::System::new().block_on(async {
        let server = server.bind(address)?;
        println!("listening on {}", server.addrs()[0]);
        server.run().await
    })
}

//! 200 parallel uploads of 16 MiB, to a handler that buffers each and keeps it for 300 ms.

use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::routing::post;
use bytes::Bytes;
use futures_util::future::join_all;
use tower_weir::MemoryLayer;
use tower_weir_benches::report::{note, target};

use crate::client::Client;
use crate::process::{self, Server};

const UPLOADS: usize = 200;

pub fn run() {
    let (succeeded, peak, measured) = upload_all("guarded");
    let met = succeeded == UPLOADS && peak <= 320.0;
    target("with the memory layer", measured, "all, ≤ 320 MiB", met);
    note("unprotected", upload_all("bare").2);
}

fn upload_all(guard: &str) -> (usize, f64, String) {
    let server = Server::role(&format!("uploads {guard}"));
    let (body, start) = (Bytes::from(vec![b'x'; 16 << 20]), Instant::now());
    let upload = async |_| {
        let mut client = Client::connect(server.address).await;
        client.send(http::Request::post("/"), body.clone()).await.0
    };
    let statuses = crate::block_on(join_all((0..UPLOADS).map(upload)));
    let succeeded = statuses.iter().filter(|status| **status == 200).count();
    let (peak, seconds) = (server.mebibytes("VmHWM"), start.elapsed().as_secs_f64());
    (
        succeeded,
        peak,
        format!("{succeeded} succeeded in {seconds:.1} s, peak {peak:.0} MiB"),
    )
}

pub fn serve(guard: &str) {
    let keep = async |body: Bytes| {
        tokio::time::sleep(Duration::from_millis(300)).await;
        body.len().to_string()
    };
    let mut app = Router::new()
        .route("/", post(keep))
        .layer(DefaultBodyLimit::disable());
    if guard == "guarded" {
        app = app.layer(MemoryLayer::new().limit_bytes(256 << 20).factor(2.0));
    }
    tokio::runtime::Runtime::new()
        .unwrap()
        .block_on(process::serve(app));
}

//! The layers on hyper, with no framework.

use bytes::Bytes;
use http::{Request, Response, Version};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use tower::{BoxError, ServiceBuilder, ServiceExt};
use tower_weir::key::ClientIp;
use tower_weir::service::RequestBody;
use tower_weir::{BodyLimitLayer, ConcurrencyLimitLayer};

use crate::harness::{Server, allowance, bounded, get, post};

/// A failed read is an error of the service, on which hyper would drop the connection.
async fn echo(request: Request<RequestBody<Incoming>>) -> Result<Response<Full<Bytes>>, BoxError> {
    let body = request.into_body().collect().await?;
    Ok(Response::new(body.to_bytes().into()))
}

fn serve(version: Version, tell_peer: bool) -> Server {
    let service = ServiceBuilder::new()
        .layer(allowance(2).per(ClientIp::new()))
        .layer(ConcurrencyLimitLayer::new(4))
        .layer(BodyLimitLayer::new(1024))
        .service_fn(echo);
    let (listener, address) = Server::listener();
    let listener = tokio::net::TcpListener::from_std(listener).unwrap();
    let task = tokio::spawn(async move {
        while let Ok((stream, peer)) = listener.accept().await {
            let service = service
                .clone()
                .map_request(move |mut request: Request<Incoming>| {
                    if tell_peer {
                        request.extensions_mut().insert(peer);
                    }
                    request
                });
            tokio::spawn(async {
                let (io, service) = (TokioIo::new(stream), TowerToHyperService::new(service));
                auto::Builder::new(TokioExecutor::new())
                    .serve_connection(io, service)
                    .await
            });
        }
    });
    Server::new(address, version, move || task.abort())
}

#[tokio::test]
async fn a_stack_of_layers_limits_each_peer() {
    for version in [Version::HTTP_11, Version::HTTP_2] {
        let rows = [
            (post("/", 1025), "413 body_too_large"),
            (post("/", 1025).chunked(), "413 body_too_large"),
            (post("/", 1024).chunked(), "200"),
            (get("/"), "200"),
            (get("/"), "429 rate_limited"),
            (get("/").by(2), "200"),
        ];
        bounded(serve(version, true).expect(rows)).await;
    }
}

#[tokio::test]
async fn with_no_peer_address_all_share_one_bucket() {
    let rows = [(1, "200"), (2, "200"), (3, "429 rate_limited")];
    let rows = rows.map(|(host, verdict)| (get("/").by(host), verdict));
    bounded(serve(Version::HTTP_11, false).expect(rows)).await;
}

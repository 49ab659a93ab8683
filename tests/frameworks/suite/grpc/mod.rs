//! The layers on a tonic server, as a tonic client sees them.

/// Serves the echo service behind a layer until the test ends, and gives its address.
macro_rules! serve_tonic {
    ($layer:expr) => {{
        let (listener, address) = $crate::harness::Server::listener();
        let listener = tokio::net::TcpListener::from_std(listener).unwrap();
        let mut server = tonic::transport::Server::builder().layer($layer);
        let router = server.add_service($crate::grpc::echo::EchoServer);
        let incoming = tonic::transport::server::TcpIncoming::from(listener);
        tokio::spawn(router.serve_with_incoming(incoming));
        address
    }};
}

pub mod echo;
mod refusals;
mod streams;

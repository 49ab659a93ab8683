//! A gRPC service and its client, as tonic would generate them, with bytes for messages.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::task::{Context, Poll};

use bytes::{Buf, BufMut, Bytes};
use futures_util::future::BoxFuture;
use futures_util::stream;
use http::uri::PathAndQuery;
use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Response, Status, Streaming};
use tower::{Service, service_fn};

use crate::harness::connect_from;

#[derive(Clone)]
pub struct EchoServer;

impl tonic::server::NamedService for EchoServer {
    const NAME: &str = "test.Echo";
}

impl Service<http::Request<tonic::body::Body>> for EchoServer {
    type Response = http::Response<tonic::body::Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<tonic::body::Body>) -> Self::Future {
        Box::pin(async {
            let mut grpc = tonic::server::Grpc::new(Raw);
            Ok(match request.uri().path() {
                "/test.Echo/Unary" => grpc.unary(service_fn(unary), request).await,
                _ => grpc.streaming(service_fn(chat), request).await,
            })
        })
    }
}

async fn unary(request: Request<Bytes>) -> Result<Response<Bytes>, Status> {
    match request.into_inner() {
        message if message == "wrong password" => Err(Status::unauthenticated("no")),
        message => Ok(Response::new(message)),
    }
}

async fn chat(request: Request<Streaming<Bytes>>) -> Result<Response<Streaming<Bytes>>, Status> {
    Ok(Response::new(request.into_inner()))
}

pub struct EchoClient(tonic::client::Grpc<Channel>);

impl EchoClient {
    /// Connects from 127.0.0.`host`.
    pub async fn connect(host: u8, server: SocketAddr) -> Self {
        let connector = service_fn(move |_| async move {
            Ok::<_, Infallible>(TokioIo::new(connect_from(host, server).await))
        });
        let endpoint = Endpoint::from_shared(format!("http://{server}")).unwrap();
        let channel = endpoint.connect_with_connector(connector).await.unwrap();
        Self(tonic::client::Grpc::new(channel))
    }

    pub async fn unary(&mut self, message: impl Into<Bytes>) -> Result<Bytes, Status> {
        self.0.ready().await.unwrap();
        let path = PathAndQuery::from_static("/test.Echo/Unary");
        let response = self
            .0
            .unary(Request::new(message.into()), path, Raw)
            .await?;
        Ok(response.into_inner())
    }

    /// What is sent comes back, until the sender is dropped.
    pub async fn chat(
        &mut self,
    ) -> Result<(mpsc::UnboundedSender<Bytes>, Streaming<Bytes>), Status> {
        self.0.ready().await.unwrap();
        let (sender, mut outgoing) = mpsc::unbounded_channel();
        let request = Request::new(stream::poll_fn(move |cx| outgoing.poll_recv(cx)));
        let path = PathAndQuery::from_static("/test.Echo/Chat");
        let response = self.0.streaming(request, path, Raw).await?;
        Ok((sender, response.into_inner()))
    }
}

struct Raw;

impl Codec for Raw {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Raw {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put(message);
        Ok(())
    }
}

impl Decoder for Raw {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining())))
    }
}

//! An HTTP client that makes a connection for each request, so that requests reach every worker.

use std::convert::Infallible;
use std::net::SocketAddr;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, Request, Response, Version};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::task::JoinHandle;

use super::connect_from;

#[derive(Clone, Debug)]
pub struct Call {
    method: &'static str,
    path: &'static str,
    headers: Vec<(&'static str, String)>,
    host: u8,
    body: Bytes,
    framing: Framing,
}

#[derive(Clone, Copy, Debug)]
enum Framing {
    Declared,
    Chunked,
    Stalled,
}

pub fn get(path: &'static str) -> Call {
    Call {
        method: "GET",
        path,
        headers: Vec::new(),
        host: 1,
        body: Bytes::new(),
        framing: Framing::Declared,
    }
}

pub fn post(path: &'static str, bytes: usize) -> Call {
    get(path).method("POST").body(vec![b'x'; bytes])
}

impl Call {
    pub fn method(self, method: &'static str) -> Self {
        Self { method, ..self }
    }

    pub fn header(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    /// Sends from 127.0.0.`host`.
    pub fn by(self, host: u8) -> Self {
        Self { host, ..self }
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        let body = body.into();
        Self { body, ..self }
    }

    /// Sends the body in pieces, with no declared length.
    pub fn chunked(self) -> Self {
        let framing = Framing::Chunked;
        Self { framing, ..self }
    }

    /// Declares the whole body, and stops after its first byte.
    pub fn stalled(mut self) -> Self {
        self.framing = Framing::Stalled;
        let length = self.body.len();
        self.header("content-length", length)
    }

    fn into_request(self, version: Version) -> Request<BoxBody<Bytes, Infallible>> {
        let request = Request::builder().method(self.method);
        let mut request = match version {
            Version::HTTP_2 => request.uri(format!("http://localhost{}", self.path)),
            _ => request.uri(self.path).header("host", "localhost"),
        };
        for (name, value) in self.headers {
            request = request.header(name, value);
        }
        let frame = |piece: &[u8]| Ok(Frame::data(self.body.slice_ref(piece)));
        let body = match self.framing {
            Framing::Declared => Full::new(self.body.clone()).boxed(),
            Framing::Chunked => {
                let pieces: Vec<_> = self.body.chunks(1_000).map(frame).collect();
                BodyExt::boxed(StreamBody::new(stream::iter(pieces)))
            }
            Framing::Stalled => {
                let first = stream::iter([frame(&self.body[..1])]);
                BodyExt::boxed(StreamBody::new(first.chain(stream::pending())))
            }
        };
        request.body(body).unwrap()
    }
}

#[derive(Clone, Copy)]
pub struct Client {
    pub address: SocketAddr,
    pub version: Version,
}

impl Client {
    /// Returns at the head of the response.
    pub async fn open(self, call: Call) -> Response<Incoming> {
        let io = TokioIo::new(connect_from(call.host, self.address).await);
        let request = call.into_request(self.version);
        if self.version == Version::HTTP_2 {
            let (mut sender, connection) =
                http2::handshake(TokioExecutor::new(), io).await.unwrap();
            tokio::spawn(connection);
            sender.send_request(request).await.unwrap()
        } else {
            let (mut sender, connection) = http1::handshake(io).await.unwrap();
            tokio::spawn(connection);
            sender.send_request(request).await.unwrap()
        }
    }

    pub async fn send(self, call: Call) -> Reply {
        Reply::read(self.open(call).await).await
    }

    pub fn spawn(self, call: Call) -> JoinHandle<Reply> {
        tokio::spawn(self.send(call))
    }

    /// Sends each call in turn, and compares its [verdict](Reply::verdict).
    pub async fn expect(self, rows: impl IntoIterator<Item = (Call, &str)>) {
        for (row, (call, verdict)) in rows.into_iter().enumerate() {
            let path = call.path;
            assert_eq!(
                self.send(call).await.verdict(),
                verdict,
                "row {row}, {path}"
            );
        }
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    pub async fn read(response: Response<Incoming>) -> Self {
        let (head, body) = response.into_parts();
        Self {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.collect().await.unwrap().to_bytes(),
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    /// The status, then the code if it is a refusal: `200`, or `429 rate_limited`.
    pub fn verdict(&self) -> String {
        match self.json()["error"]["code"].as_str() {
            Some(code) => format!("{} {code}", self.status),
            None => self.status.to_string(),
        }
    }
}

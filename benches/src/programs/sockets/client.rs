//! An HTTP/1 client on one connection, and wrk.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::process::Command;

use bytes::Bytes;
use http::request::Builder;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::net::TcpSocket;

pub struct Client(SendRequest<Full<Bytes>>);

impl Client {
    pub async fn connect(server: SocketAddr) -> Self {
        Self::connect_from(Ipv4Addr::LOCALHOST.into(), server).await
    }

    pub async fn connect_from(source: IpAddr, server: SocketAddr) -> Self {
        assert!(source.is_loopback() && server.ip().is_loopback());
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((source, 0).into()).unwrap();
        let stream = socket.connect(server).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let (sender, connection) = handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        Self(sender)
    }

    /// The status and the body; a status of 0 if the connection failed.
    pub async fn send(&mut self, request: Builder, body: Bytes) -> (u16, Bytes) {
        let request = request
            .header("host", "localhost")
            .body(Full::new(body))
            .unwrap();
        let exchange = async {
            self.0.ready().await?;
            let (head, body) = self.0.send_request(request).await?.into_parts();
            hyper::Result::Ok((head.status.as_u16(), body.collect().await?.to_bytes()))
        };
        exchange.await.unwrap_or_default()
    }

    pub async fn get(&mut self, path: &str) -> u16 {
        self.send(http::Request::get(path), Bytes::new()).await.0
    }
}

pub struct Load {
    pub requests: f64,
    pub per_second: f64,
    /// As a share of the requests.
    pub refused: f64,
}

/// From 32 connections.
pub fn wrk(server: SocketAddr, seconds: u32) -> Load {
    wrk_with(server, seconds, &[])
}

pub fn wrk_with(server: SocketAddr, seconds: u32, flags: &[&str]) -> Load {
    let mut command = Command::new("wrk");
    command.args(flags);
    command.args([
        "-t1",
        "-c32",
        &format!("-d{seconds}s"),
        &format!("http://{server}/"),
    ]);
    let output = String::from_utf8(command.output().expect("wrk").stdout).unwrap();
    let number = |marker: &str| {
        let line = output.lines().find(|line| line.contains(marker))?;
        line.split_whitespace()
            .find_map(|word| word.parse::<f64>().ok())
    };
    let requests = number("requests in").unwrap();
    Load {
        requests,
        per_second: number("Requests/sec").unwrap(),
        refused: number("Non-2xx").unwrap_or(0.0) / requests,
    }
}

//! HTTP/1.1 by hand, for tests of when bytes are written and whether a connection lasts.

use http::{HeaderMap, HeaderName};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::{Client, Reply, connect_from};

pub struct Wire(BufReader<TcpStream>);

impl Wire {
    pub async fn to(server: &Client) -> Self {
        Self(BufReader::new(connect_from(1, server.address).await))
    }

    /// Writes a head and the start of a body in one piece. Each of `headers` ends in CRLF.
    pub async fn request(&mut self, line: &str, headers: &str, body: &str) {
        let text = format!("{line} HTTP/1.1\r\nhost: localhost\r\n{headers}\r\n{body}");
        self.write(text.as_bytes()).await;
    }

    pub async fn write(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.expect("the server reads on");
    }

    pub async fn stop_writing(&mut self) {
        self.0.shutdown().await.unwrap();
    }

    /// Reads a response that declares its length.
    pub async fn reply(&mut self) -> Reply {
        let status = self.line().await[9..12].parse().unwrap();
        let mut headers = HeaderMap::new();
        while let Some((name, value)) = self.line().await.split_once(':') {
            let name: HeaderName = name.parse().unwrap();
            headers.append(name, value.trim().parse().unwrap());
        }
        let length = headers["content-length"].to_str().unwrap();
        let mut body = vec![0; length.parse().unwrap()];
        self.0.read_exact(&mut body).await.unwrap();
        let body = body.into();
        Reply {
            status,
            headers,
            body,
        }
    }

    async fn line(&mut self) -> String {
        let mut line = String::new();
        let read = self.0.read_line(&mut line).await.unwrap();
        assert_ne!(read, 0, "the server closed the connection");
        line
    }
}

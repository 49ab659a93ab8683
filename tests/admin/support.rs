use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, Bytes};
use axum::response::Response;
use axum::routing::any;
use http::Request;
use serde_json::Value;
use tempfile::TempDir;
use tower::ServiceExt;
use tower_weir::admin::Admin;
use tower_weir::policy::{Policy, PolicyLayer};

pub const TOKEN: &str = "open-sesame";
pub const KEY: &str = "sk-live-4f9a2c7e81b3d05x7Qp2";
/// From `printf key:KEY | sha256sum`. Bans are stored under it, so it must never change.
pub const KEY_ID: &str = "6d2b822bf1f01849";
pub const CLIENT: &str = "192.0.2.1";

/// A guarded service, and its admin.
#[derive(Clone)]
pub struct Server {
    pub admin: Admin,
    pub api: Router,
    pub app: Router,
}

pub fn admin() -> Admin {
    Admin::with_token(TOKEN).unwrap()
}

/// Echoes bodies, and never answers `/hang`.
pub fn service() -> Router {
    Router::new()
        .route("/hang", any(std::future::pending::<()>))
        .fallback(async |body: Bytes| body)
}

pub fn policy_file(text: &str) -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("policy.toml");
    std::fs::write(&path, text).unwrap();
    (folder, path)
}

pub fn request(method: &str, url: &str) -> http::request::Builder {
    Request::builder().method(method).uri(url)
}

pub fn request_from(client: &str, method: &str, url: &str) -> http::request::Builder {
    request(method, url).extension(SocketAddr::new(client.parse().unwrap(), 4000))
}

pub async fn text_of(response: Response) -> String {
    let bytes = axum::body::to_bytes(response.into_body(), usize::MAX).await;
    String::from_utf8(bytes.unwrap().into()).unwrap()
}

/// For what another thread or task does.
pub async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !holds().await {
        assert!(Instant::now() < deadline, "waited in vain");
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

impl Server {
    pub fn new(admin: Admin, guarded: Router) -> Self {
        let (api, app) = (admin.router(), guarded.layer(admin.layer()));
        Self { admin, api, app }
    }

    pub fn with_layer(layer: PolicyLayer) -> Self {
        Self::new(admin().policy(&layer.handle()), service().layer(layer))
    }

    pub fn with_policy(toml: &str) -> Self {
        Self::with_layer(PolicyLayer::new(Policy::from_toml(toml).unwrap()).unwrap())
    }

    pub async fn raw(&self, method: &str, url: &str, body: &str) -> Response {
        let request = request(method, url).header("authorization", format!("Bearer {TOKEN}"));
        let request = request.body(Body::from(body.to_owned())).unwrap();
        self.api.clone().oneshot(request).await.unwrap()
    }

    pub async fn call(&self, method: &str, url: &str, body: &str) -> (u16, Value) {
        let response = self.raw(method, url, body).await;
        assert_eq!(response.headers()["content-type"], "application/json");
        let status = response.status().as_u16();
        (
            status,
            serde_json::from_str(&text_of(response).await).unwrap(),
        )
    }

    pub async fn get(&self, url: &str) -> Value {
        let (status, answer) = self.call("GET", url, "").await;
        assert_eq!(status, 200, "{answer}");
        answer
    }

    pub async fn put(&self, url: &str, body: &str) -> Value {
        let (status, answer) = self.call("PUT", url, body).await;
        assert_eq!(status, 200, "{answer}");
        answer
    }

    pub async fn post(&self, url: &str, body: Value) -> Value {
        let (status, answer) = self.call("POST", url, &body.to_string()).await;
        assert_eq!(status, 200, "{answer}");
        answer
    }

    pub async fn visit_with(&self, url: &str, headers: &[(&str, &str)]) -> u16 {
        let add = |request: http::request::Builder, (name, value): &(&str, &str)| {
            request.header(*name, *value)
        };
        let request = headers.iter().fold(request_from(CLIENT, "GET", url), add);
        self.send(request, ()).await.status().as_u16()
    }

    pub async fn send(&self, request: http::request::Builder, body: impl Into<Body>) -> Response {
        let request = request.body(body.into()).unwrap();
        self.app.clone().oneshot(request).await.unwrap()
    }

    pub async fn visit_from(&self, client: &str, method: &str, url: &str) -> u16 {
        self.send(request_from(client, method, url), ())
            .await
            .status()
            .as_u16()
    }

    pub async fn visit(&self, url: &str) -> u16 {
        self.visit_from(CLIENT, "GET", url).await
    }

    pub fn hang(&self) -> tokio::task::JoinHandle<u16> {
        let server = self.clone();
        tokio::spawn(async move { server.visit("/hang").await })
    }
}

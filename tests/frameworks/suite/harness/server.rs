//! Serves the application behind any stack of layers.

use std::net::{SocketAddr, TcpListener};
use std::ops::Deref;
use std::sync::Arc;

use actix_web::web::{ServiceConfig, scope};
use axum::Router;
use http::Version;
use tokio::sync::Semaphore;

use super::Client;
use super::app::{on_actix, on_axum};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framework {
    Axum,
    Actix,
}

#[derive(Clone, Copy, Debug)]
pub struct Target {
    pub framework: Framework,
    pub version: Version,
}

impl Target {
    /// The first layer is the outermost.
    pub fn serve(self, layers: &[&dyn AnyLayer]) -> Server {
        let ends = Arc::new(Semaphore::new(0));
        let mut server = match self.framework {
            Framework::Axum => {
                let routes = on_axum::routes(ends.clone());
                let app = layers
                    .iter()
                    .rfold(routes, |app, layer| layer.around_axum(app));
                Server::axum(app, self.version)
            }
            Framework::Actix => {
                let ends = ends.clone();
                let routes: Routes = Arc::new(move |config| on_actix::routes(config, ends.clone()));
                let routes = layers
                    .iter()
                    .rfold(routes, |app, layer| layer.around_actix(app));
                serve_actix!(self.version, move || {
                    actix_web::App::new().configure(|config| routes(config))
                })
            }
        };
        server.ends = ends;
        server
    }
}

/// Stops when dropped. As a [`Client`], it talks to itself.
pub struct Server {
    client: Client,
    ends: Arc<Semaphore>,
    stop: Box<dyn Fn()>,
}

impl Server {
    pub fn new(address: SocketAddr, version: Version, stop: impl Fn() + 'static) -> Self {
        Self {
            client: Client { address, version },
            ends: Arc::new(Semaphore::new(0)),
            stop: Box::new(stop),
        }
    }

    pub fn listener() -> (TcpListener, SocketAddr) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let address = listener.local_addr().unwrap();
        (listener, address)
    }

    /// Lets one response from `/stream` end.
    pub fn end_stream(&self) {
        self.ends.add_permits(1);
    }

    fn axum(app: Router, version: Version) -> Self {
        let (listener, address) = Self::listener();
        let listener = tokio::net::TcpListener::from_std(listener).unwrap();
        let app = app.into_make_service_with_connect_info::<SocketAddr>();
        let task = tokio::spawn(axum::serve(listener, app).into_future());
        Self::new(address, version, move || task.abort())
    }

    /// Runs actix-web on a thread of its own, so that it can stop after the test's runtime has.
    pub fn actix(
        version: Version,
        start: impl FnOnce(TcpListener) -> actix_web::dev::Server + Send + 'static,
    ) -> Self {
        let (listener, address) = Self::listener();
        let (send_handle, handle) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            actix_web::rt::System::new().block_on(async {
                let server = start(listener);
                send_handle.send(server.handle()).unwrap();
                server.await
            })
        });
        let handle = handle.recv().unwrap();
        Self::new(address, version, move || drop(handle.stop(false)))
    }
}

impl Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        (self.stop)();
    }
}

type Routes = Arc<dyn Fn(&mut ServiceConfig) + Send + Sync>;

/// Hides a layer's type, so that each framework's server is compiled once.
pub trait AnyLayer {
    fn around_axum(&self, inner: Router) -> Router;
    fn around_actix(&self, inner: Routes) -> Routes;
}

macro_rules! any_layer {
    ($($layer:ty),*) => {$(
        impl AnyLayer for $layer {
            fn around_axum(&self, inner: Router) -> Router {
                inner.layer(self.clone())
            }

            fn around_actix(&self, inner: Routes) -> Routes {
                let layer = self.clone();
                Arc::new(move |config| {
                    let routes = scope("").configure(|config| inner(config));
                    config.service(routes.wrap(layer.clone()));
                })
            }
        }
    )*};
}

any_layer!(
    tower_weir::BacklogLayer,
    tower_weir::BodyLimitLayer,
    tower_weir::CheckLayer,
    tower_weir::ConcurrencyLimitLayer,
    tower_weir::DownloadLayer,
    tower_weir::IpFilterLayer,
    tower_weir::Limits,
    tower_weir::MemoryLayer,
    tower_weir::RateLimitLayer,
    tower_weir::ThroughputLayer,
    tower_weir::policy::PolicyLayer
);

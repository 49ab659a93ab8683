use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::cap_body;
use crate::gate::body::RequestBody;
use crate::gate::body::{BodyRule, BodyRules};
use crate::gate::contract::{Decision, Gate, Pass, ResponseHead};
use crate::gate::limit::{Handle, Options, Single};
use crate::rejection::Responder;
use crate::request::RequestHead;

/// Caps the size of a request's body, with 413 `body_too_large`.
///
/// A declared length is refused before the handler runs. A streamed body fails at the cap, and the
/// 413 replaces whatever the handler makes of that. axum's extractors have their own cap of 2 MB:
/// lift it with `DefaultBodyLimit::disable()`.
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::post};
/// use tower::ServiceExt;
/// use tower_weir::BodyLimitLayer;
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let app = Router::new()
///     .route("/", post(|text: String| async { text }))
///     .route_layer(BodyLimitLayer::new(4));
///
/// let request = Request::post("/").body(Body::from("too long")).unwrap();
/// assert_eq!(app.oneshot(request).await.unwrap().status(), 413);
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct BodyLimitLayer(Arc<Config>);

#[derive(Clone, Debug)]
struct Config {
    options: Options,
    max_body: Arc<AtomicU64>,
}

impl BodyLimitLayer {
    /// At most `max_body` bytes.
    pub fn new(max_body: u64) -> Self {
        Self(Arc::new(Config {
            options: Options::new("body"),
            max_body: Arc::new(max_body.into()),
        }))
    }
}

common_options!(BodyLimitLayer, "body");

impl Handle<BodyLimitLayer> {
    /// Changes the cap for requests that arrive from now on.
    pub fn set_max_body(&self, max_body: u64) {
        self.0.0.max_body.store(max_body, Relaxed);
    }
}

impl Single for BodyLimitLayer {
    fn options(&self) -> &Options {
        &self.0.options
    }
}

impl Gate for BodyLimitLayer {
    type Pass = CapPass;
    type Body<B> = RequestBody<B>;

    fn decide(&self, head: &RequestHead<'_>) -> Decision<CapPass> {
        let Config { options, max_body } = &*self.0;
        if let Err(screened) = options.screen(head) {
            return Decision::refuse_or_default(screened);
        }
        cap_body(&options.ledger, max_body.load(Relaxed), head.body_length())
            .map_or_else(Decision::Refuse, Decision::Admit)
            .counted_in(&options.ledger, CapPass)
    }

    fn responder(&self) -> Responder {
        self.0.options.responder.clone()
    }
}

#[derive(Default)]
pub struct CapPass(Option<Box<dyn BodyRule>>);

impl Pass for CapPass {
    type Retained = ();

    fn end(&mut self, _: &mut impl ResponseHead) {}

    fn has_body_rules(&self) -> bool {
        self.0.is_some()
    }

    fn take_body_rules(&mut self) -> BodyRules {
        Vec::from_iter(self.0.take())
    }
}

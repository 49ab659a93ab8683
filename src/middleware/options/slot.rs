use std::fmt;
use std::sync::Arc;

use crate::algorithm::Pin;

/// Keeps a request's slots taken while its work goes on without it. Clones share them.
///
/// When a client leaves, the handler is dropped, but a blocking job or a spawned task runs on. Move
/// a `Slot` into it, and the slots are free only once the response has ended and every clone is
/// dropped. The same keeps a WebSocket's slot.
///
/// `give_slot(true)` puts one in the extensions of every request that passes, also an exempt one.
/// On actix-web, take it with `web::ReqData<Slot>`.
///
/// ```
/// use axum::{Extension, Router, body::Body, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_weir::{ConcurrencyLimitLayer, Slot};
///
/// async fn search(Extension(slot): Extension<Slot>) -> String {
///     let job = tokio::task::spawn_blocking(move || {
///         let _slot = slot;
///         "hits".to_owned()
///     });
///     job.await.unwrap()
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let slots = ConcurrencyLimitLayer::new(8).give_slot(true);
/// let app = Router::new().route("/", get(search)).route_layer(slots);
/// assert_eq!(app.oneshot(Request::new(Body::empty())).await.unwrap().status(), 200);
/// # }
/// ```
#[derive(Clone)]
pub struct Slot {
    _pins: Arc<(Vec<Pin>, Option<Slot>)>,
}

impl Slot {
    /// `outer` is the one that a layer further out has given.
    pub(crate) fn new(pins: Vec<Pin>, outer: Option<Self>) -> Self {
        let _pins = Arc::new((pins, outer));
        Self { _pins }
    }
}

impl fmt::Debug for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Slot").finish_non_exhaustive()
    }
}

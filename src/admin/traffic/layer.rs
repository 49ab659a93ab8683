use std::fmt;
use std::sync::Arc;

use super::Traffic;
use super::clients::Client;
use super::entry::Draft;
use super::identify::Identify;
use crate::RequestHead;
use crate::algorithm::Nanos;
use crate::middleware::body::RequestBody;
use crate::middleware::body::{BodyRules, Ruled};
use crate::middleware::contract::{Decision, Gate, Pass, ResponseHead};
use crate::middleware::service::{ForAxum, Weir};
use crate::rejection::Responder;

/// Feeds the busiest clients and the access log of an [`Admin`](crate::admin::Admin). It refuses
/// and delays nothing.
///
/// Put it outside every limit, so that it sees their refusals. With the `actix` feature it is
/// actix-web middleware too.
///
/// ```
/// use axum::{Router, body::Body, http::Request, routing::get};
/// use tower::ServiceExt;
/// use tower_weir::admin::Admin;
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), tower::BoxError> {
/// let admin = Admin::guarded_by_own_auth();
/// let app = Router::new().route("/search", get(|| async { "hits" })).layer(admin.layer());
/// app.oneshot(Request::get("/search").body(Body::empty())?).await?;
///
/// let clients = admin.router().oneshot(Request::get("/clients").body(Body::empty())?).await?;
/// let text = axum::body::to_bytes(clients.into_body(), 1 << 20).await?;
/// assert!(str::from_utf8(&text)?.contains(r#""search":1"#));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct TrafficLayer(Arc<Config>);

#[derive(Clone)]
struct Config {
    traffic: Arc<Traffic>,
    identify: Identify,
    samples_clients: bool,
}

impl TrafficLayer {
    /// Whether requests count towards the busiest clients. Default: true.
    ///
    /// Without that, and while no access log is on, a request costs one atomic load.
    #[must_use]
    pub fn sample_clients(mut self, sample: bool) -> Self {
        Arc::make_mut(&mut self.0).samples_clients = sample;
        self
    }

    /// The same layer, with a service that takes and gives axum's own body.
    pub fn for_axum(self) -> ForAxum<Self> {
        ForAxum(self)
    }

    pub(in crate::admin) fn new(traffic: Arc<Traffic>, identify: Identify) -> Self {
        Self(Arc::new(Config {
            traffic,
            identify,
            samples_clients: true,
        }))
    }

    fn observe(&self, head: &RequestHead<'_>, logs: bool) -> TrafficPass {
        let Config {
            traffic,
            identify,
            samples_clients,
        } = &*self.0;
        let identity = identify.request(head);
        let sample = samples_clients.then(|| {
            let (client, now) = (Client::from(&identity), traffic.clock.now());
            // On arrival, so that requests which wait or are abandoned count too.
            traffic.clients.count_request(client, identity.action, now);
            (traffic.clone(), client, now)
        });
        let draft = logs
            .then(|| Draft::begin(traffic, head, identity.address))
            .flatten();
        TrafficPass { sample, draft }
    }
}

impl<S> tower_layer::Layer<S> for TrafficLayer {
    type Service = Weir<S, Self>;

    fn layer(&self, inner: S) -> Self::Service {
        Weir::new(inner, self.clone())
    }
}

impl Gate for TrafficLayer {
    type Pass = TrafficPass;
    type Body<B> = RequestBody<B>;

    #[inline]
    fn decide(&self, head: &RequestHead<'_>, pass: &mut TrafficPass) -> Decision {
        let logs = self.0.traffic.log.is_on();
        if logs || self.0.samples_clients {
            *pass = self.observe(head, logs);
        }
        Decision::Admit
    }
}

#[derive(Default)]
pub struct TrafficPass {
    sample: Option<(Arc<Traffic>, Client, Nanos)>,
    draft: Option<Arc<Draft>>,
}

impl Pass for TrafficPass {
    type Retained = ();

    #[inline]
    fn end(&mut self, response: &mut impl ResponseHead) {
        if self.sample.is_none() && self.draft.is_none() {
            return;
        }
        let rejection = response.rejection();
        if let (Some((traffic, client, arrived)), Some(_)) = (self.sample.take(), &rejection) {
            traffic.clients.count_rejection(client, arrived);
        }
        if let Some(draft) = self.draft.take() {
            draft.answer(response.status(), rejection);
        }
    }

    #[inline]
    fn has_body_rules(&self) -> bool {
        self.draft.as_ref().is_some_and(|draft| draft.wants_body())
    }

    fn take_body_rules(&mut self) -> BodyRules {
        let draft = self.draft.as_ref().filter(|draft| draft.wants_body());
        Vec::from_iter(draft.map(|draft| Ruled::new(draft.tap(), Responder::default())))
    }
}

impl fmt::Debug for TrafficLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TrafficLayer")
            .field("samples_clients", &self.0.samples_clients)
            .finish_non_exhaustive()
    }
}

#[cfg(feature = "actix")]
crate::actix::transforms!(TrafficLayer);

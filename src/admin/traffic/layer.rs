use std::fmt;
use std::sync::Arc;

use http::StatusCode;

use super::Traffic;
use super::clients::Client;
use super::entry::Draft;
use super::identify::Identify;
use crate::RequestHead;
use crate::algorithm::Nanos;
use crate::limits::Answer;
use crate::middleware::body::RequestBody;
use crate::middleware::decision::{Admission, Decision, Gate, Observer};
use crate::middleware::service::{ForAxum, Weir};
use crate::rejection::{Refused, Rejection, Responder};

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
    /// Without that, and while no access log is on, a request costs next to nothing.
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

    fn observe(&self, head: &RequestHead<'_>, logs: bool) -> Observed {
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
        Observed { sample, draft }
    }
}

impl<S> tower_layer::Layer<S> for TrafficLayer {
    type Service = Weir<S, Self>;

    fn layer(&self, inner: S) -> Self::Service {
        Weir::new(inner, self.clone())
    }
}

impl Gate for TrafficLayer {
    type Body<B> = RequestBody<B>;

    fn decide(&self, head: &RequestHead<'_>, admission: &mut Admission) -> Result<(), Refused> {
        let (responder, logs) = (Responder::default(), self.0.traffic.log.is_on());
        let mut decision = Decision::new(admission, &responder);
        if logs || self.0.samples_clients {
            let observed = self.observe(head, logs);
            if let Some(draft) = observed.draft.as_ref().filter(|draft| draft.wants_body()) {
                decision.accept(Answer::Rule(Box::new(draft.tap())));
            }
            decision.admission.observe(Box::new(observed));
        }
        decision.finish()
    }
}

struct Observed {
    sample: Option<(Arc<Traffic>, Client, Nanos)>,
    draft: Option<Arc<Draft>>,
}

impl Observer for Observed {
    fn answered(&mut self, status: StatusCode, rejection: Option<&Rejection>) {
        if let (Some((traffic, client, arrived)), Some(_)) = (self.sample.take(), rejection) {
            traffic.clients.count_rejection(client, arrived);
        }
        if let Some(draft) = &self.draft {
            draft.answer(status, rejection.cloned());
        }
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

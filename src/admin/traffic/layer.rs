use std::fmt;
use std::sync::Arc;

use http::StatusCode;

use super::clients::Client;
use super::entry::{Draft, MAX_METHOD_BYTES};
use super::identify::Identify;
use super::{Traffic, redact};
use crate::RequestHead;
use crate::admin::bans::OwnBans;
use crate::algorithm::Nanos;
use crate::limits::Answer;
use crate::middleware::body::RequestBody;
use crate::middleware::decision::{Admission, Decision, Gate, Observer};
use crate::middleware::options::{Caller, Refusal};
use crate::middleware::service::{ForAxum, Weir};
use crate::policy::Action;
use crate::rejection::{Refused, Rejection, Responder};
use crate::text::start_of;

/// Of what the holders of slots are shown to run.
const MAX_PATH_BYTES: usize = 256;

/// Feeds the busiest clients, the holders of slots and the access log of an
/// [`Admin`](crate::admin::Admin). It delays nothing. Where there is no policy to do so, it refuses the
/// clients that an operator has banned.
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
    bans: Arc<OwnBans>,
    samples_clients: bool,
}

impl TrafficLayer {
    /// Whether requests count towards the busiest clients, and are named as holders of slots. Default: true.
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

    pub(in crate::admin) fn new(
        traffic: Arc<Traffic>,
        identify: Identify,
        bans: Arc<OwnBans>,
    ) -> Self {
        Self(Arc::new(Config {
            traffic,
            identify,
            bans,
            samples_clients: true,
        }))
    }

    fn observe(&self, head: &RequestHead<'_>, logs: bool) -> Observed {
        let (traffic, identity) = (&self.0.traffic, self.0.identify.request(head));
        let (client, action) = (Client::from(&identity), identity.action);
        let path = redact::url(start_of(head.path(), MAX_PATH_BYTES), None);
        let request = [start_of(head.method(), MAX_METHOD_BYTES), &path].join(" ");
        let caller = Arc::new(Caller::new(identity.address, identity.key, request));
        let sample = self.0.samples_clients.then(|| {
            let mut sample = Sample {
                traffic: traffic.clone(),
                caller: caller.clone(),
                client,
                arrived: traffic.clock.now(),
                uncounted_key: Some(action),
            };
            // On arrival, so that requests which wait or are abandoned count too.
            traffic
                .addresses
                .count_request(&client, action, sample.arrived);
            if !identity.may_have_claim {
                sample.count_key(sample.arrived);
            }
            sample
        });
        let draft = logs
            .then(|| Draft::begin(traffic, head, caller.clone()))
            .flatten();
        Observed {
            caller,
            sample,
            draft,
        }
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
        let address = || self.0.identify.address(head);
        let ban = self.0.bans.refusal(head, address);
        if logs || self.0.samples_clients {
            let mut observed = self.observe(head, logs);
            if let Some(Refusal { rejection, .. }) = &ban {
                observed.answered(rejection.status(), Some(rejection));
            } else if let Some(draft) = observed.draft.as_ref().filter(|it| it.wants_body()) {
                decision.accept(Answer::Rule(Box::new(draft.tap())));
            }
            decision.admission.caller = Some(observed.caller.clone());
            decision.admission.gives_caller = true;
            decision.admission.observe(Box::new(observed));
        }
        ban.into_iter().for_each(|ban| decision.refuse(ban));
        decision.finish()
    }
}

struct Observed {
    caller: Arc<Caller>,
    sample: Option<Sample>,
    draft: Option<Arc<Draft>>,
}

/// A request among the busiest clients.
struct Sample {
    traffic: Arc<Traffic>,
    caller: Arc<Caller>,
    client: Client,
    arrived: Nanos,
    /// Set until it has been counted for its key. A token is, once the policy has said whose it is.
    uncounted_key: Option<Action>,
}

impl Sample {
    fn count_key(&mut self, now: Nanos) {
        if let Some((action, key)) = self.uncounted_key.take().zip(self.caller.key()) {
            self.traffic.keys.count_request(key, action, now);
        }
    }

    fn end(&mut self, is_refused: bool) {
        let mut counted = self.arrived;
        if self.uncounted_key.is_some() {
            counted = self.traffic.clock.now();
            self.count_key(counted);
        }
        if is_refused {
            self.traffic
                .addresses
                .count_rejection(&self.client, self.arrived);
            self.caller
                .key()
                .inspect(|key| self.traffic.keys.count_rejection(key, counted));
        }
    }
}

impl Drop for Sample {
    fn drop(&mut self) {
        self.end(false);
    }
}

impl Observer for Observed {
    fn answered(&mut self, status: StatusCode, rejection: Option<&Rejection>) {
        if let Some(mut sample) = self.sample.take() {
            sample.end(rejection.is_some());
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

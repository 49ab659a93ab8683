//! The service behind the policy, which notes what reaches it and for how long.

use std::sync::{Arc, Mutex};

use axum::body::Body;
use futures_util::stream;
use http::{Request, Response};
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep};
use tower::BoxError;
use tower_weir::service::RequestBody;

use super::traffic::{Fault, Plan};
use crate::harness::ms;

#[derive(Default)]
pub struct Backend(Mutex<Vec<Served>>);

#[derive(Clone)]
pub struct Served {
    pub plan: Plan,
    pub sent: Instant,
    pub start: Instant,
    /// When the response's body ended, or the request was dropped.
    pub end: Option<Instant>,
    /// Its body broke a rule, so its tokens may have gone back.
    pub refunded: bool,
}

struct InFlight(Arc<Backend>, usize);

impl Backend {
    /// In order of arrival, without the exempt.
    pub fn served(&self) -> Vec<Served> {
        let mut served = self.0.lock().unwrap().clone();
        assert!(served.iter().all(|served| served.end.is_some()));
        served.retain(|served| !served.plan.is_exempt());
        served
    }

    pub fn serve(
        self: Arc<Self>,
        plan: Plan,
        sent: Instant,
        request: Request<RequestBody<Body>>,
    ) -> impl Future<Output = Result<Response<Body>, BoxError>> {
        let mut served = self.0.lock().unwrap();
        let in_flight = InFlight(self.clone(), served.len());
        served.push(Served {
            plan,
            sent,
            start: Instant::now(),
            end: None,
            refunded: false,
        });
        async move {
            if let Err(error) = request.into_body().collect().await {
                in_flight.note(|served| served.refunded = true);
                return Err(error);
            }
            sleep(ms(plan.work)).await;
            match plan.fault {
                // Unlike `panic!`, this prints nothing.
                Fault::Panic => std::panic::resume_unwind(Box::new(())),
                Fault::Error => return Err("failed".into()),
                _ => {}
            }
            Ok(Response::new(Body::from_stream(stream::once(async move {
                sleep(ms(plan.work)).await;
                drop(in_flight);
                Ok::<_, BoxError>("done")
            }))))
        }
    }
}

impl InFlight {
    fn note(&self, change: impl FnOnce(&mut Served)) {
        change(&mut self.0.0.lock().unwrap()[self.1]);
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.note(|served| served.end = Some(Instant::now()));
    }
}

//! Real threads on a paused clock, so that the race is real and the count is exact.

use std::convert::Infallible;

use axum::body::Body;
use futures_util::FutureExt;
use http::{Request, Response};
use tower::{Layer, Service, service_fn};
use tower_weir::key::ApiKey;
use tower_weir::{Quota, RateLimitLayer};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_flood_from_several_threads_burns_no_tokens() {
    let limit = || RateLimitLayer::new(Quota::per_second(100).burst(1)).queue(10, secs(5));
    for layer in [
        limit(),
        limit().per(ApiKey::new()),
        limit().fair_by(ApiKey::new()),
    ] {
        let answer = async |_: Request<Body>| Ok::<_, Infallible>(Response::new(Body::empty()));
        let (service, runtime) = (
            layer.layer(service_fn(answer)),
            tokio::runtime::Handle::current(),
        );
        let flood = || {
            let (_inside, mut service) = (runtime.enter(), service.clone());
            for _ in 0..200 {
                let mut response = Box::pin(service.call(get().key("a").0));
                if (&mut response).now_or_never().is_none() {
                    runtime.spawn(response);
                }
            }
        };
        for _ in 0..100 {
            std::thread::scope(|scope| [(); 3].map(|()| drop(scope.spawn(flood))));
            tokio::time::sleep(ms(50)).await;
        }
        let admitted = layer.handle().stats().admitted;
        assert!((499..=501).contains(&admitted), "{admitted}");
    }
}

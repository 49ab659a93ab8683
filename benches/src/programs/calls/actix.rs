//! What a per-address limit adds to an admitted request on actix-web.

use std::future::ready;
use std::hint::black_box;
use std::net::{IpAddr, SocketAddr};

use actix_governor::{Governor, GovernorConfigBuilder};
use actix_web::dev::{Service, ServiceRequest, ServiceResponse, Transform, fn_service};
use actix_web::test::TestRequest;
use actix_web::{Error, HttpResponse};
use tower_weir::RateLimitLayer;
use tower_weir::key::ClientIp;
use tower_weir_benches::report::ratio;

use crate::limiters::{BURST, our_quota};
use crate::timing::{Cost, addresses, at_once, race, time_inputs};

pub fn run() {
    let inner = fn_service(|request: ServiceRequest| {
        ready(Ok::<_, Error>(
            request.into_response(HttpResponse::Ok().finish()),
        ))
    });
    let ours = RateLimitLayer::new(our_quota()).per(ClientIp::new());
    let ours = at_once(ours.new_transform(inner.clone())).unwrap();
    let mut config = GovernorConfigBuilder::default();
    let config = config
        .seconds_per_request(1)
        .burst_size(BURST)
        .finish()
        .unwrap();
    let theirs = at_once(Governor::new(&config).new_transform(inner.clone())).unwrap();

    let peers = addresses(10_000);
    let [bare, ours, theirs] = race([
        &mut || time(&inner, &peers),
        &mut || time(&ours, &peers),
        &mut || time(&theirs, &peers),
    ]);
    let theirs = ("actix-governor", theirs.beyond(bare).nanos);
    ratio(
        "one per-address layer",
        "ns",
        ours.beyond(bare).nanos,
        theirs,
        1.0,
    );
}

fn time<S, B>(service: &S, peers: &[IpAddr]) -> Cost
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error>,
{
    let request = |n: usize| {
        let peer = SocketAddr::new(peers[n % peers.len()], 4_000);
        TestRequest::get().peer_addr(peer).to_srv_request()
    };
    // A test request owns a whole application's state, whose drop would drown the layer's cost.
    let request = |n| {
        let (head, payload) = request(n).into_parts();
        (ServiceRequest::from_parts(head.clone(), payload), head)
    };
    let mut heads = Vec::with_capacity(20_000);
    time_inputs(heads.capacity(), request, |(request, head)| {
        let response = at_once(black_box(service).call(request)).unwrap();
        assert!(black_box(&response).status().is_success());
        heads.push(head);
    })
}

//! `for_axum()`: the places where a service must take and give axum's own body.

use std::convert::Infallible;
use std::net::SocketAddr;

use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use axum::{Router, ServiceExt as _};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tower::util::{BoxCloneService, option_layer};
use tower::{Layer, ServiceBuilder, ServiceExt};
use tower_weir::key::ClientIp;
use tower_weir::{
    BacklogLayer, BodyLimitLayer, ConcurrencyLimitLayer, IpFilterLayer, Limits, MemoryLayer, Quota,
    ThroughputLayer,
};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn every_layer_fits_option_layer_and_a_boxed_service() {
    macro_rules! answers {
        ($($layer:expr => $status:literal,)*) => {$(
            let optional = app(option_layer(Some($layer.for_axum())));
            assert_eq!(chunked(5, 1).send(&optional).await.status, $status);
            let boxed: BoxCloneService<Request, Response, Infallible> =
                BoxCloneService::new($layer.for_axum().layer(app(())));
            assert_eq!(boxed.oneshot(chunked(5, 1).0).await.unwrap().status(), $status);
        )*};
    }
    answers! {
        hourly(0) => 429,
        ConcurrencyLimitLayer::new(1) => 200,
        BodyLimitLayer::new(4) => 413,
        ThroughputLayer::new(Quota::per_second(1)) => 200,
        MemoryLayer::new().limit_bytes(u64::MAX) => 200,
        BacklogLayer::new() => 200,
        IpFilterLayer::new().allow("::1".parse().unwrap()) => 403,
        Limits::new().with(hourly(1)).with(BodyLimitLayer::new(4)) => 413,
    }
    #[cfg(feature = "policy")]
    {
        use tower_weir::policy::{Policy, PolicyLayer};
        let policy = Policy::from_toml("limits.l.max_body = 4").unwrap();
        answers! { PolicyLayer::new(policy.clone()).unwrap() => 413, }
    }
}

#[tokio::test(start_paused = true)]
async fn from_fn_goes_directly_inside_a_body_limit() {
    let plain = from_fn(async |request: Request, next: Next| next.run(request).await);
    let stack = ServiceBuilder::new().layer(BodyLimitLayer::new(4).for_axum());
    let app = app(stack.layer(plain));
    assert_eq!(chunked(4, 1).send(&app).await.body, "4");
    assert_eq!(chunked(5, 1).outcome(&app).await, "body_too_large");
}

#[tokio::test(start_paused = true)]
async fn a_slot_still_lasts_until_the_body_ends() {
    let app = app(ConcurrencyLimitLayer::new(1).for_axum());
    let unread = get().head(&app).await;
    assert_eq!(get().outcome(&app).await, "queue_full");
    drop(unread);
    assert_eq!(passed(&app, 2, |_| get()).await, 2);
}

#[tokio::test]
async fn limits_go_around_a_whole_router() {
    let limits = Limits::new().with(hourly(1).per(ClientIp::new()));
    let service = limits.for_axum().layer(Router::new().fallback("hits"));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let service = service.into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(axum::serve(listener, service).into_future());

    for expected in ["hits", "rate_limited"] {
        let (mut stream, mut answer) = (TcpStream::connect(address).await.unwrap(), String::new());
        stream.write_all(b"GET / HTTP/1.0\r\n\r\n").await.unwrap();
        stream.read_to_string(&mut answer).await.unwrap();
        assert!(answer.contains(expected), "{answer}");
    }
}

//! A body that is refused after it has made work still counts as a request.

use std::convert::Infallible;

use axum::body::Body;
use http::Response;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{Quota, RateLimitLayer};

use crate::harness::*;

const GZIPPED: &str = "POST /_bulk content-encoding=gzip";
const COUNTED: &str = "max_counted_body = 1000\nlimits.documents.max_operations = 2";

#[tokio::test(start_paused = true)]
async fn it_costs_its_own_client_a_request_and_no_operations() {
    for (request, body, verdict) in [
        (
            GZIPPED,
            gzip(bulk("index:a*999")),
            "documents body_too_large",
        ),
        (GZIPPED, gzip("no JSON\n"), "documents malformed_body"),
        (
            GZIPPED,
            gzip(bulk("index:a*3")),
            "documents too_many_operations",
        ),
        (
            "POST /_bulk",
            b"no JSON\n".to_vec(),
            "documents malformed_body",
        ),
    ] {
        let app = App::elastic(&format!(
            "{COUNTED}
            limits.each = {{ per = 'ip', rate = '2/day' }}
            limits.ingest.operations = '3/day'"
        ));
        for expected in [verdict, verdict, "each rate_limited"] {
            assert_eq!(app.send((request, body.clone())).await.verdict, expected);
        }
        app.expect(&[("POST /_bulk bulk=index:a*2 ip=192.0.2.2", OK)])
            .await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_further_out_keeps_its_token() {
    let inner = service_fn(async |_| Ok::<_, Infallible>(Response::new(Body::empty())));
    let layers = (
        RateLimitLayer::new(Quota::per_day(1)),
        App::elastic(COUNTED).layer,
    );
    let service = layers.layer(inner);
    for status in [400, 429] {
        let request = (GZIPPED, gzip("no JSON\n")).into_request();
        assert_eq!(
            service.clone().oneshot(request).await.unwrap().status(),
            status
        );
    }
}

#[tokio::test(start_paused = true)]
async fn bodies_that_never_end_are_limited_too_and_those_that_do_pay_once() {
    let app = App::elastic(&format!(
        "{COUNTED}\nlimits.each = {{ per = 'ip', rate = '2/day' }}"
    ));
    let start = gzip(bulk("index:a"))[..20].to_vec();
    let _open = [(); 2].map(|()| app.start((GZIPPED, stalled(start.clone()))));
    assert_eq!(
        app.send((GZIPPED, stalled(start))).await.verdict,
        "each rate_limited"
    );

    let other = format!("{GZIPPED} ip=192.0.2.2");
    for expected in [OK, OK, "each rate_limited"] {
        assert_eq!(
            app.send((&*other, gzip(bulk("index:a")))).await.verdict,
            expected
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_does_not_make_them_free() {
    let app = App::elastic(&format!(
        "{COUNTED}\nlimits.each = {{ rate = '1/s', max_wait = '2s' }}"
    ));
    let mut read = 0;
    for _ in 0..20 {
        read += u32::from(app.send((GZIPPED, gzip("no JSON\n"))).await.status == 400);
    }
    assert_eq!(read, 3);
}

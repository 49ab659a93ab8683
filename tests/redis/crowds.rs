//! Many buckets at once are no outage.

use std::time::Duration;

use futures_util::future::join_all;
use tower::{Layer, Service, service_fn};
use tower_weir::OnFailure;

use crate::instance::{Instance, ok, options, request, yearly};
use crate::server::Server;

/// The timeout is far above the time of one call, and below that of all the calls together.
#[cfg(feature = "policy")]
#[tokio::test]
async fn a_bulk_to_thousands_of_indexes_leaves_a_spent_limit_spent() {
    use axum::body::Body;
    use tower::ServiceExt;
    use tower_weir::policy::{Policy, PolicyLayer};

    let (server, logs) = (Server::start(), crate::instance::Logs::capture());
    let policy = Policy::from_toml(&format!(
        "engine = 'elasticsearch'
        store = {{ redis = '{}', timeout = '150ms' }}
        limits.each = {{ per = 'index', rate = '1/day', shared = true }}",
        server.url()
    ));
    let layer = PolicyLayer::new(policy.unwrap()).unwrap();
    let store = layer.handle().store().unwrap();
    crate::server::wait_until("it connects", || store.stats().available);
    let bulk = async |indexes: std::ops::Range<u32>| {
        let item = |index| format!("{{\"delete\":{{\"_index\":\"i{index}\",\"_id\":\"1\"}}}}\n");
        let body = Body::from(indexes.map(item).collect::<String>());
        let request = http::Request::post("/_bulk").body(body).unwrap();
        let response = layer.layer(service_fn(ok)).oneshot(request).await;
        response.unwrap().status()
    };

    assert_eq!(bulk(0..1).await, 200);
    assert_eq!(bulk(1..4_001).await, 200);
    assert_eq!(bulk(0..1).await, 429);
    assert_eq!(bulk(4_000..8_000).await, 429);
    // What the refused one took has gone back.
    assert_eq!(bulk(4_001..8_000).await, 200);
    let stats = store.stats();
    assert_eq!((stats.failures, stats.fallbacks), (0, 0));
    assert_eq!((logs.count("is away"), server.keys().len()), (0, 8_000));
}

#[tokio::test]
async fn a_full_line_for_redis_does_not_open_a_spent_limit() {
    let server = Server::start();
    assert_eq!(Instance::on(&server, yearly(1)).status("k", 1).await, 200);
    let options = options(&server).on_failure(OnFailure::Local);
    let instance = Instance::new(options.timeout(Duration::from_secs(600)), yearly(1));
    instance.wait_until_available();
    server.pause();
    let mut service = instance.limit.layer(service_fn(ok));
    let crowd = (0..65_536).map(|key| service.call(request(&key.to_string(), 1)));
    let _crowd: Vec<_> = crowd.collect();
    let statuses = join_all([instance.status("k", 1), instance.status("new", 1)]).await;
    assert_eq!(statuses, [503, 503]);
    assert!(instance.store.stats().available);
}

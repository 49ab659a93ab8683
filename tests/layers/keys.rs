//! Key extractors other than `ClientIp`.

use tower_weir::key::{ApiKey, ClientIp, Extension, Header, KeyExtractor, MissingKey, PathSegment};
use tower_weir::{ConcurrencyLimitLayer, Format, QuotaHeaders, RequestHead};

use crate::support::*;

#[derive(Clone, Hash)]
struct User(u32);

/// For each call, 1 if its key is new and 0 if an earlier call had it.
async fn fresh<const N: usize>(key: impl KeyExtractor, calls: [Call; N]) -> Vec<u8> {
    let replies = race(&app(hourly(1).per(key)), calls).await;
    replies
        .iter()
        .map(|reply| u8::from(reply.0 == "ok"))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn an_api_key_is_the_same_wherever_it_is_sent() {
    for (name, value) in [
        ("authorization", "Bearer k"),
        ("authorization", "bearer   k"),
        ("authorization", "ApiKey k"),
        ("authorization", "Basic k"),
        ("api-key", "k"),
        ("x-meili-api-key", "k"),
        ("x-algolia-api-key", "k"),
        ("x-typesense-api-key", "k"),
    ] {
        let calls = [
            get().key("k"),
            get().header(name, value),
            get().key("K"),
            get(),
        ];
        assert_eq!(
            fresh(ApiKey::new(), calls).await,
            [1, 0, 1, 1],
            "{name}: {value}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn each_extractor_tells_its_keys_apart() {
    let calls = ["a", "a", "b"].map(|tenant| get().header("x-tenant", tenant));
    assert_eq!(fresh(Header::new("X-Tenant"), calls).await, [1, 0, 1]);
    let calls = ["/i/a/x", "/i/%61/y", "/i//a", "/i/b"].map(|path| get().path(path));
    assert_eq!(fresh(PathSegment::new(1), calls).await, [1, 0, 0, 1]);
    let calls = [(1, "a"), (1, "b"), (2, "a")].map(|(id, key)| get().extension(User(id)).key(key));
    assert_eq!(fresh(Extension::<User>::new(), calls).await, [1, 0, 1]);
    let calls = ["GET", "GET", "PUT"].map(|method| get().method(method));
    assert_eq!(
        fresh(|head: &RequestHead| Some(head.method().to_owned()), calls).await,
        [1, 0, 1]
    );
}

#[tokio::test(start_paused = true)]
async fn the_parts_of_a_key_do_not_run_together() {
    let calls = [("ab", "/c"), ("a", "/bc"), ("ab", "/d"), ("ab", "/c")];
    let calls = calls.map(|(key, path)| get().key(key).path(path));
    assert_eq!(
        fresh((ApiKey::new(), PathSegment::new(0)), calls).await,
        [1, 1, 1, 0]
    );
    let calls = [
        get().header("a", 1),
        get().header("b", 1),
        get().header("b", 1),
    ];
    assert_eq!(
        fresh(Header::new("a").or(Header::new("b")), calls).await,
        [1, 1, 0]
    );
}

#[tokio::test(start_paused = true)]
async fn requests_with_no_key_share_skip_or_are_refused() {
    for (choice, expected) in [
        (MissingKey::Share, [200, 429]),
        (MissingKey::Skip, [200, 200]),
        (MissingKey::Refuse, [401, 401]),
    ] {
        let rate = hourly(1).per(ApiKey::new()).on_missing_key(choice);
        let slots = ConcurrencyLimitLayer::new(1)
            .per(ApiKey::new())
            .on_missing_key(choice);
        for app in [app(rate), app(slots)] {
            let responses = [get().head(&app).await, get().key("").head(&app).await];
            assert_eq!(get().key("a").outcome(&app).await, "ok");
            assert_eq!(
                responses.map(|response| response.status().as_u16()),
                expected
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn invented_keys_do_not_beat_the_limit_per_address() {
    let (address, key) = (
        || hourly(5).per(ClientIp::new()),
        || hourly(2).per(ApiKey::new()),
    );
    for app in [app((address(), key())), app((key(), address()))] {
        assert_eq!(
            passed(&app, 30, |i| get().peer("192.0.2.1").key(i)).await,
            5
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_reaches_no_log_response_or_debug_output() {
    for format in [Format::Json, Format::Problem, Format::Elasticsearch] {
        let layer = hourly(1)
            .per(ApiKey::new())
            .mapper(format)
            .quota_headers(QuotaHeaders::Ietf10);
        let app = app(layer.clone());
        let call = || get().key("s3cret").path("/?x-algolia-api-key=s3cret");
        let replies = [call().send(&app).await, call().send(&app).await];
        assert_eq!(replies[1].status, 429);
        let (stats, log, request) = (layer.handle().stats(), logged(""), call().0);
        let head = RequestHead::from(&request);
        assert!(!log.is_empty());
        assert!(!format!("{replies:?}{layer:?}{stats:?}{log:?}{head:?}").contains("s3cret"));
    }
}

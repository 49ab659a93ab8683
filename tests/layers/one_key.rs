//! Naming a key, to read or reset it; and the extractors that apps choose at run time.

use axum::Router;
use axum::routing::get as route;
use tower_weir::RequestHead;
use tower_weir::key::{
    ApiKey, ClientIp, Extension, Header, KeyExtractor, MatchedPath, PathSegment,
};

use crate::support::{Call, app, get, hourly, logged, passed};

#[derive(Clone, Hash)]
struct UserId(u64);

fn caller() -> Call {
    let call = get()
        .path("/my%20books/x")
        .key("sk-1")
        .header("x-team", "red")
        .peer("2001:db8::7");
    call.extension(UserId(42)).extension(7_u32)
}

#[tokio::test(start_paused = true)]
async fn each_kind_of_key_is_found_by_its_text() {
    let or_address = || Header::new("x-absent").or(ClientIp::new());
    let cases: [(Box<dyn KeyExtractor>, &[&str]); 12] = [
        (Box::new(ApiKey::new()), &[" sk-1 "]),
        (Box::new(Header::new("x-team")), &["red"]),
        (Box::new(Header::new("x-absent")), &[""]),
        (Box::new(PathSegment::new(0)), &["my books"]),
        (Box::new(ClientIp::new()), &["2001:db8::/64"]),
        (Box::new(Extension::<u32>::new()), &["7"]),
        (
            Box::new(Extension::<UserId>::new().parse_with(|it| it.parse().ok().map(UserId))),
            &["42"],
        ),
        (
            Box::new(|head: &RequestHead| Some(head.method().to_owned())),
            &["GET"],
        ),
        (Box::new(ApiKey::new().or(ClientIp::new())), &["sk-1"]),
        (Box::new(or_address()), &["2001:db8::9"]),
        (
            Box::new((ApiKey::new(), or_address())),
            &["sk-1", "2001:db8::7"],
        ),
        (
            Box::new((Header::new("x-absent"), ApiKey::new())),
            &["", "sk-1"],
        ),
    ];
    for (key, name) in cases {
        let limit = hourly(3).per(key);
        let (handle, app) = (limit.handle(), app(limit));
        assert_eq!(passed(&app, 2, |_| caller()).await, 2);
        let balance = handle.balance(name).await.unwrap();
        assert_eq!(
            (balance.remaining, balance.full_in.as_secs()),
            (1, 2_400),
            "{name:?}"
        );
        handle.reset(name).await.unwrap();
        assert_eq!(passed(&app, 9, |_| caller()).await, 3, "{name:?}");
    }
    assert_eq!(
        (logged("a key was reset").len(), logged("sk-1").len()),
        (12, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn reading_or_resetting_one_key_leaves_the_others_and_the_table_alone() {
    let limit = hourly(1).per(ApiKey::new()).max_keys(1);
    let (handle, app) = (limit.handle(), app(limit));
    assert_eq!(handle.balance(&["a"]).await.unwrap().remaining, 1);
    assert_eq!(handle.stats().keys, 0);
    assert_eq!(passed(&app, 3, |at| get().key(at)).await, 2);
    // It has no bucket of its own, and the one that it shares is spent.
    assert_eq!(handle.balance(&["2"]).await.unwrap().remaining, 0);
    handle.reset(&["2"]).await.unwrap();
    assert_eq!(passed(&app, 3, |at| get().key(at)).await, 0);
}

#[tokio::test]
async fn a_key_that_cannot_be_named_is_an_error_that_says_why() {
    let handles = [
        (hourly(1).handle(), "expected no key"),
        (
            hourly(1).per(ClientIp::new()).handle(),
            "expected an IP address",
        ),
        (
            hourly(1).per(Extension::<u64>::new()).handle(),
            "reads as a `u64`",
        ),
        (
            hourly(1).per(Extension::<UserId>::new()).handle(),
            "`parse_with`",
        ),
        (
            hourly(1).per((ApiKey::new(), ClientIp::new())).handle(),
            "2 parts",
        ),
    ];
    for (handle, words) in handles {
        let error = handle.reset(&["sk-1"]).await.unwrap_err();
        let text = error.to_string();
        assert!(
            text.contains(words) && !text.contains("sk-1") && !error.is_store_unavailable(),
            "{text}"
        );
    }
}

#[tokio::test]
async fn a_route_is_one_key_whatever_its_parameters() {
    let limit = hourly(2).per(MatchedPath::new());
    let routes = Router::new()
        .route("/{index}/search", route(async || ()))
        .route("/{index}", route(async || ()));
    let app = Router::new().nest("/v1", routes).route_layer(limit.clone());
    assert_eq!(
        passed(&app, 5, |at| get().path(&format!("/v1/{at}/search"))).await,
        2
    );
    assert_eq!(get().path("/v1/books").outcome(&app).await, "ok");
    assert_eq!(
        limit
            .handle()
            .balance(&["/v1/{index}"])
            .await
            .unwrap()
            .remaining,
        1
    );

    get()
        .send(&crate::support::app(hourly(2).per(MatchedPath::new())))
        .await;
    assert_eq!(logged("add the limit with `route_layer`").len(), 1);
}

#[cfg(unix)]
#[tokio::test]
async fn a_proxy_on_a_unix_socket_is_believed_only_if_that_was_asked_for() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{UnixListener, UnixStream};

    let folder = tempfile::tempdir().unwrap();
    for (trust, expected) in [(true, [200, 200, 429]), (false, [200, 429, 429])] {
        let (path, client) = (
            folder.path().join(trust.to_string()),
            ClientIp::new().trust_unix_socket(trust),
        );
        let app = app(hourly(1).per(client));
        tokio::spawn(axum::serve(UnixListener::bind(&path).unwrap(), app.clone()).into_future());
        for (chain, status) in ["192.0.2.1", "192.0.2.2", "192.0.2.9, 192.0.2.1"]
            .into_iter()
            .zip(expected)
        {
            let (mut socket, mut answer) =
                (UnixStream::connect(&path).await.unwrap(), String::new());
            let request = format!("GET / HTTP/1.0\r\nx-forwarded-for: {chain}\r\n\r\n");
            socket.write_all(request.as_bytes()).await.unwrap();
            socket.read_to_string(&mut answer).await.unwrap();
            assert_eq!(answer[9..12], status.to_string(), "{trust}, {chain}");
        }
        let over_tcp = |at| {
            get()
                .peer("198.51.100.1")
                .header("x-forwarded-for", format!("10.0.0.{at}"))
        };
        assert_eq!(passed(&app, 3, over_tcp).await, 1);
    }
}

#[tokio::test]
async fn a_key_of_a_limit_on_calls_is_not_taken_for_the_total() {
    let limit = hourly(1);
    let (handle, layer) = (limit.handle(), limit.for_any().per(|tenant: &u32| *tenant));
    let service = tower::service_fn(async |_: u32| Ok::<_, tower::BoxError>(()));
    let service = tower::Layer::layer(&layer, service);
    assert!(tower::ServiceExt::oneshot(service, 7).await.is_ok());
    let error = handle.reset(&[]).await.unwrap_err();
    assert!(error.to_string().contains("`for_any`"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_handle_follows_the_options_that_are_set_after_it_was_taken() {
    let limit = hourly(10);
    let handle = limit.handle();
    let app = app(limit.per(ApiKey::new()).cost(|_| 2));
    assert_eq!(passed(&app, 2, |_| get().key("a")).await, 2);
    assert_eq!(handle.balance(&["a"]).await.unwrap().remaining, 6);
}

#[tokio::test(start_paused = true)]
async fn a_handle_stays_with_its_layer_if_that_is_in_use() {
    let by_key = hourly(10).per(ApiKey::new());
    let handle = by_key.handle();
    let _by_address = app(by_key.clone().per(ClientIp::new()));
    assert_eq!(passed(&app(by_key), 4, |_| get().key("a")).await, 4);
    assert_eq!(handle.balance(&["a"]).await.unwrap().remaining, 6);
}

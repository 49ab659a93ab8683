//! Where a layer can be put, and beside what.

use std::collections::HashSet;
use std::io::Read;

use actix_web::dev::{Service, ServiceResponse};
use actix_web::middleware::{
    Compress, Condition, DefaultHeaders, ErrorHandlerResponse, ErrorHandlers, Logger, NormalizePath,
};
use actix_web::{App, HttpMessage, web};
use http::Version;
use tower_weir::key::Extension;
use tower_weir::{BodyLimitLayer, ConcurrencyLimitLayer, Rejection};

use crate::harness::{allowance, bounded, get, post};

const LIMITED: &str = "429 rate_limited";

#[tokio::test]
async fn a_layer_covers_its_app_scope_resource_or_route() {
    let limits = [("app", 6), ("scope", 2), ("resource", 1), ("route", 1)];
    let limits = limits.map(|(name, requests)| allowance(requests).name(name));
    let server = serve_actix!(Version::HTTP_11, move || {
        let [app, scope, resource, route] = limits.clone();
        let ok = || web::to(async || "ok");
        App::new()
            .wrap(app)
            .service(web::scope("/scope").wrap(scope).default_service(ok()))
            .service(web::resource("/resource").wrap(resource).route(ok()))
            .route("/route", ok().wrap(route))
            .default_service(ok())
    });
    let rows = [
        ("/scope/a", None),
        ("/scope/b", None),
        ("/scope/c", Some("scope")),
        ("/resource", None),
        ("/resource", Some("resource")),
        ("/route", None),
        ("/route", Some("route")),
        ("/", None),
        ("/", None),
        ("/", Some("app")),
    ];
    for (path, refused_by) in rows {
        let reply = bounded(server.send(get(path))).await;
        assert_eq!(reply.status, refused_by.map_or(200, |_| 429), "{path}");
        assert_eq!(reply.json()["error"]["limit"].as_str(), refused_by);
    }
}

#[tokio::test]
async fn all_four_workers_share_one_bucket() {
    let limit = allowance(2);
    let server = serve_actix!(Version::HTTP_11, move || {
        let worker = format!("{:?}", std::thread::current().id());
        App::new()
            .wrap(limit.clone())
            .wrap(DefaultHeaders::new().add(("x-worker", worker)))
            .default_service(web::to(async || "ok"))
    });
    let (mut workers, mut admitted) = (HashSet::new(), 0);
    for _ in 0..16 {
        let reply = bounded(server.send(get("/"))).await;
        workers.insert(reply.headers["x-worker"].clone());
        admitted += u32::from(reply.status == 200);
    }
    assert_eq!((workers.len(), admitted), (4, 2));
}

#[derive(Clone, Hash)]
struct User(String);

fn name_the_limit<B>(
    mut response: ServiceResponse<B>,
) -> actix_web::Result<ErrorHandlerResponse<B>> {
    let rejection = response.response().extensions().get::<Rejection>().cloned();
    let limit = rejection.unwrap().limit().parse()?;
    response
        .headers_mut()
        .insert("x-limit".parse().unwrap(), limit);
    Ok(ErrorHandlerResponse::Response(
        response.map_into_left_body(),
    ))
}

#[tokio::test]
async fn layers_compose_with_the_middleware_of_actix_web() {
    let per_user = allowance(1).per(Extension::<User>::new());
    let (slots, cap) = (ConcurrencyLimitLayer::new(8), BodyLimitLayer::new(16));
    let server = serve_actix!(Version::HTTP_11, move || {
        App::new()
            .wrap(cap.clone())
            .wrap(Logger::default())
            .wrap(Condition::new(true, per_user.clone()))
            .wrap_fn(|request, inner| {
                let user = User(request.query_string().into());
                request.extensions_mut().insert(user);
                inner.call(request)
            })
            .wrap(ErrorHandlers::new().default_handler(name_the_limit))
            .wrap(slots.clone())
            .wrap(Compress::default())
            .wrap(NormalizePath::trim())
            .route("/json", web::to(async |json: web::Json<Vec<u8>>| json))
    });
    let json = |path, text: &'static str| {
        let call = post(path, 0).header("content-type", "application/json");
        call.body(text).chunked()
    };
    let rows = [
        (
            json("/json?ann", "[1,2,3,4,5,6,7,8,9]"),
            "413 body_too_large",
        ),
        (json("/json/?ann", "[1]"), "200"),
        (json("/json?ann", "[1]"), LIMITED),
        (json("/json?bob", "[1]"), "200"),
    ];
    bounded(server.expect(rows)).await;

    let compressed = json("/json?bob", "[1]").header("accept-encoding", "gzip");
    let reply = bounded(server.send(compressed)).await;
    let mut text = String::new();
    flate2::read::GzDecoder::new(&reply.body[..])
        .read_to_string(&mut text)
        .unwrap();
    assert!(text.contains("rate_limited"), "{text}");
    assert_eq!(reply.header("x-limit"), Some("rate"));
}

//! The layer as actix-web middleware.

use actix_web::test::{TestRequest, call_service, init_service};
use actix_web::{App, web};
use tower_weir::{Quota, RateLimitLayer};

use crate::support::*;

#[test]
fn it_sees_clients_bodies_and_refusals() {
    actix_web::rt::System::new().block_on(send_two_requests());
}

async fn send_two_requests() {
    let server = Server::new(admin(), service());
    server.put("/access-log", r#"{"duration":"1h"}"#).await;
    let app = App::new()
        .default_service(web::to(async |body: web::Bytes| body))
        .wrap(RateLimitLayer::new(Quota::per_day(1)))
        .wrap(server.admin.layer());
    let app = init_service(app).await;
    for status in [200, 429] {
        let request = TestRequest::post().peer_addr(([192, 0, 2, 1], 4000).into());
        let request = request.set_payload("text").to_request();
        assert_eq!(call_service(&app, request).await.status(), status);
    }
    let client = &server.get("/clients").await["clients"][0];
    assert_eq!(client["address"], CLIENT);
    assert_eq!([&client["write"], &client["rejected"]], [2, 1]);
    assert_eq!(
        server.get("/access-log").await["entries"][0]["body"],
        "text"
    );
}

//! What a handler can say to the limits around it.

use actix_web::{App, HttpResponse, test, web};
use tower_weir::policy::{Policy, PolicyLayer};
use tower_weir::{Allowance, Format, Reason, Rejection};

use crate::harness::allowance;

#[tokio::test]
async fn its_own_refusal_gets_the_layer_s_format_and_costs_nothing() {
    let refuse = async || Err::<String, _>(Rejection::new(Reason::Backlog, "merges", "merging"));
    let app = App::new()
        .wrap(allowance(1))
        .wrap(allowance(1).mapper(Format::Algolia));
    let app = test::init_service(app.default_service(web::to(refuse))).await;
    for _ in 0..2 {
        let response = test::call_service(&app, test::TestRequest::default().to_request()).await;
        assert_eq!(response.headers().get_all("retry-after").count(), 1);
        assert_eq!(
            test::read_body(response).await,
            r#"{"message":"merging","status":429}"#
        );
    }
}

#[tokio::test]
async fn it_charges_more_through_an_allowance_or_a_header() {
    let search = async |allowance: web::ReqData<Allowance>| {
        allowance.charge(4);
        HttpResponse::Ok()
            .insert_header(("x-rows", "30"))
            .body(allowance.remaining().to_string())
    };
    let policy = Policy::from_toml("limits.rows = { rate = '99/day', cost_header = 'x-rows' }");
    let policy = PolicyLayer::new(policy.unwrap()).unwrap();
    let app = App::new()
        .wrap(allowance(10).give_allowance(true))
        .wrap(policy.clone());
    let app = test::init_service(app.default_service(web::to(search))).await;
    assert_eq!(
        test::call_and_read_body(&app, test::TestRequest::default().to_request()).await,
        "5"
    );
    assert_eq!(
        policy.handle().balances("rows", &[]).await.unwrap()[0].remaining,
        68
    );
}

//! The shape of refusals, and quota headers.

use serde_json::{Value, json};
use tower_weir::Format;

use crate::harness::App;

#[tokio::test]
async fn a_refusal_has_the_engines_shape_unless_another_is_chosen() {
    #[rustfmt::skip]
    let shapes = [
        ("", "/error/message"),
        ("engine = 'elasticsearch'", "/error/root_cause/0/reason"),
        ("engine = 'opensearch'", "/error/reason"),
        ("engine = 'meilisearch'", "/message"),
        ("engine = 'qdrant'", "/status/error"),
        ("engine = 'algolia'", "/message"),
        ("engine = 'qdrant'\nresponse.format = 'json'", "/error/message"),
        ("response.format = 'problem'", "/detail"),
    ];
    for (settings, pointer) in shapes {
        let limit = "limits.l = { rate = '0/s', status = 503, message = 'Not now' }";
        let reply = App::new(&format!("{settings}\n{limit}"))
            .send("GET /")
            .await;
        let body: Value = serde_json::from_slice(&reply.body).unwrap();
        assert_eq!(body.pointer(pointer), Some(&json!("Not now")), "{settings}");
        assert_eq!(reply.status, 503);
    }
}

#[tokio::test]
async fn a_mapper_overrides_the_policys_format() {
    let app = App::elastic("limits.l = { rate = '0/s', message = 'No' }");
    let reply = App::of(app.layer.mapper(Format::Algolia))
        .send("GET /")
        .await;
    assert_eq!(reply.body, r#"{"message":"No","status":429}"#);
}

#[tokio::test(start_paused = true)]
async fn quota_headers_describe_each_limit_and_then_the_one_that_refuses() {
    type Headers<'a> = &'a [(&'a str, &'a str)];
    #[rustfmt::skip]
    let cases: [(&str, Headers, Headers); 3] = [
        ("none", &[], &[]),
        (
            "ietf-10",
            &[("ratelimit", r#""a";r=99;t=1, "b";r=0;t=60"#), ("ratelimit-policy", r#""a";q=100;w=60, "b";q=1;w=60"#)],
            &[("ratelimit", r#""b";r=0;t=60"#), ("ratelimit-policy", r#""b";q=1;w=60"#)],
        ),
        (
            "x-ratelimit",
            &[("x-ratelimit-limit", "1"), ("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", "60")],
            &[("x-ratelimit-limit", "1"), ("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", "60")],
        ),
    ];
    for (style, admitted, refused) in cases {
        let app = App::new(&format!(
            "response.headers = '{style}'
            limits.a.rate = '100/min'
            limits.b.rate = '1/min'
            limits.trial = {{ rate = '1/day', watch = true }}"
        ));
        for (expected, retry_after) in [(admitted, None), (refused, Some("60"))] {
            let headers = app.send("GET /").await.headers;
            let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap());
            let names = headers.keys().map(|name| name.as_str());
            let quota = names.filter(|name| name.contains("ratelimit"));
            let mut quota: Vec<_> = quota.map(|name| (name, text(name).unwrap())).collect();
            quota.sort();
            assert_eq!((&*quota, text("retry-after")), (expected, retry_after));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn operations_are_not_passed_off_as_a_registered_unit() {
    let app = App::elastic("response.headers = 'ietf-10'\nlimits.a.operations = '9/s'");
    let policy = &app.send("GET /_search").await.headers["ratelimit-policy"];
    assert_eq!(policy, r#""a";q=9;weir-unit="operations";w=1"#);
}

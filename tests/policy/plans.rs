//! What a billing plan needs: calendar quotas, a reported cost, and one key's balance.

use std::convert::Infallible;

use http::{Request, Response};
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::Quota;
use tower_weir::policy::{Limit, Policy, PolicyLayer};

use crate::harness::{App, IntoRequest, OK, layer, policy};

/// The upstream answers with the request's own headers.
async fn send(layer: &PolicyLayer, request: &str) -> u16 {
    let mirror = service_fn(async |request: Request<_>| {
        let mut response = Response::new(String::new());
        *response.headers_mut() = request.into_parts().0.headers;
        Ok::<_, Infallible>(response)
    });
    let response = layer.layer(mirror).oneshot(request.into_request()).await;
    response.unwrap().status().as_u16()
}

async fn left(layer: &PolicyLayer, key: &[&str]) -> Vec<(&'static str, u64, u64)> {
    let balances = layer.handle().balances("plan", key).await.unwrap();
    balances
        .iter()
        .map(|it| (it.unit, it.remaining, it.debt))
        .collect()
}

#[tokio::test(start_paused = true)]
async fn a_response_reports_what_its_request_has_cost() {
    let layer = layer("limits.plan = { per = 'api_key', rate = '100/h', cost_header = 'X-Rows' }");
    for (rows, remaining) in [
        ("10", 89),
        ("2.1", 85),
        ("-5", 84),
        ("NaN", 83),
        ("9ms", 82),
        ("0", 81),
    ] {
        assert_eq!(
            send(&layer, &format!("GET / x-api-key=a x-rows={rows}")).await,
            200
        );
        assert_eq!(
            left(&layer, &["a"]).await,
            [("requests", remaining, 0)],
            "{rows}"
        );
    }
    assert_eq!(send(&layer, "GET / x-api-key=a x-rows=1e99").await, 200);
    assert_eq!(send(&layer, "GET / x-api-key=a").await, 429);
    assert_eq!(send(&layer, "GET / x-api-key=b").await, 200);
}

#[tokio::test(start_paused = true)]
async fn the_cost_goes_to_operations_if_the_limit_has_them() {
    let layer = layer(
        "engine = 'elasticsearch'\n\
         limits.plan = { per = ['ip', 'index'], rate = '9/h', operations = '50/h', cost_header = 'x-rows' }",
    );
    assert_eq!(
        send(&layer, "POST /_bulk x-rows=60 bulk=index:logs*3").await,
        200
    );
    let key = ["logs", "192.0.2.1"];
    assert_eq!(
        left(&layer, &key).await,
        [("requests", 8, 0), ("operations", 0, 13)]
    );
    layer.handle().reset("plan", &key).await.unwrap();
    assert_eq!(
        left(&layer, &key).await,
        [("requests", 9, 0), ("operations", 50, 0)]
    );
}

#[tokio::test(start_paused = true)]
async fn a_calendar_quota_is_read_written_and_reset_on_time() {
    let text =
        "limits.plan = { rate = '2 per calendar month +5:30' }\nlimits.slots.concurrency = 1";
    let quota = Quota::per_calendar_month(2).utc_offset_minutes(330);
    assert_eq!(
        policy(text).limit("plan"),
        Some(&Limit::builder().rate(quota).build().unwrap())
    );
    let json = serde_json::to_string(&policy(text)).unwrap();
    assert!(
        json.contains(r#""2/calendar month at UTC+05:30""#),
        "{json}"
    );
    assert_eq!(Policy::from_json(&json).unwrap(), policy(text));

    let app = App::new(text);
    app.expect(&[("GET /", OK), ("GET /", OK), ("GET /", "plan rate_limited")])
        .await;
    let balance = app.handle.balances("plan", &[]).await.unwrap()[0];
    tokio::time::advance(balance.full_in / 2).await;
    app.expect(&[("GET /", "plan")]).await;
    tokio::time::advance(balance.full_in - balance.full_in / 2).await;
    app.expect(&[("GET /", OK), ("GET /", OK), ("GET /", "plan")])
        .await;

    for (name, words) in [("slots", "has a balance"), ("nothing", "no limit named")] {
        assert!(
            app.handle
                .balances(name, &[])
                .await
                .unwrap_err()
                .to_string()
                .contains(words)
        );
    }
}

/// Released policies had their periods read by that crate.
#[test]
fn a_period_is_as_long_as_humantime_says() {
    let units = "ns nsec nanos us usec µs ms msec millis s sec secs second seconds m min mins minute minutes \
        h hr hrs hour hours d day days w wk wks week weeks month months y yr yrs year years";
    for unit in units.split(' ') {
        for number in ["1", "007", "2.5", "0.25", "1h2", "1.5d 3"] {
            let Ok(period) = humantime::parse_duration(&format!("{number}{unit}")) else {
                continue;
            };
            let limit = Limit::from_json(&format!(r#"{{"rate": "3/{number}{unit}"}}"#));
            assert_eq!(
                limit,
                Limit::builder().rate(Quota::new(3, period)).build(),
                "{number}{unit}"
            );
        }
    }
}

#[tokio::test]
async fn a_key_with_too_few_parts_is_told_their_order() {
    let layer = layer("limits.plan = { per = ['ip', 'api_key'], rate = '1/s' }");
    let error = layer.handle().reset("plan", &["sk-1"]).await.unwrap_err();
    assert!(error.to_string().contains("(api_key, ip)"), "{error}");
}

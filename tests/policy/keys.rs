//! Which requests share an allowance.

use crate::harness::{App, OK};

#[tokio::test]
async fn per_gives_each_key_its_own_allowance() {
    // The first two requests have the same key, and the third has another.
    #[rustfmt::skip]
    let cases = [
        ("'ip'", ["GET /a ip=192.0.2.7", "GET /b ip=::ffff:192.0.2.7", "GET /a ip=192.0.2.8"]),
        ("'ip'", ["GET /a ip=2001:db8::1", "GET /a ip=2001:db8::2", "GET /a ip=2001:db8:0:1::1"]),
        ("'api_key'", ["GET /a x-api-key=k", "GET /b api-key=k", "GET /a x-api-key=other"]),
        ("'api_key'", ["GET /a", "GET /b ip=192.0.2.8", "GET /a x-api-key=k"]),
        ("'index'", ["GET /a/_search", "PUT /a/_doc/1", "GET /b/_search"]),
        ("'index'", ["GET /a*/_search", "GET /_search", "GET /a/_search"]),
        ("'index'", ["GET /_all/_search", "GET /b*,c*/_search", "GET /b/_search"]),
        ("'index'", ["GET /a,b/_search", "POST /_bulk bulk=index:b", "GET /c/_search"]),
        ("'host'", ["GET /a host=node:1", "GET http://NODE:1/b", "GET /a host=node:2"]),
        ("'header:X-Team'", ["GET /a x-team=red", "GET /b x-team=red", "GET /a x-team=blue"]),
        ("'path:first'", ["GET /a/1", "GET /a/2", "GET /b/1"]),
        ("['ip', 'index']", ["GET /a/_search", "GET /a/_count", "GET /a/_search ip=192.0.2.8"]),
        ("['ip', 'index']", ["GET /a/_search", "GET /a/_count", "GET /b/_search"]),
        ("['header:a', 'header:b']", ["GET /a a=xy b=z", "GET /a b=z a=xy", "GET /a a=x b=yz"]),
        ("['header:a', 'header:b']", ["GET /a a=x", "GET /b a=x", "GET /a b=x"]),
    ];
    for (per, [first, same, other]) in cases {
        for measure in ["rate = '1/day'", "concurrency = 1"] {
            let app = App::elastic(&format!(
                "limits.l = {{ match.path = '/{{first}}/*', per = {per}, {measure} }}"
            ));
            let _in_flight = app.hold(first).await;
            app.expect(&[(same, "l"), (other, OK)]).await;
        }
    }
}

#[tokio::test]
async fn without_per_all_share_one_allowance() {
    let app = App::elastic("limits.l.rate = '1/day'");
    let other = "PUT /b/_doc/1 ip=192.0.2.8 x-api-key=k";
    app.expect(&[("GET /a/_search", OK), (other, "l")]).await;
}

#[tokio::test]
async fn keys_beyond_max_keys_share_one_allowance_and_push_no_one_out() {
    let app = App::new("limits.l = { per = 'header:k', rate = '1/day', max_keys = 20 }");
    let mut admitted = 0;
    for key in 0..200 {
        admitted += u32::from(app.send(&*format!("GET / k={key}")).await.verdict == OK);
    }
    assert!((2..=21).contains(&admitted), "{admitted}");
    assert!(app.stats("l").keys <= 20);
    app.expect(&[("GET / k=0", "l")]).await;
}

//! Which of several matching limits apply.

use crate::harness::{App, OK};

#[tokio::test]
async fn only_the_highest_priority_applies_among_the_same_per_and_measure() {
    let rivals: [(&str, &[&str]); 8] = [
        ("per = 'ip', rate = '9/s', priority = 1", &["rival"]),
        ("per = 'ip', rate = '9/s', priority = -1", &["base"]),
        ("per = 'ip', rate = '9/s'", &["base", "rival"]),
        (
            "per = 'host', rate = '9/s', priority = 1",
            &["base", "rival"],
        ),
        (
            "per = 'ip', concurrency = 9, priority = 1",
            &["base", "rival"],
        ),
        (
            "per = 'ip', rate = '9/s', priority = 1, watch = true",
            &["base", "rival"],
        ),
        (
            "per = 'ip', rate = '9/s', priority = 1, enabled = false",
            &["base"],
        ),
        (
            "per = 'ip', rate = '9/s', priority = 1, match.path = '/x'",
            &["base"],
        ),
    ];
    for (rival, applied) in rivals {
        let base = "per = 'ip', rate = '9/s'";
        let app = App::new(&format!(
            "[limits]\nbase = {{ {base} }}\nrival = {{ {rival} }}"
        ));
        assert_eq!(app.applied("GET /").await, applied, "{rival}");
    }
}

#[tokio::test]
async fn an_outranked_limit_keeps_its_other_measures() {
    let app = App::new(
        "limits.base = { rate = '0/s', max_body = 10 }
        limits.plan = { rate = '9/s', priority = 1 }",
    );
    let too_large = ("PUT / bytes=11", "base body_too_large");
    app.expect(&[("PUT / bytes=10", OK), too_large]).await;
}

const INDEX_WITH_ITS_OWN_QUOTA: &str = "
    limits.base = { per = 'index', operations = '9/day' }
    limits.vip = { match.index = 'vip-*', per = 'index', operations = '99/day', priority = 1 }";

#[tokio::test]
async fn a_wildcard_borrows_no_quota_from_the_best_index_that_it_reaches() {
    let app = App::elastic(INDEX_WITH_ITS_OWN_QUOTA);
    let cases: [(&str, &[&str]); 7] = [
        ("vip-a", &["vip"]),
        ("vip-a*", &["vip"]),
        ("plain*", &["base"]),
        ("vip-a,plain", &["base", "vip"]),
        ("v*", &["base", "vip"]),
        ("*-a", &["base", "vip"]),
        ("_all", &["base", "vip"]),
    ];
    for (indexes, applied) in cases {
        let request = format!("GET /{indexes}/_search");
        assert_eq!(app.applied(&*request).await, applied, "{indexes}");
    }
}

#[tokio::test]
async fn priority_is_settled_for_each_index_of_a_bulk_request() {
    let steps = [
        ("POST /_bulk bulk=index:vip-a*99,index:plain*9", OK),
        ("POST /_bulk bulk=index:vip-a", "vip"),
        ("POST /_bulk bulk=index:plain", "base"),
    ];
    App::elastic(INDEX_WITH_ITS_OWN_QUOTA).expect(&steps).await;
}

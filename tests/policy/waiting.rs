//! Queues: their order, their bounds and their fairness.

use tokio::time::sleep;

use crate::harness::{App, OK, ms};

#[tokio::test(start_paused = true)]
async fn requests_wait_in_order_within_the_queue_and_the_deadline() {
    #[rustfmt::skip]
    let cases: &[(&str, &[(&str, u64)])] = &[
        ("rate = '1/s', max_wait = '2s'", &[(OK, 100), (OK, 1100), (OK, 2100), ("l rate_limited", 0)]),
        ("rate = '1/s', max_wait = '9s', queue = 1", &[(OK, 100), (OK, 1100), ("l queue_full", 0)]),
        ("rate = '1/s', queue = 9", &[(OK, 100), ("l rate_limited", 0)]),
        ("concurrency = 1, max_wait = '250ms'", &[(OK, 100), (OK, 200), (OK, 300), ("l queue_timeout", 250)]),
        ("concurrency = 1, max_wait = '9s', queue = 1", &[(OK, 100), (OK, 200), ("l queue_full", 0)]),
        ("concurrency = 1, queue = 9", &[(OK, 100), ("l queue_full", 0)]),
        // The wait for a token counts against the wait for a slot.
        ("rate = '1/40ms', concurrency = 1, max_wait = '90ms'", &[(OK, 100), ("l queue_timeout", 90)]),
    ];
    for (limit, outcomes) in cases {
        let step = |&(verdict, millis)| ("GET / work=100", verdict, millis);
        let steps: Vec<_> = outcomes.iter().map(step).collect();
        let app = App::new(&format!("limits.l = {{ {limit} }}"));
        app.expect_together(&steps).await;
    }
}

#[tokio::test(start_paused = true)]
async fn waits_for_several_buckets_overlap() {
    let app = App::new(
        "limits.a = { rate = '1/s', max_wait = '3s' }
        limits.b = { rate = '1/3s', max_wait = '3s' }",
    );
    let steps = [("GET /", OK, 0), ("GET /", OK, 3000)];
    app.expect_together(&steps).await;
}

#[tokio::test(start_paused = true)]
async fn a_request_short_of_several_buckets_does_not_fill_the_queue_against_itself() {
    let app = App::elastic(
        "limits.l = { per = 'index', rate = '1/s', operations = '1/s', max_wait = '9s', queue = 1 }",
    );
    let search = "GET /a,b/_search";
    app.expect_together(&[
        (search, OK, 0),
        (search, OK, 1000),
        (search, "l queue_full", 0),
    ])
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_leaves_gives_back_its_place_and_its_tokens() {
    for measure in ["rate = '1/s'", "concurrency = 1"] {
        let app = App::new(&format!(
            "limits.total.rate = '2/day'\nlimits.l = {{ {measure}, max_wait = '1s', queue = 1 }}"
        ));
        let _running = app.start("GET / work=1000");
        let leaving = app.start("GET /");
        assert_eq!(app.stats("l").queued, 1);
        leaving.abort();
        assert!(leaving.await.is_err());
        sleep(ms(1)).await;
        app.expect_together(&[("GET /", OK, 999)]).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_times_out_gives_back_what_it_held_meanwhile() {
    let app = App::new(
        "limits.a = { match.method = 'PUT', rate = '1/day', concurrency = 1 }
        limits.b = { match.path = '/b', concurrency = 1, max_wait = '1s' }",
    );
    let _running = app.hold("GET /b").await;
    let steps = [("PUT /b", "b queue_timeout"), ("PUT /", OK)];
    app.expect(&steps).await;
}

#[tokio::test(start_paused = true)]
async fn requests_that_need_the_same_slots_in_any_order_cannot_deadlock() {
    let app = App::elastic(
        "limits.each = { per = 'index', concurrency = 1, concurrent_operations = 1, max_wait = '9s' }
        limits.on-a = { match.index = 'a', concurrency = 1, max_wait = '9s' }
        limits.on-b = { match.index = 'b', concurrency = 1, max_wait = '9s' }",
    );
    let indexes = ["a", "b", "a,b", "b,a", "c,b", "a,c", "c,b,a"].repeat(5);
    let start = |indexes| app.start(&*format!("GET /{indexes}/_search work=10"));
    for reply in indexes.into_iter().map(start).collect::<Vec<_>>() {
        assert_eq!(reply.await.unwrap().verdict, OK);
    }
}

#[tokio::test(start_paused = true)]
async fn a_bulk_flood_is_held_to_each_indexs_rate() {
    let app = App::elastic(
        "limits.a = { match.index = 'a', operations = '100/s', max_wait = '9s' }
        limits.b = { match.index = 'b', operations = '20/s', max_wait = '9s' }",
    );
    let flood = async |request: &str| {
        let mut millis = 0;
        for _ in 0..60 {
            millis += app.send(request).await.millis;
        }
        millis
    };
    let (a, b) = ("POST /a/_bulk bulk=index*10", "POST /b/_bulk bulk=index*10");
    assert_eq!(tokio::join!(flood(a), flood(b)), (5_000, 29_000));
}

/// The keys of the requests, in the order in which they are served.
async fn turns(limit: &str, keys: &str) -> String {
    let app = App::new(&format!(
        "[limits.l]\nconcurrency = 1\nmax_wait = '9s'\nfair_by = 'api_key'\n{limit}"
    ));
    let _running = app.start("GET / work=10");
    let start = |key| {
        (
            key,
            app.start(&*format!("GET / work=10 x-api-key=key-{key}")),
        )
    };
    let mut served = Vec::new();
    for (key, reply) in keys.chars().map(start).collect::<Vec<_>>() {
        let reply = reply.await.unwrap();
        served.extend((reply.verdict == OK).then_some((reply.millis, key)));
    }
    served.sort();
    served.into_iter().map(|(_, key)| key).collect()
}

#[tokio::test(start_paused = true)]
async fn fair_by_goes_round_the_keys_and_lets_a_newcomer_into_a_full_queue() {
    assert_eq!(turns("", "aaaabbc").await, "abcabaa");
    assert_eq!(turns("queue = 3", "aaaaab").await, "aba");
}

#[tokio::test(start_paused = true)]
async fn weights_set_each_keys_share() {
    let keys = "a".repeat(12) + &"b".repeat(12);
    for weights in ["{ key-b = 3 }", "{ 'key-*' = 6, key-a = 2 }"] {
        let served = turns(&format!("weights = {weights}"), &keys).await;
        assert_eq!(served[..16].matches('b').count(), 12, "{weights}: {served}");
    }
}

#[tokio::test(start_paused = true)]
async fn adaptive_concurrency_grows_while_latency_holds_and_falls_when_it_rises() {
    let app = App::new("limits.l = { concurrency = 'adaptive', max_wait = '1min', queue = 9000 }");
    let limit_after = async |work: u64| {
        let start = |_| app.start(&*format!("GET / work={work}"));
        for reply in (0..3_000).map(start).collect::<Vec<_>>() {
            reply.await.unwrap();
        }
        app.stats("l").concurrency.unwrap()
    };
    let first = app.stats("l").concurrency.unwrap();
    let grown = limit_after(10).await;
    assert!(grown > first, "{first} to {grown}");

    let slow: Vec<_> = (0..3_000).map(|_| app.start("GET / work=200")).collect();
    let mut lowest = grown;
    for reply in slow {
        reply.await.unwrap();
        lowest = lowest.min(app.stats("l").concurrency.unwrap());
    }
    assert!(lowest < grown, "{grown} to {lowest}");
}

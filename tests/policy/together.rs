//! The limits of a policy make one decision, whatever they are called.

use axum::body::Body;
use bytes::Bytes;
use http_body_util::channel::Channel;
use tokio::time::sleep;

use crate::harness::{App, OK, Random, bulk, chunked, ms};

#[tokio::test(start_paused = true)]
async fn a_keys_waiters_take_none_of_the_total_whatever_came_first() {
    let own = "limits.per-key = { per = 'api_key', concurrency = 1, max_wait = '10s' }\n";
    for name in ["all", "total"] {
        let total = format!("limits.{name} = {{ concurrency = 4, max_wait = '1s' }}\n");
        let both = format!("{total}{own}");
        for first in [&both, &total, own] {
            let app = App::new(first);
            app.change(&both);
            let _slow = [(); 4].map(|()| app.start("GET / x-api-key=a work=2000"));
            app.expect_together(&[("GET / x-api-key=b", OK, 0)]).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn retry_after_covers_every_window() {
    for (second, day) in [("a", "b"), ("b", "a")] {
        let app = App::new(&format!(
            "limits.{second}.rate = '1/s'\nlimits.{day}.rate = '1/day'"
        ));
        app.expect(&[("GET /", OK)]).await;
        assert_eq!(app.send("GET /").await.headers["retry-after"], "86400");
    }
    let app = App::elastic("limits.l = { per = 'index', rate = '1/s', operations = '1/day' }");
    app.expect(&[("GET /b/_search", OK)]).await;
    assert_eq!(
        app.send("GET /a,b/_search").await.headers["retry-after"],
        "86400"
    );
}

#[tokio::test(start_paused = true)]
async fn a_request_never_waits_for_itself_at_the_cap_on_keys() {
    for measure in [
        "concurrency = 1",
        "concurrent_operations = 3",
        "rate = '1/day'",
        "operations = '3/day'",
    ] {
        for request in [
            "GET /a,b,c,d/_search",
            "POST /_bulk bulk=index:a*3,index:b*3,index:c*3,index:d*3,index:e",
        ] {
            let limit =
                format!("limits.l = {{ per = 'index', {measure}, max_keys = 2, max_wait = '9s' }}");
            App::elastic(&limit)
                .expect_together(&[(request, OK, 0)])
                .await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn requests_beyond_the_cap_on_keys_share_one_slot_and_cannot_deadlock() {
    let app = App::elastic(
        "limits.l = { per = 'index', concurrency = 1, max_keys = 2, max_wait = '9s' }",
    );
    let random = &mut Random(1);
    let start = |_| {
        let indexes = [(); 3].map(|()| random.pick(&["a", "b", "c", "d", "e"]));
        app.start(&*format!("GET /{}/_search work=10", indexes.join(",")))
    };
    for reply in (0..200).map(start).collect::<Vec<_>>() {
        assert_eq!(reply.await.unwrap().verdict, OK);
    }
    let _running = app.hold("GET /a,b,c/_search").await;
    app.expect(&[("GET /d/_search", "l queue_timeout")]).await;
}

#[tokio::test(start_paused = true)]
async fn a_body_that_was_read_ahead_and_a_stream_do_not_wait_for_each_other() {
    let app = App::elastic(
        "memory = { limit = '1MB', large_request = 1000 }
        limits.count = { match.path = '/a/_bulk', operations = '999999/s' }
        limits.slot = { concurrency = 1, max_wait = '30s' }",
    );
    let (mut older, body) = Channel::<Bytes>::new(1);
    let counted = app.start(("POST /a/_bulk", Body::new(body)));
    let (mut newer, body) = Channel::<Bytes>::new(1);
    let stream = app.start(("PUT /a/_doc/1", Body::new(body)));
    // More than the whole budget, and then it waits for the stream's slot.
    older.send_data(bulk("index*70000").into()).await.unwrap();
    drop(older);
    sleep(ms(10)).await;
    newer.send_data(vec![0; 500_000].into()).await.unwrap();
    drop(newer);
    for reply in [stream, counted] {
        let reply = reply.await.unwrap();
        assert_eq!((&*reply.verdict, reply.millis), (OK, 10));
    }
}

/// With many wildcards, those that no pattern tells apart are charged as one.
#[tokio::test(start_paused = true)]
async fn many_wildcards_cost_what_they_would_one_by_one() {
    const WORDS: &[&str] = &["a", "b", "ab", "ba", "aab", "é", "éa", "x"];
    for seed in 0..20 {
        let random = &mut Random(seed);
        let mut glob = |shapes: &[&str]| {
            let shape = random.pick(shapes).replace('1', random.pick(WORDS));
            shape.replace('2', random.pick(WORDS))
        };
        let limit = |n| {
            let index = glob(&["1", "12", "1*", "*1", "1*2", "*1*"]);
            format!("limits.l{n} = {{ match.index = '{index}', operations = '1000/day' }}\n")
        };
        let policy = format!(
            "response.headers = 'ietf-10'\n{}",
            (0..12).map(limit).collect::<String>()
        );
        let shapes = [
            "1", "1*", "12*", "*1", "*12", "1*2", "1*2", "*", "*1*", "1*2*",
        ];
        let search = |_| format!("{{\"index\":\"{}\"}}\n{{}}\n", glob(&shapes));
        let searches: Vec<_> = (0..120).map(search).collect();

        let (at_once, one_by_one) = (App::elastic(&policy), App::elastic(&policy));
        at_once.send(("POST /_msearch", searches.concat())).await;
        for search in searches {
            one_by_one.send(("POST /_msearch", search)).await;
        }
        let left = async |app: &App| {
            let headers = app.send("GET /_search").await.headers;
            let items = headers["ratelimit"].to_str().unwrap().split(", ");
            items.map(String::from).collect::<Vec<_>>()
        };
        assert_eq!(left(&at_once).await, left(&one_by_one).await, "seed {seed}");
    }
}

#[tokio::test]
async fn requests_go_on_while_a_change_is_prepared() {
    let app = App::new("limits.l.rate = '1/day'");
    let (gate, handle) = (
        std::sync::Arc::new(std::sync::Barrier::new(2)),
        app.handle.clone(),
    );
    let inside = gate.clone();
    let changer = std::thread::spawn(move || {
        handle.update(|policy| {
            inside.wait();
            inside.wait();
            policy.remove_limit("l");
            Ok(())
        })
    });
    gate.wait();
    app.expect(&[("GET /", OK), ("GET /", "l")]).await;
    gate.wait();
    changer.join().unwrap().unwrap();
    app.expect(&[("GET /", OK)]).await;
}

fn random_limit(random: &mut Random) -> String {
    let matching = [
        "",
        "",
        "match.action = 'search',",
        "match.index = 'a',",
        "match.index = 'b*',",
    ];
    let per = ["", "", "per = 'api_key',", "per = 'index',", "per = 'ip',"];
    let wait = [
        "",
        "",
        "max_wait = '250ms',",
        "max_wait = '3s', queue = 2,",
        "max_wait = '1s', fair_by = 'api_key',",
    ];
    let (size, period) = (1 + random.below(4), random.pick(&["300ms", "2s", "min"]));
    let measure = match random.below(9) {
        0 | 1 => format!("rate = '{size}/{period}'"),
        2 => format!("operations = '{}/{period}'", 2 * size),
        3 => format!("throughput = '{size}00B/{period}'"),
        4..=6 => format!("concurrency = {size}"),
        7 => format!("concurrent_operations = {}", 2 * size),
        _ => format!("max_operations = {size}"),
    };
    let (matching, per, wait) = (
        random.pick(&matching),
        random.pick(&per),
        random.pick(&wait),
    );
    format!(
        "{{ {matching} {per} {wait} {measure}, priority = {} }}",
        random.pick(&[0, 0, 0, 1])
    )
}

/// Whether each request is admitted, and its `Retry-After`. The first limit is added later.
async fn outcomes(limits: &[String], traffic: u64) -> Vec<(bool, Option<http::HeaderValue>)> {
    let line = |(at, limit)| format!("limits.l{at} = {limit}\n");
    let lines: Vec<_> = limits.iter().enumerate().map(line).collect();
    let app = App::elastic(&lines[1..].concat());
    app.change(&format!("engine = 'elasticsearch'\n{}", lines.concat()));
    let (random, mut started) = (&mut Random(traffic), Vec::new());
    for _ in 0..40 {
        sleep(ms(random.below(90))).await;
        let (client, work) = (random.below(4), 1 + random.below(400));
        let who = format!("x-api-key={client} ip=192.0.2.{} work={work}", client / 2);
        let items = bulk(random.pick(&["index:a", "index:a*2,delete:b", "index:b*3"]));
        started.push(match random.pick(&["a", "b", "a,b", "*", "", ""]) {
            "" if client == 0 => app.start((&*format!("POST /_bulk {who}"), chunked(items, 99))),
            "" => app.start((&*format!("POST /_bulk {who}"), items)),
            indexes => app.start(&*format!("GET /{indexes}/_search {who}")),
        });
    }
    let mut outcomes = Vec::new();
    for reply in started {
        let mut reply = reply.await.unwrap();
        outcomes.push((reply.verdict == OK, reply.headers.remove("retry-after")));
    }
    outcomes
}

#[tokio::test(start_paused = true)]
async fn neither_names_nor_order_change_who_is_admitted_or_when_to_retry() {
    let mut admitted = [0, 0];
    for seed in 0..100 {
        let random = &mut Random(seed);
        let mut limits: Vec<_> = (0..2 + seed % 5).map(|_| random_limit(random)).collect();
        let before = outcomes(&limits, seed).await;
        limits.reverse();
        limits.sort_by_cached_key(|_| random.below(2));
        assert_eq!(
            outcomes(&limits, seed).await,
            before,
            "seed {seed}: {limits:#?}"
        );
        before
            .iter()
            .for_each(|it| admitted[usize::from(it.0)] += 1);
    }
    assert!(admitted.iter().all(|count| *count > 700), "{admitted:?}");
}

//! Small requests that cost much: what they make a policy do and hold is bounded, and takes turns.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use tower_weir::MemoryReading;
use tower_weir::policy::RequestInfo;

use crate::harness::*;

const GZIPPED: &str = "POST /a/_bulk content-encoding=gzip";
const MIB: u64 = 1 << 20;

fn items(count: usize, name_bytes: usize) -> String {
    let item = |n| format!("{{\"delete\":{{\"_index\":\"{n:x>name_bytes$}\"}}}}\n");
    (0..count).map(item).collect()
}

fn on_single_indexes(count: usize, rate: &str) -> String {
    let limit = |n| format!("limits.l{n} = {{ match.index = 't{n}', rate = '{rate}' }}\n");
    format!(
        "engine = 'elasticsearch'\n{}",
        String::from_iter((0..count).map(limit))
    )
}

fn reserved(app: &App) -> u64 {
    app.handle.stats().memory.unwrap().memory.unwrap().reserved
}

/// Had it been counted to its end, the last line would make it malformed.
#[tokio::test]
async fn counting_stops_at_the_first_cap() {
    let text = bulk("delete*30000") + "nonsense\n";
    for (limit, verdict) in [
        ("max_operations = 9", "l too_many_operations"),
        ("operations = '9/s'", "l cost_exceeds_burst"),
        ("concurrent_operations = 9", "l cost_exceeds_burst"),
        (
            "per = 'index', throughput = '10kB/s'",
            "l cost_exceeds_burst",
        ),
        ("max_operations = 30000", "l malformed_body"),
    ] {
        let app = App::elastic(&format!("limits.l = {{ {limit} }}"));
        let replies = [
            app.send((GZIPPED, gzip(&text))).await,
            app.send(("POST /a/_bulk", chunked(&text, 10_000))).await,
        ];
        for reply in replies {
            assert_eq!(reply.verdict, verdict, "{limit}");
            let has_remark = String::from_utf8_lossy(&reply.body).contains("was not counted");
            assert_eq!(has_remark, reply.status == 413);
        }
        assert_eq!(app.stats("l").rejected, 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_that_watches_or_does_not_apply_stops_no_count() {
    let app = App::elastic(
        "limits.trial = { max_operations = 9, watch = true }
        limits.other = { match.index = 'b', max_operations = 9 }
        limits.l.operations = '60000/day'",
    );
    for verdict in [OK, OK, "l rate_limited"] {
        assert_eq!(
            app.send((GZIPPED, gzip(bulk("delete*30000"))))
                .await
                .verdict,
            verdict
        );
    }
    assert_eq!(app.stats("trial").would_reject, 2);
}

#[tokio::test(start_paused = true)]
async fn a_short_bucket_stops_only_a_body_that_expands_a_hundredfold() {
    let app = App::elastic("limits.l = { operations = '1000/s', operations_burst = 100000 }");
    let text = bulk("delete*100000");
    assert_eq!(app.send((GZIPPED, gzip(&text))).await.verdict, OK);
    let plain = app.send(("POST /a/_bulk", text.clone())).await;
    assert_eq!(plain.headers["retry-after"], "100");
    let inflated = app.send((GZIPPED, gzip(text + "nonsense\n"))).await;
    assert_eq!(inflated.verdict, "l rate_limited");
}

#[tokio::test(start_paused = true)]
async fn what_a_count_holds_is_reserved_or_given_up() {
    let policy = "engine = 'elasticsearch'\nmemory.limit = '4MiB'\nlimits.l = { per = 'index', operations = '9/s' }";
    let app = App::of(layer(policy).probe(|| Ok(MemoryReading::new(0, 1 << 40))));
    let head = "POST /_bulk content-length=60000";
    let mut open = vec![app.start((
        &*format!("{head} content-encoding=gzip"),
        stalled(gzip(items(4_000, 490))),
    ))];
    assert_eq!(reserved(&app), 0);
    open.push(app.start((head, stalled(items(1_000, 20)))));
    assert!(reserved(&app) > 100_000);
    open.extend((0..100).map(|_| app.start((head, stalled(items(1_000, 20))))));
    assert!(reserved(&app) <= 4 * MIB);

    // One that finds no room is still counted, once it has all come.
    let body = items(400, 20) + &bulk("delete:a*10");
    assert_eq!(
        app.send(("POST /_bulk", body)).await.verdict,
        "l cost_exceeds_burst"
    );
    open.iter().for_each(|request| request.abort());
    tokio::time::sleep(ms(1)).await;
    assert_eq!(reserved(&app), 0);
}

#[tokio::test(start_paused = true)]
async fn what_thousands_of_limits_have_given_is_reserved_too() {
    let policy = on_single_indexes(2_000, "99/day") + "memory.limit = '1MiB'";
    let app = App::of(layer(&policy).probe(|| Ok(MemoryReading::new(0, 1 << 40))));
    let mut unread = Vec::new();
    for _ in 0..4 {
        unread.push(app.hold("GET /_search").await);
    }
    app.expect(&[
        ("GET /_search", "memory memory_pressure"),
        ("GET /t7/_search", OK),
    ])
    .await;
    unread.clear();
    app.expect(&[("GET /_search", OK)]).await;
    assert_eq!((app.stats("l7").admitted, app.stats("l8").admitted), (6, 5));
}

/// `aliases` is called wherever the decision is made.
fn noting_threads(policy: &str) -> (App, Arc<AtomicBool>) {
    let (was_elsewhere, own) = (Arc::new(AtomicBool::new(false)), thread::current().id());
    let noted = was_elsewhere.clone();
    let layer = layer(policy).aliases(move |_| {
        noted.fetch_or(thread::current().id() != own, Relaxed);
        Vec::new()
    });
    (
        App::of(layer.probe(|| Ok(MemoryReading::new(0, 1 << 40)))),
        was_elsewhere,
    )
}

#[tokio::test]
async fn only_a_decision_that_is_much_work_leaves_the_worker() {
    let (app, was_elsewhere) = noting_threads(&on_single_indexes(2_000, "3/day"));
    let long_path = format!("GET /t1/_doc/{}", "a%2F".repeat(2_000));
    for (request, is_much) in [
        ("GET /t1/_search", false),
        ("POST /_bulk bulk=index:t2*9", false),
        ("GET /t1,t*/_search", true),
        (&long_path, true),
    ] {
        assert_eq!(app.send(request).await.verdict, OK);
        assert_eq!(was_elsewhere.swap(false, Relaxed), is_much, "{request:.30}");
    }
    assert_eq!(
        app.send((GZIPPED, gzip(bulk("index:t3")))).await.verdict,
        OK
    );
    assert!(was_elsewhere.load(Relaxed));
    // The one that is refused there gives all back.
    app.expect(&[
        ("GET /_search", "l1 rate_limited"),
        ("GET /t9/_search", OK),
        ("GET /t9/_search", OK),
        ("GET /t9/_search", "l9"),
    ])
    .await;
}

#[tokio::test]
async fn a_decision_elsewhere_knows_the_client_and_what_the_application_said() {
    let policy = "engine = 'elasticsearch'
        limits.l = { match.tags.plan = 'free', per = ['ip', 'api_key'], operations = '1/day' }";
    let calls = Arc::new(AtomicUsize::new(0));
    let count = calls.clone();
    let layer = layer(policy).describe(move |head| {
        count.fetch_add(1, Relaxed);
        RequestInfo::new().tag("plan", *head.extension::<&str>().unwrap())
    });
    let app = App::of(layer.probe(|| Ok(MemoryReading::new(0, 1 << 40))));
    for (client, verdict) in [
        ("x-api-key=a", OK),
        ("x-api-key=b", OK),
        ("x-api-key=a ip=10.0.0.1", OK),
        ("x-api-key=a", "l rate_limited"),
    ] {
        let mut request = (&*format!("{GZIPPED} {client}"), gzip(bulk("index"))).into_request();
        request.extensions_mut().insert("free");
        assert_eq!(app.send(request).await.verdict, verdict);
    }
    assert_eq!(calls.load(Relaxed), 4);
}

#[tokio::test]
async fn a_small_body_does_not_wait_for_large_ones() {
    let (release, released) = mpsc::channel::<()>();
    let (released, stuck) = (Mutex::new(released), Arc::new(AtomicUsize::new(0)));
    let count = stuck.clone();
    let layer =
        layer("engine = 'elasticsearch'\nlimits.l = { per = 'index', operations = '99/s' }");
    let layer = layer.aliases(move |name| {
        if name == "large" {
            count.fetch_add(1, Relaxed);
            released.lock().unwrap().recv().ok();
        }
        Vec::new()
    });
    let app = App::of(layer.probe(|| Ok(MemoryReading::new(0, 1 << 40))));
    // Nothing is counted before its last line.
    let large =
        gzip(" ".repeat(999).replace(' ', &(" ".repeat(2_000) + "\n")) + &bulk("delete:large"));
    let waiting = Vec::from_iter((0..12).map(|_| app.start((GZIPPED, large.clone()))));
    while stuck.load(Relaxed) < 2 {
        tokio::time::sleep(ms(5)).await;
    }
    assert_eq!(app.send((GZIPPED, gzip(bulk("index")))).await.verdict, OK);
    assert!(stuck.load(Relaxed) <= 4);
    drop(release);
    for request in waiting {
        assert_eq!(request.await.unwrap().verdict, OK);
    }
}

#[tokio::test]
async fn counting_a_plain_body_lets_other_tasks_run() {
    let app = App::elastic("limits.l.operations = '999999/s'");
    let (counting, mut turns) = (app.start(("POST /a/_bulk", bulk("delete*200000"))), 0);
    while !counting.is_finished() {
        turns += 1;
        tokio::task::yield_now().await;
    }
    assert!(turns > 10, "{turns}");
    assert_eq!(counting.await.unwrap().verdict, OK);
}

#[tokio::test(start_paused = true)]
async fn a_search_with_a_key_of_its_own_is_counted_for_that_key() {
    let search = |key: &str| match key {
        "-" => r#"{"collection":"a"}"#.to_owned(),
        key => format!(r#"{{"x-typesense-api-key":"{key}","collection":"a"}}"#),
    };
    let body = |keys: &str| {
        format!(
            "{{\"searches\":[{}]}}",
            Vec::from_iter(keys.split(' ').map(search)).join(",")
        )
    };
    let long = "k".repeat(4_000);
    for measure in ["operations", "rate"] {
        let app = App::new(&format!(
            "engine = 'typesense'\nlimits.l = {{ per = 'api_key', {measure} = '2/day' }}"
        ));
        for (header, keys, verdict) in [
            ("shared", "a b", OK),
            ("invented", "a -", OK),
            ("another", "a", "l rate_limited"),
            ("a", "-", "l rate_limited"),
            ("a", "b shared", OK),
            ("shared", "-", OK),
            ("shared", &long, OK),
            ("shared", &long.repeat(3), "l malformed_body"),
            ("c", &["c"; 257].join(" "), "l malformed_body"),
        ] {
            let head = format!("POST /multi_search x-typesense-api-key={header}");
            assert_eq!(
                app.send((&*head, body(keys))).await.verdict,
                verdict,
                "{header}: {keys:.9}"
            );
        }
    }
}

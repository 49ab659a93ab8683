//! `ConcurrencyLimitLayer::fair_by`.

use std::iter::repeat_n;

use tower_weir::ConcurrencyLimitLayer;
use tower_weir::key::ApiKey;

use crate::support::*;

fn fair(len: usize) -> ConcurrencyLimitLayer {
    ConcurrencyLimitLayer::new(1)
        .queue(len, secs(60))
        .fair_by(ApiKey::new())
}

/// So many requests of 10 ms from each key in turn.
fn load(keys: &[(&'static str, usize)]) -> Vec<Call> {
    let keys = keys.iter().flat_map(|&(key, n)| repeat_n(key, n));
    keys.map(|key| get().key(key).work(10)).collect()
}

#[tokio::test(start_paused = true)]
async fn free_slots_go_round_the_keys() {
    let replies = race(&app(fair(99)), load(&[("a", 4), ("b", 2), ("c", 1)])).await;
    assert_eq!(replies, [10, 20, 50, 70, 30, 60, 40].map(|at| ("ok", at)));
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_pushes_out_from_the_key_with_the_most_waiting() {
    let calls = load(&[("flood", 20), ("calm", 2), ("new", 1), ("flood", 5)]);
    let replies = race(&app(fair(6)), calls).await;
    assert!(
        replies[20..23]
            .iter()
            .all(|&(code, at)| code == "ok" && at <= 60),
        "{replies:?}"
    );
    let refused = replies.iter().filter(|reply| **reply == ("queue_full", 0));
    assert_eq!(refused.count(), 28 - 7);
}

#[tokio::test(start_paused = true)]
async fn weights_set_the_shares() {
    for weight in [1, 3, 7] {
        let gold = move |head: &tower_weir::RequestHead<'_>| match head.header("x-api-key") {
            Some("gold") => weight,
            _ => 0, // counts as 1
        };
        let calls = load(&[("plain", 80), ("gold", 80)]);
        let replies = race(&app(fair(999).weights(gold)), calls).await;
        let early = replies[80..].iter().filter(|reply| reply.1 <= 810).count() as u32;
        assert!(
            early.abs_diff(80 * weight / (weight + 1)) <= 1,
            "{early} at {weight}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn many_keys_cannot_lengthen_the_queue() {
    let layer = fair(4);
    let (handle, app) = (layer.handle(), app(layer));
    for key in 0..500 {
        get().key(key).work(100).start(&app).await;
    }
    let stats = handle.stats();
    assert_eq!((stats.queued, stats.rejected, stats.keys), (4, 495, 0));
}

#[tokio::test(start_paused = true)]
async fn a_request_that_is_pushed_out_costs_nothing() {
    let app = app((hourly(5), fair(2)));
    let replies = race(&app, load(&[("flood", 3), ("calm", 1)])).await;
    assert_eq!(replies.iter().filter(|reply| reply.0 == "ok").count(), 3);
    assert_eq!(passed(&app, 9, |_| get()).await, 2);
}

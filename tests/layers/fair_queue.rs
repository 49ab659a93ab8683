//! `ConcurrencyLimitLayer::fair_by`.

use std::iter::repeat_n;

use tower_weir::ConcurrencyLimitLayer;
use tower_weir::key::{ApiKey, ClientIp, KeyExtractor};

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

fn two_levels(len: usize) -> ConcurrencyLimitLayer {
    fair(len).fair_by(ClientIp::new().then(ApiKey::new()))
}

#[tokio::test(start_paused = true)]
async fn addresses_share_first_and_their_keys_share_each_part() {
    let invented = (0..100).map(|key| get().peer("192.0.2.1").key(key));
    let backend = ["a"; 100].into_iter().chain(["b"; 100]);
    let calls = invented.chain(backend.map(|key| get().peer("192.0.2.2").key(key)));
    let app = app(two_levels(999).newest_first(false));
    let replies = race(&app, calls.map(|call| call.work(10))).await;
    for (replies, share) in replies.chunks(100).zip([60, 30, 30]) {
        let early = replies.iter().filter(|reply| reply.1 <= 1_200).count();
        assert!(early.abs_diff(share) <= 2, "{early} for {share}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_pushes_out_from_the_address_and_then_the_key_with_the_most() {
    let from = |address, key: usize| get().peer(address).key(key).work(10);
    let invented = (0..20).map(|key| from("192.0.2.1", key));
    let one_key = (0..20).map(|_| from("192.0.2.2", 0));
    let calm = [from("192.0.2.2", 1), from("192.0.2.3", 0)];
    let replies = race(&app(two_levels(8)), invented.chain(one_key).chain(calm)).await;
    assert_eq!([replies[40].0, replies[41].0], ["ok"; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_tuple_is_still_one_level() {
    let invented = (0..20).map(|key| get().peer("192.0.2.1").key(key));
    let calls = invented.chain([get().peer("192.0.2.2").key(0)]);
    let layer = fair(99).fair_by((ClientIp::new(), ApiKey::new()));
    let replies = race(&app(layer), calls.map(|call| call.work(10))).await;
    assert_eq!(replies[20], ("ok", 210));
}

#[tokio::test(start_paused = true)]
async fn large_requests_leave_the_last_slot_from_their_first_arrival() {
    let slots = |slots| ConcurrencyLimitLayer::new(slots).queue(99, secs(60));
    for key in ["large", "other"] {
        let large = (0..3).map(|_| post(MIB).key("large").work(1_000));
        let calls = large.chain([post(100).key(key).work(10)]);
        let replies = race(&app(slots(2).fair_by(ApiKey::new())), calls).await;
        assert_eq!(replies, [1_000, 2_000, 3_000, 10].map(|at| ("ok", at)));
    }

    let batches = slots(100).fair_by(ApiKey::new()).cost(cost);
    let calls = [50, 50, 1].map(|size| get().cost(size).work(100));
    assert_eq!(
        race(&app(batches), calls).await,
        [100, 200, 100].map(|at| ("ok", at))
    );

    // A queue that keys do not share keeps its order.
    let calls = [post(MIB).work(100), post(MIB).work(100), get().work(10)];
    assert_eq!(
        race(&app(slots(2)), calls).await,
        [100, 100, 110].map(|at| ("ok", at))
    );
}

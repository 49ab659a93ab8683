//! The limiters with no HTTP.

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use futures_util::FutureExt;
use tokio::time::{Instant, sleep};
use tower_weir::{KeyedRateLimiter, Quota, RateLimiter};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn check_peek_and_refund() {
    let shard = RateLimiter::new(Quota::per_minute(600));
    assert_eq!((shard.peek(600), shard.check(590)), (Ok(()), Ok(())));
    assert_eq!(shard.check(20).unwrap_err().retry_after(), Some(secs(1)));
    assert_eq!(shard.check(601).unwrap_err().retry_after(), None);
    assert_eq!(
        (shard.remaining(), shard.admitted(), shard.rejected()),
        (10, 1, 2)
    );
    shard.refund(u64::MAX);
    assert_eq!(shard.remaining(), 600);

    let tenants = KeyedRateLimiter::new(Quota::per_second(20));
    assert!(tenants.peek("acme", 20).is_ok() && tenants.keys() == 0);
    assert!(tenants.check("acme", 20).is_ok());
    assert!(tenants.check(&String::from("acme"), 1).is_err());
    assert!(tenants.check(&Ipv4Addr::LOCALHOST, 1).is_ok());
    tenants.refund("acme", 3);
    assert_eq!(tenants.remaining("acme"), 3);
}

#[tokio::test(start_paused = true)]
async fn zero_lets_nothing_pass() {
    for quota in [
        Quota::per_day(0),
        Quota::per_day(0).burst(5),
        Quota::per_day(5).burst(0),
    ] {
        let (one, keyed) = (RateLimiter::new(quota), KeyedRateLimiter::new(quota));
        sleep(secs(200_000)).await;
        assert!(one.check(1).is_err() && keyed.check("a", 1).is_err());
        assert!(one.acquire(1, secs(u64::MAX)).await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn extreme_quotas_stay_exact() {
    for (tokens, period) in [
        (10_000_000_000, secs(1)),
        (5, secs(365 * 86_400)),
        (1 << 50, secs(60)),
    ] {
        let limiter = RateLimiter::new(Quota::new(tokens, period));
        sleep(secs(12 * 3_600)).await;
        assert_eq!(limiter.check(u64::MAX).unwrap_err().retry_after(), None);
        assert!(limiter.check(tokens).is_ok() && limiter.check(1).is_err());
        sleep(period * 2 / 5).await;
        let share = limiter.remaining() as f64 / tokens as f64;
        assert!((share / 0.4 - 1.0).abs() < 0.001, "{share} of {tokens}");
    }
}

#[tokio::test(start_paused = true)]
async fn acquire_waits_in_order_and_is_cancel_safe() {
    let limiter = KeyedRateLimiter::new(Quota::per_second(1));
    let start = Instant::now();
    let take = async || {
        limiter
            .acquire("a", 1, secs(2))
            .await
            .ok()
            .map(|()| start.elapsed())
    };
    let waits = tokio::join!(take(), take(), take(), take());
    assert_eq!(waits, (Some(secs(0)), Some(secs(1)), Some(secs(2)), None));
    assert_eq!(take().now_or_never(), None);
    assert_eq!(take().await, Some(secs(3)));
}

#[test]
fn threads_share_one_burst() {
    let (limiter, admitted) = (KeyedRateLimiter::new(Quota::per_day(50)), AtomicU32::new(0));
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let mine = (0..2_000).filter(|i| limiter.check(&(i % 10), 1).is_ok());
                admitted.fetch_add(mine.count() as u32, Relaxed);
            });
        }
    });
    assert_eq!(admitted.into_inner(), 500);
}

#[tokio::test(start_paused = true)]
async fn the_table_drops_refilled_buckets_and_no_others() {
    let limiter = KeyedRateLimiter::new(Quota::per_hour(3_600));
    limiter.check("drained", 3_600).unwrap();
    (0..5_000).for_each(|key| limiter.check(&key, 1).unwrap());
    sleep(secs(10)).await;
    (0..5_000).for_each(|key| limiter.peek(&key, 1).unwrap());
    assert_eq!((limiter.keys(), limiter.remaining("drained")), (1, 10));
}

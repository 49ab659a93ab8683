//! Holds the buckets to a plain model in exact arithmetic, and the key table to its bounds.

use std::collections::HashMap;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{Ask, Buckets, Dates, Grant, Nanos, Quota, Shortfall};

const SECOND: Nanos = 1_000_000_000;

/// A bucket that counts in tokens × nanoseconds of the period, so that nothing is rounded.
#[derive(Clone, Copy)]
struct Model {
    level: i128,
    at: Nanos,
}

/// As a request asks. The digests are the same in every run, where real ones are not.
fn check(buckets: &Buckets, key: u64, now: Nanos, cost: u64) -> Result<Grant, Shortfall> {
    let (key, ask) = (
        Some(key.wrapping_mul(0x9e37_79b9_7f4a_7c15)),
        Ask::new(cost),
    );
    let known = buckets.take_known(key, || now, ask);
    known.unwrap_or_else(|| buckets.take(key, None, now, ask))
}

fn quotas() -> impl Strategy<Value = Quota> {
    let tokens = prop_oneof![1..20u64, 1..100_000u64, 1..20_000_000_000u64];
    let period = prop_oneof![
        Just(SECOND),
        1_000..100 * SECOND,
        Just(365 * 86_400 * SECOND)
    ];
    (tokens, period, 1..50u64).prop_map(|(tokens, period, burst)| {
        Quota::new(tokens, Duration::from_nanos(period)).burst(burst)
    })
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::with_cases(400) })]

    #[test]
    fn buckets_follow_the_model(
        quota in quotas(),
        calls in prop::collection::vec((0..3u64, 0..300u64, 1..8u64, any::<bool>()), 1..120),
    ) {
        let (period, rate) = (i128::from(quota.period_nanos()), i128::from(quota.tokens()));
        let full = i128::from(quota.max_burst()) * period;
        // The buckets count in ticks of up to two nanoseconds, or of one token if that is shorter.
        let tick = (2 * rate).min(period);
        let buckets = Buckets::new(quota, Dates::System);
        let mut models = HashMap::new();
        let mut now = 0;
        for (key, percent_of_a_token, cost, retry) in calls {
            now += (period / rate * i128::from(percent_of_a_token) / 100) as Nanos;
            let mut call = |now: Nanos| {
                let model = models.entry(key).or_insert(Model { level: full, at: now });
                model.level = full.min(model.level + i128::from(now - model.at) * rate);
                model.at = now;
                let spare = model.level - i128::from(cost) * period;
                let verdict = check(&buckets, key, now, cost);
                if verdict.is_ok() {
                    model.level = spare;
                }
                (verdict, spare)
            };
            match call(now) {
                (Ok(_), spare) => prop_assert!(spare >= -tick, "more than burst + rate × time"),
                (Err(Shortfall::NeverFits(_)), _) => prop_assert!(cost > quota.max_burst()),
                (Err(Shortfall::Short(level)), spare) => {
                    prop_assert!(spare < tick, "refused with tokens to spare");
                    let needed = (tick - spare) / rate + 2;
                    prop_assert!(i128::from(level.reset) <= needed, "the wait is too long");
                    if retry {
                        now += level.reset;
                        let (verdict, spare) = call(now);
                        prop_assert!(verdict.is_ok(), "the promised wait was not enough");
                        prop_assert!(spare >= -tick);
                    }
                }
            }
        }
    }

    #[test]
    fn no_change_of_quota_gives_a_drained_bucket_tokens(before in quotas(), after in quotas()) {
        let buckets = Buckets::new(before, Dates::System);
        let all = Ask::new(before.max_burst());
        prop_assert!(buckets.take(None, None, 5, all).is_ok());
        prop_assert!(buckets.take(Some(1), None, 5, all).is_ok());
        buckets.set_quota(after, 5);
        prop_assert!(buckets.take(None, None, 5, Ask::new(1)).is_err());
        prop_assert!(buckets.take(Some(1), None, 5, Ask::new(1)).is_err());
    }

    #[test]
    fn changes_of_plan_give_no_more_than_the_largest_burst(
        plans in prop::collection::vec(quotas(), 2..8),
    ) {
        let (buckets, mut taken) = (Buckets::new(plans[0], Dates::System), 0u128);
        for plan in plans.iter().chain(&plans) {
            let look = Ask { peek: true, report: true, ..Ask::new(0) };
            let level = buckets.take(Some(2), Some(*plan), 5, look).unwrap().level.unwrap();
            prop_assert!(buckets.take(Some(2), Some(*plan), 5, Ask::new(level.remaining)).is_ok());
            taken += u128::from(level.remaining);
        }
        let largest = plans.iter().map(Quota::max_burst).max().unwrap();
        prop_assert!(taken <= u128::from(largest), "{taken} of {largest}");
    }
}

#[test]
fn a_late_refund_does_not_return_what_has_refilled_since() {
    let buckets = Buckets::new(Quota::per_second(1), Dates::System);
    let first = buckets.take(None, None, 0, Ask::new(1)).unwrap();
    buckets.take(None, None, 5 * SECOND, Ask::new(1)).unwrap();
    buckets.refund(5 * SECOND, &first.charge);
    assert!(buckets.take(None, None, 5 * SECOND, Ask::new(1)).is_err());
}

#[test]
fn no_two_waiters_get_the_same_token() {
    let buckets = Buckets::new(Quota::per_second(1), Dates::System);
    let waiting = Ask {
        max_wait: 60 * SECOND,
        ..Ask::new(1)
    };
    let book = || buckets.take(None, None, 0, waiting).unwrap();
    let [_, leaves, _] = [book(), book(), book()];
    buckets.refund(0, &leaves.charge);
    let last = book();
    assert_eq!(last.wait, 3 * SECOND);
    buckets.refund(0, &last.charge);
    assert_eq!(book().wait, 3 * SECOND);
}

#[test]
fn waiters_with_no_deadline_that_keep_leaving_build_up_no_debt() {
    let buckets = Buckets::new(Quota::per_second(1), Dates::System);
    let waiting = Ask {
        max_wait: Nanos::MAX,
        ..Ask::new(1)
    };
    let book = || buckets.take(None, None, 0, waiting).unwrap();
    let [_, mut leaving] = [book(), book()];
    for _ in 0..100 {
        buckets.refund(0, &std::mem::replace(&mut leaving, book()).charge);
    }
    assert_eq!(leaving.wait, 2 * SECOND);
}

#[test]
fn ordinary_calls_empty_a_table_that_has_gone_quiet() {
    let buckets = Buckets::new(Quota::per_second(1), Dates::System);
    let touch = |key: u64, now| check(&buckets, key, now, 0);
    assert!((0..20_000).all(|key| touch(key, 0).is_ok()));
    assert_eq!(buckets.keys(), 20_000);
    assert!((0..20_000).all(|call| touch(call % 2_000, 10 * SECOND).is_ok()));
    assert!(buckets.keys() <= 2_000, "{}", buckets.keys());
}

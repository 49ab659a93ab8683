//! The limiters alone, beside governor's.

use std::hash::Hash;
use std::hint::black_box;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Instant;

use governor::DefaultKeyedRateLimiter;
use tower_weir::{KeyedRateLimiter, Quota, RateLimiter};
use tower_weir_benches::report::{percentile, ratio, target};

use crate::heap;
use crate::timing::{Cost, addresses, race, time_calls};

const CALLS: usize = 1_000_000;
/// With one token a second, every call passes and no bucket refills, so no key is dropped.
pub const BURST: u32 = 1_000_000_000;

pub fn our_quota() -> Quota {
    Quota::per_second(1).burst(BURST.into())
}

fn their_quota() -> governor::Quota {
    governor::Quota::per_second(NonZeroU32::MIN).allow_burst(BURST.try_into().unwrap())
}

pub fn speed() {
    let (ours, theirs) = (
        RateLimiter::new(our_quota()),
        governor::RateLimiter::direct(their_quota()),
    );
    for (threads, at_most) in [(1, 1.1), (2, 1.0)] {
        let orders = vec![addresses(CALLS as u32); threads];
        let [ours, theirs] = race([
            &mut || on_threads(&orders, |_| black_box(&ours).check(1).is_ok()),
            &mut || on_threads(&orders, |_| black_box(&theirs).check().is_ok()),
        ]);
        let what = format!("one bucket, {threads} thread(s)");
        ratio(&what, "ns", ours.nanos, ("governor", theirs.nanos), at_most);
    }

    for (keys, threads, at_most) in [(10_000, 1, 0.6), (10_000, 2, 0.6), (1_000_000, 1, 0.75)] {
        let known = addresses(keys);
        // Each thread has its own random order.
        let order = |seed| {
            let mut order: Vec<IpAddr> = known.iter().cycle().take(CALLS).copied().collect();
            fastrand::Rng::with_seed(seed).shuffle(&mut order);
            order
        };
        let orders: Vec<_> = (0..threads).map(order).collect();
        let ours = KeyedRateLimiter::new(our_quota());
        let theirs = DefaultKeyedRateLimiter::keyed(their_quota());
        let alike = governor::RateLimiter::dashmap_with_hasher(
            their_quota(),
            std::hash::BuildHasherDefault::<ahash::AHasher>::default(),
        );
        let [ours, theirs, alike] = race([
            &mut || on_threads(&orders, |key| ours.check(key, 1).is_ok()),
            &mut || on_threads(&orders, |key| theirs.check_key(key).is_ok()),
            &mut || on_threads(&orders, |key| alike.check_key(key).is_ok()),
        ]);
        let what = format!("{keys} addresses, {threads} thread(s)");
        ratio(
            &what,
            "ns",
            ours.nanos,
            ("governor with its SipHash", theirs.nanos),
            at_most,
        );
        ratio(
            &what,
            "ns",
            ours.nanos,
            ("governor with our aHash", alike.nanos),
            at_most.max(0.7),
        );
    }
}

/// The cost of a call on the slowest thread.
fn on_threads(orders: &[Vec<IpAddr>], check: impl Fn(&IpAddr) -> bool + Sync) -> Cost {
    let start = std::sync::Barrier::new(orders.len());
    let work = |order: &[IpAddr]| {
        start.wait();
        time_calls(order.len(), |at| assert!(check(&order[at])))
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = orders
            .iter()
            .map(|order| scope.spawn(|| work(order)))
            .collect();
        let costs = threads.into_iter().map(|thread| thread.join().unwrap());
        costs.max_by(|a, b| a.nanos.total_cmp(&b.nanos)).unwrap()
    })
}

pub fn table() {
    let known = addresses(1_000_000);
    let long_keys: Vec<String> = (0..known.len()).map(|n| format!("{n:064}")).collect();
    let runs: Vec<_> = (0..5).map(|_| grow_both(&known)).collect();
    for (what, [ours, theirs]) in [("address", runs[0]), ("64-byte key", grow_both(&long_keys))] {
        let measured = format!("{:.1} B, governor {:.1} B", ours.bytes, theirs.bytes);
        target(
            &format!("memory per {what}"),
            measured,
            "≤ 40 B",
            ours.bytes <= 40.0,
        );
    }
    // The best of the runs for each, since any one pause of the machine spoils a run.
    let longest = |at: usize| percentile(runs.iter().map(|run| run[at].longest_micros), 0.0);
    ratio(
        "longest call while growing",
        "µs",
        longest(0),
        ("governor", longest(1)),
        0.1,
    );
}

#[derive(Clone, Copy)]
struct Growth {
    bytes: f64,
    longest_micros: f64,
}

fn grow_both<K: Hash + Eq + Clone>(keys: &[K]) -> [Growth; 2] {
    // A token an hour, so that no bucket refills while the table grows.
    let ours = KeyedRateLimiter::new(Quota::per_hour(1));
    let theirs = DefaultKeyedRateLimiter::keyed(governor::Quota::per_hour(NonZeroU32::MIN));
    [
        grow(keys, |key| ours.check(key, 1).is_ok()),
        grow(keys, |key| theirs.check_key(key).is_ok()),
    ]
}

fn grow<K>(keys: &[K], check: impl Fn(&K) -> bool) -> Growth {
    let before = heap::live_bytes();
    let timed = |key| {
        let start = Instant::now();
        assert!(check(key));
        start.elapsed()
    };
    let longest = keys.iter().map(timed).max().unwrap();
    Growth {
        bytes: (heap::live_bytes() - before) as f64 / keys.len() as f64,
        longest_micros: longest.as_secs_f64() * 1e6,
    }
}

use std::net::{IpAddr, Ipv4Addr};
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use tower_weir_benches::report::{median, without_drift};

use crate::heap;

const ROUNDS: usize = 41;
/// Inputs are made in batches outside the timing, few enough to stay in the cache.
const BATCH: usize = 100;

#[derive(Clone, Copy)]
pub struct Cost {
    pub nanos: f64,
    pub allocations: f64,
}

/// Runs the contenders in turn, again and again, so that noise hits all alike. The first round
/// only warms up.
pub fn race<const N: usize>(mut contenders: [&mut dyn FnMut() -> Cost; N]) -> [Cost; N] {
    let rounds: Vec<_> = (0..=ROUNDS)
        .map(|_| contenders.each_mut().map(|run| run()))
        .collect();
    let nanos = rounds[1..].iter().map(|round| round.map(|cost| cost.nanos));
    let nanos = without_drift(&Vec::from_iter(nanos));
    std::array::from_fn(|at| Cost {
        nanos: nanos[at],
        allocations: median(rounds[1..].iter().map(|round| round[at].allocations)),
    })
}

pub fn time_calls(calls: usize, mut call: impl FnMut(usize)) -> Cost {
    let (allocations, start) = (heap::allocations(), Instant::now());
    (0..calls).for_each(&mut call);
    Cost::of(start.elapsed(), heap::allocations() - allocations, calls)
}

/// As [`time_calls`], without the time that it takes to make the inputs.
pub fn time_inputs<T>(calls: usize, make: impl Fn(usize) -> T, mut call: impl FnMut(T)) -> Cost {
    let (mut elapsed, mut allocations) = (Duration::ZERO, 0);
    let mut inputs = Vec::with_capacity(BATCH);
    for first in (0..calls).step_by(BATCH) {
        inputs.extend((first..first + BATCH).map(&make));
        let (before, start) = (heap::allocations(), Instant::now());
        inputs.drain(..).for_each(&mut call);
        elapsed += start.elapsed();
        allocations += heap::allocations() - before;
    }
    Cost::of(elapsed, allocations, calls)
}

impl Cost {
    fn of(elapsed: Duration, allocations: u64, calls: usize) -> Self {
        Self {
            nanos: elapsed.as_nanos() as f64 / calls as f64,
            allocations: allocations as f64 / calls as f64,
        }
    }

    pub fn beyond(self, bare: Self) -> Self {
        Self {
            nanos: self.nanos - bare.nanos,
            allocations: self.allocations - bare.allocations,
        }
    }
}

#[inline]
pub fn at_once<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("nothing here should wait"),
    }
}

/// Distinct addresses in a scattered order.
pub fn addresses(count: u32) -> Vec<IpAddr> {
    let scatter = |n: u32| Ipv4Addr::from_bits(n.wrapping_mul(2_654_435_761)).into();
    (0..count).map(scatter).collect()
}

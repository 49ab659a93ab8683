//! Samples what is asked of a limit's buckets, once advice is wanted.

use super::{RateLimit, RateState, TokenAsk};
use crate::algorithm::Sample;
use crate::middleware::options::Advice;
use crate::rejection::Unit;

impl RateLimit {
    /// Call it once for what a request asks, whatever the answer is.
    #[inline(always)]
    pub(crate) fn sample(&self, ask: &TokenAsk) {
        if self.state.counters.switch.samples() && ask.plan.is_none() {
            self.state.add_to_sample(ask);
        }
    }
}

impl RateState {
    #[inline(never)]
    fn add_to_sample(&self, ask: &TokenAsk) {
        let lowest_rate = match self.unit {
            Unit::Requests | Unit::Operations => 0.001,
            Unit::Bytes => 1.0,
            // A paced response asks for no more than it gets.
            Unit::Download => return,
        };
        let new = || Box::new(Sample::new(self.buckets.quota(), lowest_rate, self.dates));
        let now = || self.counters.clock.now();
        self.sample.get_or_init(new).add(ask.key, ask.cost, now);
    }

    pub(crate) fn add_advice(&self, advice: &mut Advice) {
        let own = self.sample.get().and_then(|it| it.advice(self.unit.name()));
        advice.quotas.extend(own);
    }

    pub(crate) fn restart_sample(&self) {
        self.sample.get().inspect(|sample| sample.restart());
    }
}

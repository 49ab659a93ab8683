//! What an instance can decide about one bucket without Redis: from a lease, or from a refusal
//! that it remembers.

use std::time::{Duration, Instant};

use super::debt::{self, Parts, Reading, Taken, Verdict};
use super::recent_use::{RecentUse, WINDOW};
use super::script::{Call, Outcome};
use crate::algorithm::{Ask, Ban, KeyStatus, Level, Nanos, Quota, nanos, system_time};
use crate::limits::store::{BucketId, Evidence};

const LEASE_LIFE: Duration = Duration::from_millis(250);
/// A quota that allows no lease of this size is small, and stays exact.
const SMALLEST_LEASE_CAP: u64 = 10;
/// How long a hot key that ran dry lets tokens gather, to fetch them in one trip.
const GATHER: Duration = Duration::from_millis(10);
/// Another instance may refund, so even a far retry time is checked again after this long.
const REFUSAL_LIFE: Duration = Duration::from_secs(1);
/// How long a reading of an empty bucket is kept, to tell the wait when another limit refuses.
const DRAINED_LIFE: Duration = Duration::from_secs(3_600);

#[derive(Debug)]
pub(super) struct Known {
    quota: Quota,
    /// A refusal can start a ban, or depends on pending tokens. So only Redis's own will do, and no
    /// lease may hide tokens from it.
    is_exact: bool,
    /// As of the latest reading.
    status: KeyStatus,
    /// 0 where nothing is leased.
    lease_cap: u64,
    recent_use: RecentUse,
    /// The tokens left of the lease.
    lease: Option<Taken>,
    latest: Option<Reading>,
    /// The latest call refused something, and nothing has gone back since.
    refused: bool,
    gather_until: Instant,
    /// While asks are on their way: the debt if they are granted, and as of when.
    expected: Option<(Parts, Instant)>,
    /// A request was refused for those asks, which counts as if their calls had refused it.
    refused_meanwhile: bool,
}

impl Known {
    pub(super) fn new(id: &BucketId, may_lease: bool, now: Instant) -> Self {
        let is_exact = id.terms.has_bans || id.terms.is_provisional;
        Self {
            quota: id.quota,
            is_exact,
            status: KeyStatus::default(),
            lease_cap: match may_lease && !is_exact {
                true => lease_cap(id.quota),
                false => 0,
            },
            recent_use: RecentUse::new(now),
            lease: None,
            latest: None,
            refused: false,
            gather_until: now,
            expected: None,
            refused_meanwhile: false,
        }
    }

    pub(super) fn record_use(&mut self, cost: u64, now: Instant) {
        if self.suits_a_lease(cost) {
            self.recent_use.record(cost, now);
        }
    }

    /// `None` if only Redis can tell.
    pub(super) fn decide(&mut self, ask: Ask, now: Instant) -> Option<Verdict> {
        let quota = self.quota;
        if let Some(lease) = self.live_lease(now)
            && lease.tokens >= ask.cost
        {
            lease.tokens -= ask.cost;
            let taken = Taken {
                tokens: ask.cost,
                ..*lease
            };
            return Some(Verdict::granted(
                quota,
                taken,
                self.debt(now),
                self.date(now),
            ));
        }
        self.remembered_refusal(ask, now)
    }

    /// As [`decide`](Self::decide), for refusals alone. It also counts the asks that are on their
    /// way, or a flood would have all of its requests wait for Redis and borrow from other limits.
    pub(super) fn foresee(
        &mut self,
        ask: Ask,
        evidence: Evidence,
        now: Instant,
    ) -> Option<Verdict> {
        if self.is_exact {
            return self.remembered_refusal(ask, now);
        }
        let leased = self.lease.filter(|_| self.has_live_lease(now));
        if leased.is_some_and(|lease| lease.tokens >= ask.cost) {
            return None;
        }
        let read = (evidence == Evidence::Any).then(|| self.debt(now));
        let (expected, tolerated) = (self.expected_debt(now), debt::tolerated(self.quota, ask));
        let is_short = |debt: &Parts| *debt > tolerated;
        self.refused_meanwhile |= expected.as_ref().is_some_and(is_short);
        let debt = expected.max(read);
        let refusal = |debt| Verdict::refused(self.quota, debt, ask.cost, self.date(now));
        debt.filter(is_short)
            .map(refusal)
            .or_else(|| self.remembered_refusal(ask, now))
    }

    /// An ask for `cost` is on its way to Redis.
    pub(super) fn expect(&mut self, cost: u64, now: Instant) {
        // With no refusal since, others may have given back all that was last read.
        let known = || if self.refused { self.debt(now) } else { 0 };
        let debt = self.expected_debt(now).unwrap_or_else(known);
        self.expected = Some((debt.saturating_add(debt::parts(self.quota, cost)), now));
    }

    pub(super) fn expect_nothing(&mut self) {
        (self.expected, self.refused_meanwhile) = (None, false);
    }

    fn expected_debt(&self, now: Instant) -> Option<Parts> {
        let (debt, since) = self.expected?;
        let elapsed = nanos(now.saturating_duration_since(since));
        Some(debt.saturating_sub(debt::repaid_in(self.quota, elapsed)))
    }

    fn remembered_refusal(&self, ask: Ask, now: Instant) -> Option<Verdict> {
        let (quota, debt) = (self.quota, self.debt(now));
        if now < self.gather_until && ask.max_wait == 0 && self.suits_a_lease(ask.cost) {
            let gathered_in = nanos(self.gather_until - now);
            let reset =
                debt::time_to_afford(quota, debt, ask.cost, self.date(now)).max(gathered_in);
            return Some(Verdict::refused_for(quota, debt, reset));
        }
        let status = KeyStatus {
            banned_for: self.status.banned_for.saturating_sub(self.age(now)),
            ..self.status
        };
        let is_refused = status.banned_for > 0 || debt > debt::tolerated(quota, ask);
        (self.remembers_refusal(now) && is_refused)
            .then(|| Verdict::refused(quota, debt, ask.cost, self.date(now)).with(status))
    }

    /// Redis is about to be told of it.
    pub(super) fn ban(&mut self, ban: Ban, now: Instant) {
        self.status.banned_for = ban.time.saturating_add(self.age(now));
        self.status.bans = ban.number;
    }

    /// Fewer tokens are pending than the latest refusal has said.
    pub(super) fn settle(&mut self) {
        self.refused = false;
    }

    fn age(&self, now: Instant) -> Nanos {
        let age = |latest: Reading| nanos(now.saturating_duration_since(latest.received));
        self.latest.map_or(0, age)
    }

    pub(super) fn level(&self, now: Instant) -> Level {
        debt::level(self.quota, self.debt(now), self.date(now))
    }

    /// Takes what is owed out of the lease as far as that goes, and gives the rest.
    pub(super) fn charge(&mut self, cost: u64, now: Instant) -> u64 {
        self.record_use(cost, now);
        self.live_lease(now).map_or(cost, |lease| {
            let covered = cost.min(lease.tokens);
            lease.tokens -= covered;
            cost - covered
        })
    }

    /// The bucket was filled behind its back.
    pub(super) fn forget(&mut self, now: Instant) {
        (self.lease, self.latest) = (None, None);
        self.expect_nothing();
        (self.refused, self.gather_until) = (false, now);
    }

    /// Puts a refund into the lease if it can, and says whether it did.
    pub(super) fn absorb(&mut self, refund: Taken, now: Instant) -> bool {
        let cap = self.lease_cap;
        self.expect_nothing();
        // Old tokens may have refilled already, and tokens booked ahead have not arrived yet.
        let usable = now < refund.reading.received + LEASE_LIFE
            && refund.reading.debt <= debt::capacity(self.quota);
        match self.live_lease(now) {
            Some(lease) if usable && refund.tokens <= cap.saturating_sub(lease.tokens) => {
                lease.tokens += refund.tokens;
                true
            }
            _ => {
                self.refused = false;
                false
            }
        }
    }

    /// Ends the lease, and returns what is worth sending back of it.
    pub(super) fn end_lease(&mut self, now: Instant) -> Option<Taken> {
        let unused = self.lease.take().filter(|lease| lease.tokens > 0)?;
        self.refused = false;
        (unused.reading.debt_at(self.quota, now) > 0).then_some(unused)
    }

    pub(super) fn has_live_lease(&self, now: Instant) -> bool {
        self.lease
            .is_some_and(|lease| now < lease.reading.received + LEASE_LIFE)
    }

    pub(super) fn wanted_lease(&self, now: Instant) -> u64 {
        self.recent_use.expected(now).min(self.lease_cap)
    }

    /// `refunds_pending` means that the outcome already understates the bucket.
    pub(super) fn learn(&mut self, call: &Call, outcome: &Outcome, refunds_pending: bool) {
        let leased = outcome.leased;
        let is_refusal = |verdict: &Verdict| matches!(verdict, Verdict::Refused(..));
        (self.latest, self.expected, self.status) = (Some(leased.reading), None, outcome.status);
        let has_refused = self.refused_meanwhile || outcome.verdicts.iter().any(is_refusal);
        self.refused = has_refused && !refunds_pending;
        self.lease = (call.lease > 0).then_some(leased);
        if leased.tokens < call.lease {
            // No longer than a whole lease takes to arrive, so that the bucket does not spill.
            let whole = debt::time_to_repay(self.quota, debt::parts(self.quota, self.lease_cap), 0);
            self.gather_until = leased.reading.received + GATHER.min(Duration::from_nanos(whole));
        }
    }

    pub(super) fn is_worth_keeping(&self, now: Instant) -> bool {
        self.lease.is_some()
            || self.remembers_refusal(now)
            || (self.lease_cap > 0 && self.recent_use.is_recent(now))
    }

    pub(super) fn is_drained(&self, now: Instant) -> bool {
        let is_recent = |latest: Reading| now < latest.received + DRAINED_LIFE;
        self.latest.is_some_and(is_recent) && self.level(now).remaining == 0
    }

    fn live_lease(&mut self, now: Instant) -> Option<&mut Taken> {
        let live = self.has_live_lease(now);
        self.lease.as_mut().filter(|_| live)
    }

    fn suits_a_lease(&self, cost: u64) -> bool {
        cost <= self.lease_cap / 2
    }

    fn remembers_refusal(&self, now: Instant) -> bool {
        let is_fresh = |latest: Reading| now < latest.received + REFUSAL_LIFE;
        self.refused && self.latest.is_some_and(is_fresh)
    }

    fn date(&self, now: Instant) -> Nanos {
        self.latest
            .map_or_else(system_time, |read| read.date_at(now))
    }

    /// The debt as far as this instance knows, with its unused lease counted as in the bucket.
    fn debt(&self, now: Instant) -> Parts {
        let debt = self.latest.map_or(0, |read| read.debt_at(self.quota, now));
        let unused = self.lease.map_or(0, |lease| lease.tokens);
        debt.saturating_sub(debt::parts(self.quota, unused))
    }
}

/// One window's refill or a thousandth of the burst, but at most a quarter of the burst.
fn lease_cap(quota: Quota) -> u64 {
    let refill = debt::repaid_in(quota, nanos(WINDOW)) / debt::parts(quota, 1);
    let cap = u64::try_from(refill)
        .unwrap_or(u64::MAX)
        .max(quota.max_burst() / 1_000)
        .min(quota.max_burst() / 4);
    // What a calendar quota loses with a lease does not refill.
    if cap < SMALLEST_LEASE_CAP || quota.calendar().is_some() {
        0
    } else {
        cap
    }
}

//! All that an instance holds about shared buckets, within fixed bounds. It does no I/O.
//!
//! A bucket has at most one call in flight. What arrives meanwhile goes with the next one, which
//! also keeps a refund ahead of the requests that follow it.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use super::debt::{self, Taken, Verdict};
use super::known::Known;
use super::script::{Call, News, Outcome};
use crate::algorithm::{Ask, Ban, Level};
use crate::limits::store::{BucketId, Evidence};

/// Buckets whose lease or refusal is kept between calls.
const MAX_KEPT: usize = 10_000;
/// Asks waiting for Redis, in a call or behind one. A request makes one for each of its buckets.
const MAX_WAITERS: usize = 65_536;
/// All of those may be refused by another bucket.
const MAX_REFUNDS: usize = MAX_WAITERS;
/// Asks, and refunds, in one command: a script blocks Redis while it runs.
pub(super) const MAX_BATCH: usize = 256;

/// `W` is how a waiting request is answered.
pub(super) struct Table<W> {
    entries: HashMap<BucketId, Entry<W>>,
    /// Buckets that need a task.
    due: Vec<BucketId>,
    waiters: usize,
    refunds: usize,
    may_lease: bool,
}

struct Entry<W> {
    known: Known,
    queue: VecDeque<Waiter<W>>,
    refunds: Vec<Taken>,
    /// Any count as one refund, toward the bound.
    news: News,
    /// A task is making this bucket's calls.
    served: bool,
    /// There was room to keep it between calls.
    kept: bool,
}

struct Waiter<W> {
    ask: Ask,
    reply: W,
}

impl<W> Table<W> {
    pub(super) fn new(may_lease: bool) -> Self {
        Self {
            entries: HashMap::new(),
            due: Vec::new(),
            waiters: 0,
            refunds: 0,
            may_lease,
        }
    }

    pub(super) fn level(&self, id: &BucketId, now: Instant) -> Level {
        match self.entries.get(id) {
            Some(entry) => entry.known.level(now),
            None => debt::level(id.quota, 0, 0),
        }
    }

    pub(super) fn decide(&mut self, id: &BucketId, ask: Ask, now: Instant) -> Option<Verdict> {
        let known = &mut self.entries.get_mut(id)?.known;
        known.record_use(ask.cost, now);
        let verdict = known.decide(ask, now);
        verdict.or_else(|| known.foresee(ask, Evidence::Fresh, now))
    }

    /// A refusal that needs no call. It takes nothing.
    pub(super) fn foresee(
        &mut self,
        id: &BucketId,
        ask: Ask,
        evidence: Evidence,
        now: Instant,
    ) -> Option<Verdict> {
        let known = &mut self.entries.get_mut(id)?.known;
        let refusal = known.foresee(ask, evidence, now)?;
        if evidence == Evidence::Fresh {
            known.record_use(ask.cost, now);
        }
        Some(refusal)
    }

    /// False if too many wait already.
    pub(super) fn enqueue(&mut self, id: &BucketId, ask: Ask, reply: W, now: Instant) -> bool {
        if self.waiters >= MAX_WAITERS {
            return false;
        }
        self.waiters += 1;
        let entry = self.entry(id, now);
        entry.known.expect(ask.cost, now);
        entry.queue.push_back(Waiter { ask, reply });
        self.start_serving(id);
        true
    }

    /// A refund that finds no room is lost, which errs on the side of admitting less.
    pub(super) fn refund(&mut self, id: &BucketId, refund: Taken, now: Instant) {
        if id.terms.is_provisional {
            self.settle(id, refund.tokens, now);
        }
        let absorb = |entry: &mut Entry<W>| entry.known.absorb(refund, now);
        if self.entries.get_mut(id).is_some_and(absorb) || self.refunds >= MAX_REFUNDS {
            return;
        }
        self.refunds += 1;
        let entry = self.entry(id, now);
        entry.refunds.push(refund);
        // On a hot key it goes with the next call, or at the next sweep.
        if !entry.known.has_live_lease(now) {
            self.start_serving(id);
        }
    }

    /// False if there is no room to note it.
    pub(super) fn charge(&mut self, id: &BucketId, cost: u64, now: Instant) -> bool {
        self.tell(id, now, |news, known| {
            news.owed = news.owed.saturating_add(known.charge(cost, now));
        })
    }

    pub(super) fn settle(&mut self, id: &BucketId, cost: u64, now: Instant) {
        self.tell(id, now, |news, known| {
            news.settled = news.settled.saturating_add(cost);
            known.settle();
        });
    }

    pub(super) fn ban(&mut self, id: &BucketId, ban: Ban, now: Instant) {
        self.tell(id, now, |news, known| {
            news.ban = Some((ban, now));
            known.ban(ban, now);
        });
    }

    /// Has a call made for the sake of what was used while Redis was away.
    pub(super) fn catch_up(&mut self, id: &BucketId, now: Instant) {
        self.tell(id, now, |news, _| news.has_late_use = true);
    }

    /// False if there is no room for the news. It goes ahead of the asks that follow it.
    fn tell(
        &mut self,
        id: &BucketId,
        now: Instant,
        add: impl FnOnce(&mut News, &mut Known),
    ) -> bool {
        let is_noted = self.entries.get(id).is_some_and(|it| !it.news.is_empty());
        if !is_noted && self.refunds >= MAX_REFUNDS {
            return false;
        }
        let entry = self.entry(id, now);
        add(&mut entry.news, &mut entry.known);
        if !entry.news.is_empty() && !is_noted {
            self.refunds += 1;
        }
        self.start_serving(id);
        true
    }

    /// Drops what is known of the buckets of these names, under any quota.
    pub(super) fn forget(&mut self, names: &[String]) {
        let named = self
            .entries
            .iter_mut()
            .filter(|(id, _)| names.contains(&id.name));
        named.for_each(|(_, entry)| entry.known.forget(Instant::now()));
    }

    /// The caller must start tasks for these buckets.
    pub(super) fn take_due(&mut self) -> Vec<BucketId> {
        std::mem::take(&mut self.due)
    }

    fn start_serving(&mut self, id: &BucketId) {
        if self.entries.get_mut(id).is_some_and(Entry::start_serving) {
            self.due.push(id.clone());
        }
    }

    /// Ends the bucket's task if nothing waits, and says whether it did.
    pub(super) fn stop_if_done(&mut self, id: &BucketId, now: Instant) -> bool {
        let is_done = |entry: &Entry<W>| entry.queue.is_empty() && !entry.has_to_settle();
        let is_done = self.entries.get(id).is_none_or(is_done);
        if is_done {
            self.stop_serving(id, now);
        }
        is_done
    }

    /// The next call, with at most `most` asks and refunds, and those who wait for it.
    pub(super) fn next_call(
        &mut self,
        id: &BucketId,
        most: usize,
        now: Instant,
    ) -> Option<(Call, Vec<W>)> {
        let entry = self.entries.get_mut(id)?;
        let batch = entry.refunds.len().min(most);
        let mut refunds: Vec<_> = entry.refunds.drain(..batch).collect();
        // The latest first: a booking goes back only if none is left behind it.
        refunds.sort_by_key(|it| Reverse((it.reading.stamp, it.reading.debt)));
        let news = std::mem::take(&mut entry.news);
        self.refunds -= batch + usize::from(!news.is_empty());
        let batch = entry.queue.drain(..entry.queue.len().min(most));
        let (asks, replies): (Vec<_>, _) = batch.map(|waiter| (waiter.ask, waiter.reply)).unzip();
        let mut lease = 0;
        if !asks.is_empty() {
            // What is left was too little for an ask, and may help it from within the bucket.
            refunds.extend(entry.known.end_lease(now));
            lease = entry.known.wanted_lease(now);
        }
        let call = Call {
            refunds,
            news,
            lease,
            ..Call::of(id.clone(), asks)
        };
        Some((call, replies))
    }

    /// Takes in a call's outcome, and answers those behind it who now need no call.
    pub(super) fn finish_call(
        &mut self,
        id: &BucketId,
        (call, outcome): (&Call, &Outcome),
        now: Instant,
    ) -> Vec<(W, Verdict)> {
        let mut answered = Vec::new();
        if let Some(entry) = self.entries.get_mut(id)
            && !call.asks.is_empty()
        {
            let known = &mut entry.known;
            let is_outdated = !entry.refunds.is_empty() || entry.news.settled > 0;
            known.learn(call, outcome, is_outdated);
            for waiter in std::mem::take(&mut entry.queue) {
                if let Some(verdict) = known.decide(waiter.ask, now) {
                    answered.push((waiter.reply, verdict));
                } else {
                    known.expect(waiter.ask.cost, now);
                    entry.queue.push_back(waiter);
                }
            }
        }
        self.waiters -= call.asks.len() + answered.len();
        answered
    }

    /// Ends the bucket's task after a failure, and returns those who were behind its call.
    pub(super) fn give_up(&mut self, id: &BucketId, in_call: usize, now: Instant) -> Vec<W> {
        let entry = self.entries.get_mut(id);
        let queue = entry.map(|entry| std::mem::take(&mut entry.queue));
        let behind = Vec::from_iter(queue.into_iter().flatten().map(|waiter| waiter.reply));
        self.waiters -= in_call + behind.len();
        self.stop_serving(id, now);
        behind
    }

    /// Ends lapsed leases, or all if `closing`, and forgets what is stale. Buckets with refunds
    /// become due.
    pub(super) fn sweep(&mut self, closing: bool, now: Instant) {
        let is_roomy = self.entries.len() < MAX_KEPT / 2;
        self.entries.retain(|id, entry| {
            if (closing || !entry.known.has_live_lease(now))
                && let Some(unused) = entry.known.end_lease(now)
                && self.refunds < MAX_REFUNDS
            {
                self.refunds += 1;
                entry.refunds.push(unused);
            }
            if entry.has_to_settle() && entry.start_serving() {
                self.due.push(id.clone());
            }
            entry.is_needed(now) || (is_roomy && entry.known.is_drained(now))
        });
        self.entries.shrink_to(4 * self.entries.len());
    }

    pub(super) fn is_idle(&self) -> bool {
        self.entries.values().all(|entry| !entry.served)
    }

    fn entry(&mut self, id: &BucketId, now: Instant) -> &mut Entry<W> {
        let kept = self.entries.len() < MAX_KEPT;
        self.entries.entry(id.clone()).or_insert_with(|| Entry {
            known: Known::new(id, self.may_lease && kept, now),
            queue: VecDeque::new(),
            refunds: Vec::new(),
            news: News::default(),
            served: false,
            kept,
        })
    }

    fn stop_serving(&mut self, id: &BucketId, now: Instant) {
        let Some(entry) = self.entries.get_mut(id) else {
            return;
        };
        entry.served = false;
        entry.known.expect_nothing();
        // Or each kept bucket could hold on to the memory of its longest queue.
        entry.queue.shrink_to_fit();
        entry.refunds.shrink_to_fit();
        if !(entry.is_needed(now) || (entry.kept && entry.known.is_drained(now))) {
            self.entries.remove(id);
        }
    }
}

impl<W> Entry<W> {
    fn start_serving(&mut self) -> bool {
        !std::mem::replace(&mut self.served, true)
    }

    fn has_to_settle(&self) -> bool {
        !self.refunds.is_empty() || !self.news.is_empty()
    }

    fn is_needed(&self, now: Instant) -> bool {
        self.served || self.has_to_settle() || (self.kept && self.known.is_worth_keeping(now))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::debt::Reading;
    use super::*;
    use crate::Quota;

    fn id(key: usize) -> BucketId {
        BucketId::new(key.to_string(), Quota::per_second(1_000))
    }

    #[test]
    fn waiters_and_kept_buckets_are_bounded() {
        let (mut table, now) = (Table::new(true), Instant::now());
        let enqueue = |key: &usize| table.enqueue(&id(*key), Ask::new(1), (), now);
        assert_eq!((0..2 * MAX_WAITERS).filter(enqueue).count(), MAX_WAITERS);

        (0..MAX_WAITERS).for_each(|key| drop(table.give_up(&id(key), 0, now)));
        assert_eq!((table.waiters, table.entries.len()), (0, MAX_KEPT));
        table.sweep(false, now + Duration::from_secs(2));
        assert!(table.entries.is_empty());
    }

    #[test]
    fn a_refusal_for_asks_on_their_way_holds_once_they_are_granted() {
        let (mut table, now) = (Table::new(false), Instant::now());
        let (id, tokens) = (id(0), 1_000);
        let refuses = |table: &mut Table<()>| table.decide(&id, Ask::new(1), now).is_some();
        table.enqueue(&id, Ask::new(tokens), (), now);
        assert!(refuses(&mut table));

        let (call, _) = table.next_call(&id, 1, now).unwrap();
        let debt = debt::capacity(id.quota);
        let reading = Reading {
            debt,
            stamp: 0,
            received: now,
        };
        let taken = |tokens| Taken {
            tokens,
            reading,
            frees_turn: false,
        };
        let outcome = Outcome {
            verdicts: vec![Verdict::granted(id.quota, taken(tokens), debt, 0)],
            leased: taken(0),
            replaced_unreadable: false,
            status: Default::default(),
            calendar: None,
        };
        table.finish_call(&id, (&call, &outcome), now);
        assert!(table.stop_if_done(&id, now));
        assert!(refuses(&mut table));
    }

    #[test]
    fn pending_refunds_are_bounded() {
        let (mut table, received) = (Table::<()>::new(true), Instant::now());
        let reading = Reading {
            debt: 1,
            stamp: 0,
            received,
        };
        for key in 0..2 * MAX_WAITERS {
            table.refund(
                &id(key),
                Taken {
                    tokens: 1,
                    reading,
                    frees_turn: false,
                },
                received,
            );
        }
        assert_eq!(table.entries.len(), MAX_REFUNDS);
    }
}

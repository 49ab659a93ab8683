//! Takes all that a request owes, or nothing: caps, then tokens, then memory, then slots.
//!
//! Whatever has been taken goes back when it is dropped, so a refusal needs no undoing.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use smallvec::SmallVec;

use super::ActivePolicy;
use super::counting::Counting;
use super::demand::Demand;
use super::rule::{Measure, Rule};
use crate::gate::body::BodyRules;
use crate::gate::contract::{Decision, Pass, ResponseHead, Waiting};
use crate::gate::limit::Refusal;
use crate::limiter::{Reservation, SlotAsk};
use crate::limits::body::cap_body;
use crate::limits::concurrency::{Occupancy, Occupied, SlotLimit};
use crate::limits::memory::Reserved;
use crate::limits::rate::{Receipt, Terms, pace_body};
use crate::rejection::{QuotaHeaders, Reason, Rejection};
use crate::request::BodyLength;

#[derive(Default)]
pub struct PolicyPass {
    /// The policy that admitted the request, and those of its limits that applied.
    admitted_by: Option<(Arc<ActivePolicy>, SmallVec<[usize; 8]>)>,
    receipt: SmallVec<[Receipt; 4]>,
    slots: SmallVec<[Occupancy; 2]>,
    reservation: Option<Arc<Reservation>>,
    body_rules: BodyRules,
    counting: Option<Box<Counting>>,
    exempts: bool,
}

impl PolicyPass {
    pub(super) fn exempt() -> Self {
        Self {
            exempts: true,
            ..Self::default()
        }
    }

    pub(super) fn counting(counting: Box<Counting>, reserved: Reserved, caps: BodyRules) -> Self {
        let mut pass = Self {
            counting: Some(counting),
            body_rules: caps,
            ..Self::default()
        };
        pass.add_reserved(reserved);
        pass
    }

    pub(super) fn into_counting(self) -> (Option<Counting>, Option<Arc<Reservation>>) {
        (self.counting.map(|counting| *counting), self.reservation)
    }

    /// Puts through the body's rules the `bytes` that were read before there were any.
    pub(super) async fn check_read_ahead(mut self, bytes: u64) -> Result<Self, Rejection> {
        for rule in &mut self.body_rules {
            poll_fn(|cx| rule.poll_chunk(bytes, cx)).await?;
        }
        Ok(self)
    }

    fn add_reserved(&mut self, reserved: Reserved) {
        self.reservation = reserved.reservation;
        self.body_rules.extend(reserved.rule);
    }
}

impl Pass for PolicyPass {
    type Retained = (SmallVec<[Occupied; 2]>, Option<Arc<Reservation>>);

    fn begin(&mut self) {
        self.receipt.iter_mut().for_each(Receipt::keep);
        self.slots.iter_mut().for_each(Occupancy::begin);
        if let Some((active, applied)) = &self.admitted_by {
            active.ledger.count_admitted();
            applied
                .iter()
                .for_each(|at| active.rules[*at].ledger.count_admitted());
            if active.policy.memory.is_some() {
                active.memory.ledger.count_admitted();
            }
        }
    }

    fn end(&mut self, answer: &mut impl ResponseHead) -> Self::Retained {
        self.receipt
            .iter_mut()
            .for_each(|receipt| receipt.close(answer));
        let occupied = self.slots.iter_mut().map(|occupancy| occupancy.end(answer));
        (occupied.collect(), self.reservation.take())
    }

    fn exempts(&self) -> bool {
        self.exempts
    }

    fn has_body_rules(&self) -> bool {
        !self.body_rules.is_empty()
    }

    fn take_body_rules(&mut self) -> BodyRules {
        std::mem::take(&mut self.body_rules)
    }

    fn inspects_body(&self) -> bool {
        self.counting.is_some()
    }

    fn inspect(&mut self, chunk: &[u8]) -> bool {
        self.counting
            .as_mut()
            .is_some_and(|counting| counting.push(chunk))
    }
}

/// A pass in the making, and what it still needs.
pub(super) struct Charging {
    active: Arc<ActivePolicy>,
    pass: PolicyPass,
    applied: SmallVec<[usize; 8]>,
    length: BodyLength,
    booked: Vec<Waiting<Receipt>>,
    needs_memory: bool,
    /// Last to be taken first.
    wanted: SmallVec<[(Arc<SlotLimit>, SlotAsk, Duration); 2]>,
    /// Spent waiting for tokens and slots, which counts against each limit's `max_wait`.
    waited: Duration,
}

enum Pause {
    Tokens(Vec<Waiting<Receipt>>),
    Memory(Waiting<Reserved>),
    Occupancy(Waiting<Occupancy>),
}

impl Charging {
    /// `reserved` is what was reserved to read the body, if it has been read.
    pub(super) fn new(
        active: &Arc<ActivePolicy>,
        length: BodyLength,
        reserved: Option<Option<Arc<Reservation>>>,
    ) -> Self {
        Self {
            needs_memory: reserved.is_none() && active.policy.memory.is_some(),
            pass: PolicyPass {
                reservation: reserved.flatten(),
                ..PolicyPass::default()
            },
            active: active.clone(),
            applied: SmallVec::new(),
            length,
            booked: Vec::new(),
            wanted: SmallVec::new(),
            waited: Duration::ZERO,
        }
    }

    pub(super) fn charge(mut self, owed: &[Demand], operations: u64) -> Decision<PolicyPass> {
        match self.start(owed, operations).and_then(|()| self.advance()) {
            Err(rejection) => Decision::Refuse(rejection),
            Ok(None) => Decision::Admit(self.finish()),
            Ok(Some(pause)) => Decision::wait(self.wait(pause)),
        }
    }

    fn start(&mut self, owed: &[Demand], operations: u64) -> Result<(), Rejection> {
        let active = self.active.clone();
        let by_rule = owed.chunk_by(|a, b| a.rule == b.rule);
        let by_rule = by_rule.map(|demands| (&active.rules[demands[0].rule], demands));
        // First, so that a request which can never pass is not told to retry.
        for (rule, demands) in by_rule.clone() {
            self.check_caps(rule, demands, operations)?;
        }
        for (rule, demands) in by_rule {
            self.applied.push(demands[0].rule);
            let mut terms = Terms {
                headers: active.responder.headers,
                ..rule.terms.clone()
            };
            for demand in demands {
                self.take_tokens(rule, demand, &mut terms)?;
                self.want_slots(rule, demand);
            }
        }
        self.wanted.reverse();
        Ok(())
    }

    fn check_caps(&mut self, rule: &Rule, demands: &[Demand], total: u64) -> Result<(), Rejection> {
        let costs = |measure| {
            demands
                .iter()
                .filter_map(move |demand| demand.cost(measure))
        };
        if let Some(max) = rule.limit.max_body
            && costs(Measure::MaxBody).next().is_some()
        {
            self.pass
                .body_rules
                .extend(cap_body(&rule.ledger, max, self.length)?);
        }
        let Some(max) = rule.limit.max_operations else {
            return Ok(());
        };
        let operations = costs(Measure::MaxOperations)
            .fold(0, u64::saturating_add)
            .min(total);
        if operations <= max {
            return Ok(());
        }
        let detail =
            format_args!("allows {max} operations in a request, and this has {operations}");
        let refusal = Refusal::new(Reason::TooManyOperations, &detail);
        rule.ledger.refuse(refusal).map_or(Ok(()), Err)
    }

    fn take_tokens(
        &mut self,
        rule: &Rule,
        demand: &Demand,
        terms: &mut Terms,
    ) -> Result<(), Rejection> {
        for (meter, measure) in rule.meters.iter().zip(Measure::METERED) {
            let (Some(meter), Some(cost)) = (meter, demand.cost(measure)) else {
                continue;
            };
            if measure == Measure::Throughput && !demand.by_item {
                let pace = pace_body(meter, &demand.account, terms, self.length);
                self.pass.body_rules.extend(pace);
            }
            match meter.charge(&demand.account, cost, terms) {
                Decision::Admit(receipt) => self.pass.receipt.push(receipt),
                Decision::Refuse(rejection) => return Err(rejection),
                Decision::Wait(waiting) => self.booked.push(waiting),
            }
            // Quota headers name each limit once.
            terms.headers = QuotaHeaders::None;
        }
        Ok(())
    }

    fn want_slots(&mut self, rule: &Rule, demand: &Demand) {
        for (slots, measure) in rule.slots.iter().zip(Measure::SLOTTED) {
            if let (Some(slots), Some(cost)) = (slots, demand.cost(measure)) {
                let (key, turn) = (demand.account.key.digest, demand.turn);
                self.wanted
                    .push((slots.clone(), SlotAsk { key, cost, turn }, rule.max_wait()));
            }
        }
    }

    /// Takes what there is, up to the next thing that must be waited for.
    fn advance(&mut self) -> Result<Option<Pause>, Rejection> {
        if !self.booked.is_empty() {
            return Ok(Some(Pause::Tokens(std::mem::take(&mut self.booked))));
        }
        if std::mem::take(&mut self.needs_memory) {
            match self.active.memory.reserve(self.length) {
                Decision::Admit(reserved) => self.pass.add_reserved(reserved),
                Decision::Refuse(rejection) => return Err(rejection),
                Decision::Wait(waiting) => return Ok(Some(Pause::Memory(waiting))),
            }
        }
        while let Some((slots, ask, max_wait)) = self.wanted.pop() {
            match slots.take(ask, max_wait.saturating_sub(self.waited)) {
                Decision::Admit(occupancy) => self.pass.slots.push(occupancy),
                Decision::Refuse(rejection) => return Err(rejection),
                Decision::Wait(waiting) => return Ok(Some(Pause::Occupancy(waiting))),
            }
        }
        Ok(None)
    }

    async fn wait(mut self, mut pause: Pause) -> Result<PolicyPass, Rejection> {
        loop {
            let mut since = tokio::time::Instant::now();
            match pause {
                Pause::Tokens(booked) => self.pass.receipt.extend(try_join_all(booked).await?),
                Pause::Occupancy(waiting) => self.pass.slots.push(waiting.await?),
                Pause::Memory(waiting) => {
                    self.pass.add_reserved(waiting.await?);
                    // A hold has its own deadline.
                    since = tokio::time::Instant::now();
                }
            }
            self.waited += since.elapsed();
            match self.advance()? {
                Some(next) => pause = next,
                None => return Ok(self.finish()),
            }
        }
    }

    fn finish(mut self) -> PolicyPass {
        self.pass.admitted_by = Some((self.active, self.applied));
        self.pass
    }
}

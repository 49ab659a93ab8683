//! Gives a request slots, or a bounded wait for them.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::limit::number_of;
use super::{HeldSlots, SlotLimit};
use crate::algorithm::{Entered, NoSlot, Now, Permit, SlotAsk, Whose, deadline_after};
use crate::limits::store::OnFailure;
use crate::limits::{Answer, Need};
use crate::middleware::options::{Counters, Deadline, Refusal};
use crate::rejection::Reason;

/// With no queue, there is no pace to go by.
const UNQUEUED_RETRY: Duration = Duration::from_secs(1);
/// With no queue, a request waits only for the store's answer, which its own timeout bounds.
const STORE_WAIT: Duration = Duration::from_secs(60);
const NO_ROOM: &str = "there is no room to wait";

/// The slots that a request wants of one key of one limit.
pub(crate) struct SlotNeed {
    limit: Arc<SlotLimit>,
    ask: SlotAsk,
    /// The bytes by which all instances know the key, if there is a store.
    key_bytes: Box<[u8]>,
    /// Its place in the queue once it has one, and until when it waits.
    place: Option<Box<(Permit, Instant)>>,
}

impl SlotLimit {
    #[inline]
    pub(crate) fn ask(self: &Arc<Self>, ask: SlotAsk, key_bytes: &[u8]) -> Answer {
        if self.cannot_tell() {
            self.counters.warn_once("an adaptive limit finds its number by holding requests back, so while it watches it cannot tell what it would refuse: enforce it, or watch a fixed number");
            return Answer::Pass;
        }
        if ask.cost > 1
            && let Some(why @ NoSlot::NeverFits(_)) = self.foresee(&ask)
        {
            return Answer::Refuse(self.refusal(why, &ask));
        }
        Answer::Need(Need::Slots(SlotNeed {
            limit: self.clone(),
            ask: SlotAsk {
                is_sampled: self.counters.switch.samples(),
                ..ask
            },
            key_bytes: key_bytes.into(),
            place: None,
        }))
    }

    /// A watching limit counts its refusals only when it is entered.
    fn foresee(&self, ask: &SlotAsk) -> Option<NoSlot> {
        let SlotLimit {
            slots,
            counters,
            queue,
            ..
        } = self;
        (!counters.watches()).then(|| slots.foresee(ask, queue))?
    }

    #[inline]
    fn store_refuses(&self) -> bool {
        let outage = self.store.as_ref().and_then(|store| store.outage());
        outage.is_some_and(|choice| self.on_failure.unwrap_or(choice) == OnFailure::Reject)
    }

    #[cold]
    fn refusal(&self, why: NoSlot, ask: &SlotAsk) -> Refusal {
        let NoSlot::NeverFits(most) = why else {
            return self.busy(Reason::QueueFull, NO_ROOM, ask.whose);
        };
        let (unit, cost) = (self.unit.plural(), ask.cost);
        let detail = format_args!(
            "allows at most {most} {unit} at once and this counts as {cost}; split the request"
        );
        Refusal::new(&self.counters, Reason::CostExceedsBurst, detail)
    }

    /// For a waiter whose wait has ended with this `turn`, or with none.
    pub(super) fn no_turn(&self, turn: Option<bool>, whose: Whose) -> Refusal {
        let (reason, why) = match turn {
            Some(_) if self.store.is_some() => (Reason::QueueFull, NO_ROOM),
            Some(_) => (
                Reason::QueueFull,
                "another request has taken this one's place",
            ),
            None => (Reason::QueueTimeout, "none came free in time"),
        };
        self.busy(reason, why, whose)
    }

    fn busy(&self, reason: Reason, why: &str, whose: Whose) -> Refusal {
        let SlotLimit {
            slots,
            counters,
            queue,
            ..
        } = self;
        if self.store_refuses() {
            return Refusal::store_unavailable(counters);
        }
        let retry = match slots.next_retry(whose, queue) {
            0 => UNQUEUED_RETRY,
            retry => Duration::from_nanos(retry),
        };
        let whose = match whose {
            Whose::FurtherKeys => {
                " among those that new keys share while its table of keys is full"
            }
            Whose::All | Whose::Key(_) => "",
        };
        let detail = format_args!("has no free slot{whose}, and {why}");
        Refusal::new(counters, reason, detail).retry_after(retry)
    }
}

impl SlotNeed {
    /// Its place in the order in which all requests take slots, which no change to a limit alters.
    /// So two can never wait for each other. It is equal only for the same slots of one limit.
    pub(crate) fn order(&self) -> impl Ord + use<> {
        let (group, key) = match self.ask.whose {
            Whose::Key(key) => (0, key),
            Whose::FurtherKeys => (1, 0),
            Whose::All => (2, 0),
        };
        let rank = self.limit.rank();
        (group, rank.scope, rank.settings, key, rank.number)
    }

    /// Adds another need for the same slots, or the request would wait for itself.
    pub(crate) fn merge(&mut self, other: &Self) {
        self.ask.merge(other.ask);
    }

    pub(crate) fn counters(&self) -> &Arc<Counters> {
        &self.limit.counters
    }

    pub(crate) fn is_queued(&self) -> bool {
        self.place.is_some()
    }

    /// Takes nothing. For slots in a store, only the store can tell that there is no room.
    pub(crate) fn refusal_if_full(&self) -> Option<Refusal> {
        let why = self
            .limit
            .store
            .is_none()
            .then(|| self.limit.foresee(&self.ask))??;
        Some(self.limit.refusal(why, &self.ask))
    }

    /// Takes the slots. `None` if it is still a need: it has a place in the queue, or has to ask
    /// among further keys. `waited` counts against the limit's `max_wait`.
    #[inline]
    pub(crate) fn enter(
        &mut self,
        waited: Duration,
        now: &mut Now,
    ) -> Result<Option<HeldSlots>, Refusal> {
        let SlotLimit {
            counters,
            queue,
            store,
            ..
        } = &*self.limit;
        // It may have come on while the request waited for another limit, or for its body.
        if counters.switch.is_blocked() {
            return Err(Refusal::blocked(counters));
        }
        if self.limit.store_refuses() {
            return Err(Refusal::store_unavailable(counters));
        }
        if self.ask.whose == Whose::FurtherKeys {
            counters.count_beyond_max_keys();
        }
        // With no queue, only the store's answer tells whether a watching limit would refuse.
        let is_delayed = || !counters.watches() || (store.is_some() && queue.len == 0);
        let max_wait = || match queue.len {
            0 => STORE_WAIT,
            _ => Duration::from_nanos(queue.max_wait).saturating_sub(waited),
        };
        match self.enter_slots(now) {
            Entered::In(permit) => return Ok(Some(HeldSlots::new(permit, &self.limit))),
            Entered::Queued(place) if is_delayed() => {
                self.place = Some(Box::new((place, deadline_after(max_wait()))));
            }
            Entered::Queued(place) => {
                return Ok(Some(self.limit.rehearse(place, self.ask.whose, max_wait())));
            }
            Entered::Refused(why) => return Err(self.limit.refusal(why, &self.ask)),
            Entered::NoRoomForKey => {
                (self.ask.whose, self.ask.plan) = (Whose::FurtherKeys, None);
                self.key_bytes = Box::default();
            }
        }
        Ok(None)
    }

    /// Waits in the place that [`enter`](Self::enter) has given it.
    pub(crate) fn wait(self, deadline: Deadline) -> impl Future<Output = Result<Answer, Refusal>> {
        let (place, until) = *self.place.expect("it has entered the queue");
        let (limit, whose) = (self.limit, self.ask.whose);
        async move {
            let mut look = pin!(sleep(place.look_for_stalls()));
            let turn = limit.counters.wait(until, deadline, |cx| {
                while look.as_mut().poll(cx).is_ready() {
                    look.as_mut()
                        .reset(Instant::now() + place.look_for_stalls());
                }
                place.poll_turn(cx)
            });
            let turn = turn.await?;
            if turn == Some(true) {
                return Ok(Answer::Slots(HeldSlots::new(place, &limit)));
            }
            drop(place);
            Err(limit.no_turn(turn, whose))
        }
    }

    #[inline]
    fn enter_slots(&self, now: &mut Now) -> Entered {
        let SlotLimit { slots, queue, .. } = &*self.limit;
        let Some(store) = &self.limit.store else {
            return slots.enter_at(&self.ask, queue, now);
        };
        let (entered, share) = slots.enter_shared(&self.ask, queue, number_of(store));
        if let Some(share) = share {
            let name = self.limit.counters.stored_name();
            let name = store.name_of_slots(&name, self.limit.unit, &self.key_bytes);
            store.tend_slots(name, share, self.limit.on_failure);
        }
        entered
    }
}

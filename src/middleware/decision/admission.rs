//! All that one request has taken from its limits.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use bytes::Bytes;
use http::{Response, StatusCode};
use sync_wrapper::SyncWrapper;

use super::client::Client;
use super::needs::Needs;
use super::outflow::Outflow;
use crate::algorithm::{Clock, Reservation};
use crate::limits::Guard;
use crate::limits::concurrency::{HeldSlots, SlotNeed};
use crate::limits::rate::Receipt;
use crate::middleware::body::Fault;
use crate::middleware::options::{Allowance, Caller, Refusal, Slot};
use crate::rejection::{Mapper, Rejection, Responder, ResponseHead};

/// The boxes that a thread keeps for its next requests, and the longest list in one.
const MAX_SPARES: usize = 512;
const MAX_SPARE_ITEMS: usize = 16;

thread_local! {
    #[expect(clippy::vec_box, reason = "the boxes are what is reused")]
    static SPARES: RefCell<Vec<Box<Contents>>> = const { RefCell::new(Vec::new()) };
}

/// The guard of one request, from its arrival to the end of its response. Dropping it frees the
/// request's slots and memory, and before [`begin`](Contents::begin) also gives its tokens back.
///
/// It is one pointer, so that futures and bodies stay small. Threads reuse the box, so that a
/// request allocates nothing, however many limits it meets.
pub struct Admission(Option<Box<Contents>>);

#[derive(Default)]
pub struct Contents {
    /// In the order in which it was taken.
    pub(super) taken: Vec<Taken>,
    /// The slots that it has yet to take.
    pub(super) wanted: Vec<(SlotNeed, Responder)>,
    /// Wrapped, since a response's body has to be `Sync`.
    pub(super) needs: SyncWrapper<Option<Box<Needs>>>,
    /// The gravest so far.
    pub(super) refusal: Option<(Refusal, Responder)>,
    pub(super) client: Client,
    /// Set if the bytes of the response are charged.
    pub(super) outflow: Option<Box<Outflow>>,
    /// Set if the handler's polls are timed, to see whether it keeps its worker busy.
    pub(super) worker_clock: Option<Clock>,
    pub(super) must_yield: bool,
    /// Set once the body is under rules.
    pub(super) fault: Option<Arc<Fault>>,
    /// What gives a handler's own refusal the layer's format.
    pub(crate) mapper: Option<Mapper>,
    /// No limit looks at the request, here or further in, whatever others have said.
    pub(crate) is_exempt: bool,
    /// Shown among the holders of its slots. With `gives_caller`, it is for the limits further in.
    pub(crate) caller: Option<Arc<Caller>>,
    pub(crate) gives_caller: bool,
    pub(crate) gives_slot: bool,
    pub(crate) gives_allowance: bool,
}

pub(super) enum Taken {
    Tokens(Receipt),
    Slots(HeldSlots),
    Memory(Arc<Reservation>),
    Guard(#[expect(dead_code, reason = "it is only dropped")] Guard),
    #[cfg_attr(not(feature = "admin"), expect(dead_code))]
    Observer(Box<dyn Observer>),
}

/// Is told how a request was answered.
pub(crate) trait Observer: Send + Sync {
    fn answered(&mut self, status: StatusCode, rejection: Option<&Rejection>);
}

impl Admission {
    #[inline]
    pub(crate) fn new() -> Self {
        let spare = SPARES.try_with(|spares| spares.borrow_mut().pop());
        Self(spare.ok().flatten().or_else(|| {
            Some(Box::new(Contents {
                taken: Vec::with_capacity(1),
                wanted: Vec::with_capacity(1),
                ..Contents::default()
            }))
        }))
    }

    /// The head of the response is there. Gives what the response's body has to keep, if anything.
    #[inline(always)]
    pub(crate) fn answer(mut self, response: &mut impl ResponseHead) -> Option<Self> {
        let rejection = response.rejection();
        self.taken.retain_mut(|taken| match taken {
            Taken::Tokens(receipt) => {
                receipt.settle(rejection.as_ref(), response);
                false
            }
            Taken::Slots(slots) => slots.answer(rejection.is_some(), response),
            Taken::Memory(_) | Taken::Guard(_) => true,
            Taken::Observer(observer) => {
                observer.answered(response.status(), rejection.as_ref());
                false
            }
        });
        if rejection.is_some() {
            self.outflow = None;
        }
        if self.taken.is_empty() && self.outflow.is_none() {
            return None;
        }
        self.await_reader();
        Some(self)
    }
}

impl Contents {
    /// Gives everything back, and keeps only the room in its lists.
    fn reset(&mut self) {
        let Self {
            taken,
            wanted,
            needs,
            refusal,
            client,
            outflow,
            worker_clock,
            must_yield,
            fault,
            mapper,
            is_exempt,
            caller,
            gives_caller,
            gives_slot,
            gives_allowance,
        } = self;
        wanted.clear();
        taken.clear();
        (*outflow, *caller, *gives_caller) = (None, None, false);
        (*needs.get_mut(), *refusal, *fault, *mapper) = (None, None, None, None);
        (*is_exempt, *gives_slot, *gives_allowance) = (false, false, false);
        (*client, *worker_clock, *must_yield) = (Client::default(), None, false);
    }

    /// The inner service is about to be called.
    #[inline(always)]
    pub(crate) fn begin(&mut self) {
        for taken in &mut self.taken {
            match taken {
                Taken::Tokens(receipt) => receipt.keep(),
                Taken::Slots(slots) => {
                    if let Some(caller) = &self.caller {
                        slots.permit.set_label(caller.clone());
                    }
                    slots.begin();
                }
                Taken::Memory(reservation) => reservation.begin(),
                Taken::Guard(_) | Taken::Observer(_) => {}
            }
        }
    }

    /// Whether the request goes on at once, with its body and its extensions as they are.
    #[inline]
    pub(crate) fn is_plain(&mut self) -> bool {
        self.needs.get_mut().is_none()
            && self.wanted.is_empty()
            && !(self.must_yield || self.is_exempt)
            && !(self.gives_caller || self.gives_slot || self.gives_allowance)
    }

    #[cfg(feature = "admin")]
    pub(crate) fn observe(&mut self, observer: Box<dyn Observer>) {
        self.taken.push(Taken::Observer(observer));
    }

    /// The response to send instead of the inner service's, if the body broke a rule.
    #[inline]
    pub(crate) fn body_refusal(&self) -> Option<Response<Bytes>> {
        self.fault.as_ref()?.response()
    }

    /// Forgets what the limits have said of an exempt request.
    pub(super) fn exempt(&mut self) {
        (self.refusal, *self.needs.get_mut(), self.outflow) = (None, None, None);
        self.wanted.clear();
        self.refund();
    }

    pub(crate) fn refund(&mut self) {
        self.taken
            .retain(|taken| !matches!(taken, Taken::Tokens(_)));
    }

    #[inline]
    pub(super) fn slots_mut(&mut self) -> impl Iterator<Item = &mut HeldSlots> {
        self.taken.iter_mut().filter_map(|taken| match taken {
            Taken::Slots(slots) => Some(slots),
            _ => None,
        })
    }

    pub(super) fn slot(&self, outer: Option<Slot>) -> Slot {
        Slot::new(
            slots(&self.taken).map(|it| it.permit.pin()).collect(),
            outer,
        )
    }

    pub(super) fn allowance(&mut self, outer: Option<Allowance>) -> Allowance {
        let is_spent = self.known_needs().is_some_and(|it| it.is_allowance_spent);
        let accounts = self.taken.iter().filter_map(|taken| match taken {
            Taken::Tokens(receipt) => receipt.account(),
            _ => None,
        });
        Allowance::new(accounts.collect(), is_spent, outer)
    }
}

#[inline]
pub(super) fn slots(taken: &[Taken]) -> impl Iterator<Item = &HeldSlots> + Clone {
    taken.iter().filter_map(|taken| match taken {
        Taken::Slots(slots) => Some(slots),
        _ => None,
    })
}

impl Drop for Admission {
    fn drop(&mut self) {
        let Some(mut contents) = self.0.take() else {
            return;
        };
        contents.reset();
        let is_small = contents.taken.capacity().max(contents.wanted.capacity()) <= MAX_SPARE_ITEMS;
        let keep = |spares: &RefCell<Vec<_>>| {
            let mut spares = spares.borrow_mut();
            if is_small && spares.len() < MAX_SPARES {
                spares.push(contents);
            }
        };
        SPARES.try_with(keep).ok();
    }
}

impl Deref for Admission {
    type Target = Contents;

    #[inline]
    fn deref(&self) -> &Contents {
        self.0.as_ref().expect("only `drop` takes it")
    }
}

impl DerefMut for Admission {
    #[inline]
    fn deref_mut(&mut self) -> &mut Contents {
        self.0.as_mut().expect("only `drop` takes it")
    }
}

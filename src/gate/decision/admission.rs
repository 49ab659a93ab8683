//! All that one request has taken from its limits.

use std::any::Any;
use std::marker::PhantomData;
use std::sync::Arc;
use std::thread::LocalKey;

use tokio::time::Instant;

use super::agenda::{Agenda, OnStack};
use super::client::Reader;
use super::list::{Item, List, Spares};
use super::retained::{Keeper, Keepsake, Kept};
use super::{Occupancy, Receipt, Stages};
use crate::gate::body::BodyRules;
use crate::gate::contract::{Decision, Pass, ResponseHead};
use crate::gate::limit::Account;
use crate::limiter::{Pin, Reservation};
use crate::rejection::{Mapper, Responder};
use crate::request::RequestHead;
use crate::seldom::Seldom;

/// One thing that a request has taken.
pub(crate) enum Taken {
    Tokens(Receipt),
    /// This and the next are `None` once the response has them.
    Slots(Option<Occupancy>),
    Memory(Option<Arc<Reservation>>),
}

/// Reads a whole body before a request is decided.
pub(crate) trait Inspector: Any + Send {
    /// False if there is no need to see more.
    fn inspect(&mut self, chunk: &[u8]) -> bool;
}

/// The pass of every limit. It has room inline for `TAKEN` things, and its response keeps a `K`.
#[derive(Default)]
pub struct Admission<const TAKEN: usize, K>(Contents<[Seldom<Taken>; TAKEN]>, PhantomData<K>);

pub(super) struct Contents<A: ?Sized = [Seldom<Taken>]> {
    /// Boxed, to keep the future of an admitted request small.
    pub rare: Seldom<Box<Rare>>,
    mapper: Seldom<Arc<Mapper>>,
    pub reader: Reader,
    pub taken: List<Taken, A>,
}

#[derive(Default)]
pub(super) struct Rare {
    pub body_rules: BodyRules,
    pub inspector: Option<Box<dyn Inspector>>,
    /// What is left to do, while the request waits.
    agenda: Option<Box<Agenda<'static>>>,
}

impl<const TAKEN: usize> Default for Contents<[Seldom<Taken>; TAKEN]> {
    #[inline(always)]
    fn default() -> Self {
        let taken = List::default();
        Self {
            rare: Seldom::NONE,
            mapper: Seldom::NONE,
            reader: Reader::Never,
            taken,
        }
    }
}

impl<A: ?Sized> Contents<A> {
    pub(super) fn rare(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }
}

impl<const TAKEN: usize, K: Keeper> Admission<TAKEN, K> {
    /// Decides a request, unless an outer layer has exempted it. `ask` asks each limit.
    #[inline(always)]
    pub(crate) fn decide_request<'a>(
        &mut self,
        head: &RequestHead<'_>,
        responder: &'a Responder,
        ask: impl FnOnce(&mut Stages<'a, '_>),
    ) -> Decision {
        if responder.mapper.is_some() {
            (*self.0.mapper).clone_from(&responder.mapper);
        }
        if head.is_exempt() {
            return Decision::Admit;
        }
        self.decide(responder, ask)
    }

    /// Goes through the stages as far as that needs no waiting.
    #[inline(always)]
    pub(crate) fn decide<'a>(
        &mut self,
        responder: &'a Responder,
        ask: impl FnOnce(&mut Stages<'a, '_>),
    ) -> Decision {
        let mut on_stack = OnStack::new(responder);
        let agenda = &mut *on_stack.0;
        let mut stages = Stages::new(&mut self.0, agenda);
        ask(&mut stages);
        let decision = stages.advance();
        if let Decision::Wait | Decision::AwaitBody = decision {
            self.0.rare().agenda = Some(agenda.detach());
        }
        decision
    }

    /// The inspector that has read the body, if one has.
    #[cfg(feature = "policy")]
    #[inline]
    pub(crate) fn take_inspector<T: Inspector>(&mut self) -> Option<Box<T>> {
        let inspector: Box<dyn Any> = self.0.rare.as_mut()?.inspector.take()?;
        inspector.downcast().ok()
    }
}

impl<const TAKEN: usize, K: Keeper> Pass for Admission<TAKEN, K> {
    type Retained = K;

    async fn wait(&mut self, deadline: Option<Instant>) -> Decision {
        let Some(mut agenda) = self.0.rare().agenda.take() else {
            return Decision::Admit;
        };
        let decision = Stages::new(&mut self.0, &mut agenda).finish(deadline).await;
        if let Decision::AwaitBody = decision {
            self.0.rare().agenda = Some(agenda);
        }
        decision
    }

    #[inline(always)]
    fn begin(&mut self) {
        self.0.taken.for_each(|taken| match taken {
            Taken::Tokens(receipt) => receipt.keep(),
            Taken::Slots(_) | Taken::Memory(_) if !K::KEEPS => {}
            Taken::Slots(occupancy) => occupancy.iter_mut().for_each(Occupancy::begin),
            Taken::Memory(reservation) => reservation.iter().for_each(|it| it.begin()),
        });
    }

    #[inline(always)]
    fn end(&mut self, response: &mut impl ResponseHead) -> Self::Retained {
        let mut kept = K::default();
        let rejection = response.rejection();
        self.0.taken.finish(
            #[inline(always)]
            |taken| match taken {
                Taken::Tokens(receipt) => receipt.close(rejection.as_ref(), response),
                Taken::Slots(_) | Taken::Memory(_) if !K::KEEPS => false,
                Taken::Slots(occupancy) => {
                    let is_kept = |it: &mut Occupancy| it.answer(rejection.is_some(), response);
                    match occupancy.take_if(is_kept) {
                        Some(occupancy) => kept.keep(Keepsake(Kept::Slots(occupancy))),
                        None => *occupancy = None,
                    }
                    true
                }
                Taken::Memory(reservation) => {
                    if let Some(reservation) = reservation.take() {
                        kept.keep(Keepsake(Kept::Memory(reservation)));
                    }
                    true
                }
            },
        );
        if K::KEEPS && self.0.reader != Reader::Never {
            kept.watch_reader(self.0.reader == Reader::AfterHead);
        }
        kept
    }

    fn pin_slots(&self) -> Vec<Pin> {
        let pin = |taken: &Taken| match taken {
            Taken::Slots(occupancy) => Some(occupancy.as_ref()?.permit.pin()),
            Taken::Tokens(_) | Taken::Memory(_) => None,
        };
        self.0.taken.iter().filter_map(pin).collect()
    }

    fn accounts(&self) -> Vec<Arc<dyn Account>> {
        let account = |taken: &Taken| match taken {
            Taken::Tokens(receipt) => receipt.extras.as_ref()?.account.clone(),
            Taken::Slots(_) | Taken::Memory(_) => None,
        };
        self.0.taken.iter().filter_map(account).collect()
    }

    #[inline(always)]
    fn mapper(&self) -> Option<&Arc<Mapper>> {
        self.0.mapper.as_ref()
    }

    #[inline]
    fn has_body_rules(&self) -> bool {
        let rare = self.0.rare.as_ref();
        rare.is_some_and(|rare| !rare.body_rules.is_empty())
    }

    fn take_body_rules(&mut self) -> BodyRules {
        let rare = self.0.rare.as_mut();
        rare.map_or_else(Vec::new, |rare| std::mem::take(&mut rare.body_rules))
    }

    fn inspect(&mut self, chunk: &[u8]) -> bool {
        let inspector = self.0.rare().inspector.as_mut();
        inspector.is_some_and(|inspector| inspector.inspect(chunk))
    }
}

impl Item for Taken {
    fn spares() -> &'static LocalKey<Spares<Self>> {
        thread_local!(static SPARES: Spares<Taken> = Spares::default());
        &SPARES
    }
}

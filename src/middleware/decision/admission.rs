//! All that one request has taken from its limits.

use std::any::Any;
use std::mem::take;
use std::sync::Arc;

use tokio::time::Instant;

use super::agenda::Paused;
use super::retained::Keeper;
use super::tokens::Tokens;
use super::{Stages, Stub, UntilBodyEnds};
use crate::algorithm::Pin;
use crate::middleware::body::BodyRules;
use crate::middleware::contract::{Decision, Pass, ResponseHead};
use crate::middleware::options::Account;
use crate::rejection::{Mapper, Responder};
use crate::request::RequestHead;
use crate::seldom::{Ownership, Seldom, seldom};

/// Reads a whole body before a request is decided.
pub(crate) trait Inspector: Any + Send {
    /// False if there is no need to see more.
    fn inspect(&mut self, chunk: &[u8]) -> bool;
}

/// The pass of every limit. It has room inline for `STUBS`, and its response keeps a `K`.
#[derive(Default)]
pub struct Admission<const STUBS: usize, K> {
    contents: Seldom<Contents<[Option<Stub>; STUBS]>>,
    kept: K,
}

pub(super) struct Contents<A: ?Sized + AsMut<[Option<Stub>]> = [Option<Stub>]> {
    /// Boxed, to keep the future of an admitted request small.
    rare: Option<Box<Rare>>,
    mapper: Option<Mapper>,
    pub tokens: Tokens<A>,
}

#[derive(Default)]
pub(super) struct Rare {
    pub body_rules: BodyRules,
    pub inspector: Option<Box<dyn Inspector>>,
    /// What is left to do, while the request waits.
    pub paused: Option<Box<Paused>>,
}

impl<const STUBS: usize> Default for Contents<[Option<Stub>; STUBS]> {
    #[inline(always)]
    fn default() -> Self {
        const {
            Self {
                rare: None,
                mapper: None,
                tokens: Tokens::NONE,
            }
        }
    }
}

impl<const STUBS: usize> Ownership for Contents<[Option<Stub>; STUBS]> {
    #[inline(always)]
    fn owns_nothing(&self) -> bool {
        self.rare.is_none()
            && !matches!(self.mapper, Some(Mapper::Own(_)))
            && self.tokens.is_settled()
    }
}

impl<A: ?Sized + AsMut<[Option<Stub>]>> Contents<A> {
    pub(super) fn rare(&mut self) -> &mut Rare {
        self.rare.get_or_insert_default()
    }
}

impl<const STUBS: usize, K: Keeper> Admission<STUBS, K> {
    /// Decides a request, unless an outer layer has exempted it. `ask` asks each limit.
    #[inline(always)]
    pub(crate) fn decide_request<'a>(
        &mut self,
        head: &RequestHead<'_>,
        responder: &'a Responder,
        ask: impl FnOnce(&mut Stages<'a, '_>),
    ) -> Decision {
        if responder.mapper.is_some() {
            self.contents.mapper = responder.mapper.clone();
        }
        if seldom(head.is_exempt()) {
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
        let mut stages = Stages::new(&mut *self.contents, self.kept.kept_mut(), responder);
        ask(&mut stages);
        stages.conclude()
    }

    /// The inspector that has read the body, if one has.
    #[cfg(feature = "policy")]
    #[inline]
    pub(crate) fn take_inspector<T: Inspector>(&mut self) -> Option<Box<T>> {
        let inspector: Box<dyn Any> = self.contents.rare.as_mut()?.inspector.take()?;
        inspector.downcast().ok()
    }
}

impl<const STUBS: usize, K: Keeper> Pass for Admission<STUBS, K> {
    type Retained = K;

    async fn wait(&mut self, deadline: Option<Instant>) -> Decision {
        let Some(paused) = self.contents.rare().paused.take() else {
            return Decision::Admit;
        };
        let responder = Responder::default();
        let mut stages = Stages::new(&mut *self.contents, self.kept.kept_mut(), &responder);
        stages.unpause(*paused);
        stages.finish(deadline).await
    }

    #[inline(always)]
    fn begin(&mut self) {
        self.contents.tokens.keep();
        if let Some(kept) = self.kept.kept_mut() {
            kept.begin();
        }
    }

    #[inline(always)]
    fn end(&mut self, response: &mut impl ResponseHead) -> Self::Retained {
        let rejection = response.rejection();
        self.contents.tokens.settle(rejection.as_ref(), response);
        if let Some(kept) = self.kept.kept_mut() {
            kept.answer(rejection.is_some(), response);
        }
        take(&mut self.kept)
    }

    fn pin_slots(&self) -> Vec<Pin> {
        let slots = self.kept.kept().into_iter().flat_map(UntilBodyEnds::slots);
        slots.map(|occupancy| occupancy.permit.pin()).collect()
    }

    fn accounts(&self) -> Vec<Arc<dyn Account>> {
        let receipts = self.contents.tokens.receipts().iter();
        receipts.filter_map(|it| it.account.clone()).collect()
    }

    #[inline(always)]
    fn mapper(&self) -> Option<&Mapper> {
        self.contents.mapper.as_ref()
    }

    #[inline]
    fn has_body_rules(&self) -> bool {
        let rare = self.contents.rare.as_ref();
        rare.is_some_and(|rare| !rare.body_rules.is_empty())
    }

    fn take_body_rules(&mut self) -> BodyRules {
        let rare = self.contents.rare.as_mut();
        rare.map_or_else(Vec::new, |rare| take(&mut rare.body_rules))
    }

    fn inspect(&mut self, chunk: &[u8]) -> bool {
        let inspector = self.contents.rare().inspector.as_mut();
        inspector.is_some_and(|inspector| inspector.inspect(chunk))
    }
}

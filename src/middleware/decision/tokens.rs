//! The stubs and receipts of one request.

use std::mem::{forget, take};
use std::thread::LocalKey;

use super::further::{Further, Item, Spares};
use super::{Receipt, Stub};
use crate::middleware::contract::ResponseHead;
use crate::rejection::Rejection;
use crate::seldom::seldom;

/// All the tokens of one request. They go back if this is dropped before [`keep`](Self::keep).
///
/// `A` is `[Option<Stub>; N]`, or a slice where the code is the same for every `N`.
pub(super) struct Tokens<A: ?Sized + AsMut<[Option<Stub>]>> {
    receipts: Further<Receipt>,
    /// Those that `stubs` has no room for.
    further: Further<Option<Stub>>,
    /// How many places of `stubs` have been filled.
    count: u8,
    kept: bool,
    /// All is in `stubs`, and none counts bytes or has a `charge_if`. None is then visited, other
    /// than for a refund.
    is_plain: bool,
    stubs: A,
}

impl<const N: usize> Tokens<[Option<Stub>; N]> {
    pub(super) const NONE: Self = Self {
        receipts: Further::UNUSED,
        further: Further::UNUSED,
        count: 0,
        kept: false,
        is_plain: true,
        stubs: [const { None }; N],
    };
}

impl<A: ?Sized + AsMut<[Option<Stub>]>> Tokens<A> {
    #[inline(always)]
    pub(super) fn add(&mut self, stub: Stub) {
        if stub.is_bytes || stub.charge_if.is_some() {
            self.is_plain = false;
        }
        match self.stubs.as_mut().get_mut(usize::from(self.count)) {
            Some(place) => {
                // The place is empty, which `replace` and `forget` tell the compiler.
                forget(place.replace(stub));
                self.count += 1;
            }
            None => self.add_further(Some(stub)),
        }
    }

    #[cold]
    #[inline(never)]
    fn add_further(&mut self, stub: Option<Stub>) {
        self.is_plain = false;
        self.further.push(stub);
    }

    fn stubs(&mut self) -> impl Iterator<Item = &mut Option<Stub>> {
        self.stubs
            .as_mut()
            .iter_mut()
            .chain(self.further.iter_mut())
    }

    #[inline(always)]
    pub(super) fn add_receipt(&mut self, receipt: Receipt) -> &mut Receipt {
        self.is_plain = false;
        self.receipts.push(receipt)
    }

    pub(super) fn receipts(&self) -> &[Receipt] {
        &self.receipts
    }

    /// The request goes ahead, so dropping it no longer refunds.
    #[inline(always)]
    pub(super) fn keep(&mut self) {
        self.kept = true;
        if seldom(!self.is_plain) {
            self.keep_each();
        }
    }

    #[inline(never)]
    fn keep_each(&mut self) {
        self.stubs().flatten().for_each(|stub| stub.count_bytes());
        self.receipts.iter_mut().for_each(Receipt::keep);
    }

    /// The head of the response is there.
    #[inline(always)]
    pub(super) fn settle(
        &mut self,
        rejection: Option<&Rejection>,
        response: &mut impl ResponseHead,
    ) {
        if seldom(!self.is_plain || rejection.is_some()) {
            self.settle_each(rejection, response);
        }
    }

    /// A request that a limit further in refused costs nothing.
    #[inline(never)]
    fn settle_each(&mut self, rejection: Option<&Rejection>, response: &mut impl ResponseHead) {
        if rejection.is_some_and(|it| !it.is_charged()) {
            self.refund();
        }
        for stub in self.stubs().filter_map(Option::take) {
            if rejection.is_none() && stub.is_free_for(response) {
                stub.refund();
            }
        }
        for receipt in take(&mut self.receipts).iter_mut() {
            receipt.settle(rejection, response);
        }
        (self.further, self.is_plain) = (Further::UNUSED, true);
    }

    pub(super) fn refund(&mut self) {
        self.stubs().filter_map(Option::take).for_each(Stub::refund);
        self.receipts.iter_mut().for_each(Receipt::refund);
    }

    /// Whether dropping it would do nothing.
    #[inline(always)]
    pub(super) fn is_settled(&self) -> bool {
        self.is_plain && (self.kept || self.count == 0)
    }
}

impl<A: ?Sized + AsMut<[Option<Stub>]>> Drop for Tokens<A> {
    fn drop(&mut self) {
        if !self.kept {
            self.refund();
        }
    }
}

impl Item for Option<Stub> {
    fn spares() -> &'static LocalKey<Spares<Self>> {
        thread_local!(static SPARES: Spares<Option<Stub>> = Spares::default());
        &SPARES
    }
}

//! The stubs and receipts of one request.

use super::further::Further;
use super::{Receipt, Stub};
use crate::gate::contract::ResponseHead;
use crate::rejection::Rejection;

/// All the tokens of one request. They go back if this is dropped before [`keep`](Self::keep).
///
/// `A` is `[Option<Stub>; N]`, or a slice where the code is the same for every `N`.
pub(super) struct Tokens<A: ?Sized + AsMut<[Option<Stub>]>> {
    pub receipts: Further<Receipt>,
    /// How many of `stubs` are in use.
    count: u8,
    kept: bool,
    stubs: A,
}

impl<const N: usize> Tokens<[Option<Stub>; N]> {
    pub(super) const NONE: Self = Self {
        receipts: Further::UNUSED,
        count: 0,
        kept: false,
        stubs: [None; N],
    };
}

impl<A: ?Sized + AsMut<[Option<Stub>]>> Tokens<A> {
    #[inline(always)]
    pub(super) fn add(&mut self, stub: Stub) {
        #[cold]
        #[inline(never)]
        fn add_further(receipts: &mut Further<Receipt>, receipt: Receipt) {
            receipts.push(receipt);
        }

        match self.stubs.as_mut().get_mut(usize::from(self.count)) {
            Some(place) => (*place, self.count) = (Some(stub), self.count + 1),
            None => add_further(&mut self.receipts, stub.into()),
        }
    }

    /// The request goes ahead, so dropping it no longer refunds.
    #[inline(always)]
    pub(super) fn keep(&mut self) {
        self.kept = true;
        self.receipts.iter_mut().for_each(Receipt::keep);
    }

    /// A request that a limit further in refused costs nothing.
    #[inline(always)]
    pub(super) fn settle(
        &mut self,
        rejection: Option<&Rejection>,
        response: &mut impl ResponseHead,
    ) {
        #[inline(never)]
        fn settle_each(
            mut receipts: Further<Receipt>,
            rejection: Option<&Rejection>,
            response: &mut impl ResponseHead,
        ) {
            for receipt in receipts.iter_mut() {
                receipt.settle(rejection, response);
            }
        }

        if rejection.is_some_and(|it| !it.is_charged()) {
            self.refund();
        }
        if !self.receipts.is_unused() {
            settle_each(std::mem::take(&mut self.receipts), rejection, response);
        }
    }

    #[inline(always)]
    pub(super) fn refund(&mut self) {
        self.refund_stubs();
        self.receipts.iter_mut().for_each(Receipt::refund);
    }

    #[inline(always)]
    fn refund_stubs(&mut self) {
        self.count = 0;
        let stubs = self.stubs.as_mut().iter_mut();
        stubs.filter_map(Option::take).for_each(Stub::refund);
    }

    /// Whether dropping it would do nothing.
    #[inline(always)]
    pub(super) fn is_settled(&self) -> bool {
        (self.kept || self.count == 0) && self.receipts.is_unused()
    }
}

impl<A: ?Sized + AsMut<[Option<Stub>]>> Drop for Tokens<A> {
    fn drop(&mut self) {
        if !self.kept {
            self.refund_stubs();
        }
    }
}

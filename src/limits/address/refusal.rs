use crate::gate::limit::{Ledger, Refusal};
use crate::rejection::{Reason, Rejection};

/// The refusal for an address that the lists keep out.
pub(crate) fn refuse_address(ledger: &Ledger) -> Option<Rejection> {
    let detail = "does not admit this address";
    ledger.refuse(Refusal::new(Reason::AddressDenied, &detail))
}

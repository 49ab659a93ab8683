use std::sync::Arc;

use crate::gate::decision::Stages;
use crate::gate::limit::{Ledger, Refusal};
use crate::rejection::Reason;

/// Refuses an address that the lists keep out.
pub(crate) fn refuse_address(stages: &mut Stages<'_, '_>, ledger: &Arc<Ledger>) {
    let detail = "does not admit this address";
    stages.refuse(ledger, Refusal::new(Reason::AddressDenied, &detail));
}

use std::sync::Arc;

use crate::middleware::decision::Stages;
use crate::middleware::options::{Counters, Refusal};
use crate::rejection::Reason;

/// Refuses an address that the lists keep out.
pub(crate) fn refuse_address(stages: &mut Stages<'_, '_>, counters: &Arc<Counters>) {
    let detail = "does not admit this address";
    stages.refuse(counters, Refusal::new(Reason::AddressDenied, &detail));
}

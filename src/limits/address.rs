//! Lists of addresses to keep out.

use std::sync::Arc;

use crate::middleware::options::{Counters, Refusal};
use crate::rejection::Reason;

pub(crate) fn denial(counters: &Arc<Counters>) -> Refusal {
    Refusal::new(
        counters,
        Reason::AddressDenied,
        "does not admit this address",
    )
}

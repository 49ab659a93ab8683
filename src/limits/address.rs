//! The check that lists of addresses make.

use super::Answer;
use super::check::{Check, Verdict};
use crate::rejection::Reason;
use crate::request::Standing;

pub(crate) fn check_address(check: &Check, standing: Standing) -> Answer {
    check.ask(|| match standing {
        Standing::Denied => {
            let limit = &check.counters.label().name;
            let message = format!("limit \"{limit}\" does not admit this address");
            Verdict::refuse(Reason::AddressDenied, message)
        }
        _ => Verdict::admit(),
    })
}

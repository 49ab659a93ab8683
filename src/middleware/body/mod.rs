//! A request's body under the rules that limits set for it.

mod drain;
mod guard;
mod pinned;
mod read_ahead;
mod request;
mod rule;

pub use drain::drain_body;
pub use request::RequestBody;

pub(crate) use drain::Drain;
pub(crate) use guard::{Fault, Guard};
pub(crate) use pinned::Pinned;
pub(crate) use read_ahead::SMALL_BODY;
#[cfg(feature = "policy")]
pub(crate) use read_ahead::SmallShare;
pub(crate) use request::Intake;
pub(crate) use rule::{BodyRule, Ruled};

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

pub(crate) fn with_more(mut hint: http_body::SizeHint, bytes: u64) -> http_body::SizeHint {
    if let Some(upper) = hint.upper() {
        hint.set_upper(upper.saturating_add(bytes));
    }
    hint.set_lower(hint.lower().saturating_add(bytes));
    hint
}

//! A request's body under the rules that limits set for it.

mod drain;
mod fault;
mod guard;
mod pinned;
mod read_ahead;
mod request;
mod rule;

pub use request::RequestBody;

pub(crate) use drain::Drain;
#[cfg(feature = "actix")]
pub(crate) use drain::discard;
pub(crate) use fault::Fault;
pub(crate) use pinned::Pinned;
pub(crate) use read_ahead::SMALL_BODY;
pub(crate) use request::Intake;
pub(crate) use rule::{BodyRule, BodyRules, Ruled};

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

//! What a request to a search engine does, to which indexes, and how many times.

mod body_kind;
mod count;
mod engine;
mod indexes;
mod path;
mod routes;

pub use engine::{Action, Engine};

pub(crate) use body_kind::BodyKind;
pub(crate) use count::{BodyCounter, Count, CountError};
pub(crate) use path::{first_reading, readings};
pub(crate) use routes::Route;

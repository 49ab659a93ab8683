//! The cap on the size of a request's body.

mod cap;
mod layer;

pub use layer::BodyLimitLayer;

pub(crate) use cap::cap_body;

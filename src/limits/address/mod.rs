//! Lists of addresses to keep out or to exempt.

mod layer;
mod refusal;

pub use layer::IpFilterLayer;

pub(crate) use refusal::refuse_address;

//! Lists of addresses to keep out or to exempt.

mod layer;
mod lists;

pub use layer::IpFilterLayer;

pub(crate) use lists::refuse_address;

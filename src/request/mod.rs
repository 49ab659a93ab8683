//! What limits know of a request: a view of its head, and lists of addresses.

mod address_list;
mod forwarded;
mod head;
mod owner;
pub(crate) mod query;

pub use address_list::{AddressError, AddressList};
pub use head::{Exempt, RequestHead};

pub(crate) use address_list::{AddressRules, Standing};
pub(crate) use forwarded::ForwardedHeader;
pub(crate) use head::BodyLength;
pub(crate) use owner::HeadOwner;

//! Token buckets, for requests, operations and bytes.

mod account;
mod booking;
#[cfg(feature = "policy")]
mod fine;
mod limit;
mod one_key;
mod pace;
mod receipt;
mod shared;

pub(crate) use account::LaterCost;
pub(crate) use booking::Booking;
#[cfg(feature = "policy")]
pub(crate) use fine::Deposit;
pub(crate) use limit::{RateLimit, RateState, TokenAsk};
pub(crate) use receipt::Receipt;
pub(crate) use shared::SharedTokens;

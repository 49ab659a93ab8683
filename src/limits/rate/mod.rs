//! Token buckets, for requests, operations and bytes.

mod account;
mod advice;
mod alerts;
mod ban;
mod booking;
mod download;
#[cfg(feature = "policy")]
mod fine;
mod limit;
mod local;
mod one_key;
mod pace;
mod receipt;
mod refusal;
mod shared;

pub(crate) use account::LaterCost;
pub(crate) use alerts::{Alerts, Threshold};
pub(crate) use ban::BanTimes;
pub(crate) use booking::Booking;
pub(crate) use download::Download;
#[cfg(feature = "policy")]
pub(crate) use fine::Deposit;
pub(crate) use limit::{RateLimit, RateState, TokenAsk};
pub(crate) use receipt::Receipt;
pub(crate) use shared::SharedTokens;

//! The operator's side, through its public API.

mod access;
mod access_log;
#[cfg(feature = "actix")]
mod actix;
mod advice;
mod bans;
mod changes;
mod clients;
#[cfg(feature = "metrics")]
mod facade;
mod history;
mod naming;
mod one_key;
mod prometheus;
mod stats;
mod support;

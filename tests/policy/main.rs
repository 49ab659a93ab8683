//! Policies as an application meets them, through `PolicyLayer`.

mod backlog;
mod billing;
mod bodies;
mod changes;
mod charging;
mod clients;
mod conditions;
mod costly;
mod documented;
mod engines;
mod files;
mod follow;
mod harness;
mod hooks;
#[cfg(feature = "jwt")]
mod jwt;
mod keys;
mod many_limits;
mod matching;
mod memory;
mod overload;
mod plans;
mod prefix;
mod priority;
mod responses;
mod simulation;
mod together;
mod unreadable;
mod waiting;

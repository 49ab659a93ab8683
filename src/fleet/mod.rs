//! A fleet's one policy, block and view, kept in the Redis of a policy's `[store]`.
//!
//! The policy and the block are one stored `state`, which `seal` encrypts and signs. Each instance
//! is a `member`: it polls that state, and writes only by compare-and-set. `changes` applies an
//! operator's change to the newest version, `report` is what an instance publishes of itself, and
//! `view` sums the reports up.

mod changes;
mod exchange;
mod member;
mod report;
mod seal;
mod state;
#[cfg(feature = "admin")]
mod view;

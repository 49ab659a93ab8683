//! Follows a search engine: reads its state, and feeds limits of the usual kinds with it.
//!
//! A `task` asks one address of the engine, through one of the `engines`, for a plain `reading`,
//! which its `source` keeps.
//! `state` combines the readings into the `room` for large writes, each `throttle` and the signals
//! of the backlog. `names` knows the aliases. No limit knows an engine.

mod api;
mod engines;
mod followed;
mod names;
mod pressure;
mod reading;
mod room;
mod source;
mod state;
mod task;
mod throttle;

pub use followed::FollowedEngine;
pub use source::EngineStats;

pub(crate) use names::Names;
pub(crate) use state::{Following, Pool};

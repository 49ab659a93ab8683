//! The figures that operators see, defined once for JSON, Prometheus text and the `metrics` facade.
//!
//! `sources` reads the limits, `tables` names each figure, and `snapshot` puts the two together.
//! A new group of figures needs a table, a field in `Snapshot`, and a line in each of its views.

// The facade and serde each need only one view, and no means to change a limit.
#![cfg_attr(not(feature = "admin"), allow(dead_code, unused_imports))]

mod figure;
mod snapshot;
mod sources;
mod tables;
mod ticker;

#[cfg(feature = "metrics")]
pub(crate) use figure::Number;
pub(crate) use figure::{Family, Kind};
pub(crate) use snapshot::Snapshot;
pub(crate) use sources::Sources;
pub(crate) use ticker::Ticker;

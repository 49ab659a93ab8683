//! What only actix-web has.

mod allocations;
mod departures;
mod handlers;
mod mounting;
mod upgrades;

use http::Version;

use crate::harness::{Framework, Target};

const ACTIX: Target = Target {
    framework: Framework::Actix,
    version: Version::HTTP_11,
};

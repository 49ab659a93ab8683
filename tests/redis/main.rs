//! The Redis store, against servers that the tests start. Needs redis-server, redis-cli and openssl.
//! `WEIR_REDIS_SERVER` names another server program, such as Valkey's.

mod bans;
mod buckets;
mod cluster;
mod crowds;
#[cfg(feature = "policy")]
mod fleet;
#[cfg(feature = "policy")]
mod fleet_format;
mod format;
mod instance;
mod leases;
mod names;
mod outages;
mod plans;
mod queues;
mod rights;
#[cfg(feature = "policy")]
mod secrets;
mod sentinel;
mod server;
mod setup;
mod short_path;
mod slots;
mod together;
mod usage;

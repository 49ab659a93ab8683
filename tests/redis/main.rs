//! The Redis store, against servers that the tests start. Needs redis-server, redis-cli and openssl.
//! `WEIR_REDIS_SERVER` names another server program, such as Valkey's.

mod buckets;
mod cluster;
mod crowds;
mod format;
mod instance;
mod leases;
mod outages;
mod queues;
mod rights;
mod server;
mod setup;
mod together;

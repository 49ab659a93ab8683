//! The Redis store, against servers that the tests start. Needs redis-server, redis-cli and openssl.

mod buckets;
mod cluster;
mod format;
mod instance;
mod leases;
mod outages;
mod server;
mod setup;
mod together;

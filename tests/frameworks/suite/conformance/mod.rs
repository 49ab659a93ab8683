//! Cases that are written once, and must give the same answers on axum and on actix-web.

mod addresses;
mod answers;
mod bodies;
mod checks;
mod concurrency;
mod connections;
mod policy;
mod pressure;
mod rate;
mod refunds;
mod slow_clients;
mod together;

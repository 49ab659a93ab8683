//! The layers, through the public API. Tests that need no socket run on tokio's paused clock.

mod adaptive;
mod addresses;
mod backlog;
mod bodies;
mod composition;
mod concurrency;
mod declared_lengths;
mod every_layer;
mod fair_queue;
mod for_axum;
mod keys;
mod limiters;
mod memory;
mod mistakes;
mod paced;
mod rate;
mod refusals;
mod slow_clients;
mod sockets;
mod specifications;
mod support;
mod threads;
mod together;
mod waiting_line;

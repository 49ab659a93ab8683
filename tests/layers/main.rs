//! The layers, through the public API. Tests that need no socket run on tokio's paused clock.

mod adaptive;
mod addresses;
mod backlog;
mod bodies;
mod composition;
mod concurrency;
mod every_layer;
mod fair_queue;
mod for_axum;
mod keys;
mod limiters;
mod memory;
mod paced;
mod rate;
mod refusals;
mod slow_clients;
mod sockets;
mod support;
mod together;
mod waiting_line;

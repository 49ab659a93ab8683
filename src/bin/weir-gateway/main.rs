//! A streaming reverse proxy that applies a policy. `docs/gateway.md` is its manual.
//!
//! `server` → the policy → `balancer` → `node`, with the node policy → `pool` → an upstream.

mod abandoned;
#[cfg(feature = "admin")]
mod admin;
mod balancer;
mod flags;
mod headers;
mod loan;
mod node;
mod pool;
mod reply;
mod server;

use std::process::ExitCode;
use std::sync::Arc;

use http_body_util::combinators::UnsyncBoxBody;
use tokio::net::TcpListener;
use tower::{BoxError, Layer, service_fn};
use tower_weir::MemoryReading;
use tower_weir::listener::ConnectionLimit;
use tower_weir::policy::PolicyLayer;

use balancer::Balancer;
use flags::Flags;
use node::Node;

type Body = UnsyncBoxBody<bytes::Bytes, BoxError>;

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .init();
    let flags = match Flags::parse() {
        Ok(flags) => flags,
        Err(error) => {
            eprintln!("gateway: {error}\n\n{}", flags::USAGE);
            return ExitCode::from(2);
        }
    };
    if let Err(error) = run(flags).await {
        eprintln!("gateway: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

async fn run(flags: Flags) -> Result<(), BoxError> {
    let policy = PolicyLayer::from_file(&flags.policy)?;
    let node_policy = flags.node_policy.map(PolicyLayer::from_file).transpose()?;
    let Some(address) = flags.listen.filter(|_| !flags.check) else {
        // A policy warns of what the gateway cannot give it once it is applied. The memory of the
        // machine that checks says nothing about it.
        for policy in [policy].into_iter().chain(node_policy) {
            drop(
                policy
                    .probe(|| Ok(MemoryReading::new(0, u64::MAX)))
                    .layer(()),
            );
        }
        println!("ok");
        return Ok(());
    };
    let start = |policy: PolicyLayer| {
        let policy = policy.reload_on_change().reclaim_stalled(true);
        policy.give_slot(flags.finish_abandoned)
    };
    let policy = start(policy);
    let follow = |nodes| start(nodes).blocked_by(policy.handle().block());
    let node_policy = node_policy.map(follow);

    let node = |upstream| Node::new(upstream, flags.upstream_timeout, node_policy.clone());
    let nodes = flags.upstreams.into_iter().map(node).collect();
    let balancer = Arc::new(Balancer::new(nodes));

    let connections = ConnectionLimit::from_policy(&policy.handle());

    let socket = TcpListener::bind(&address).await;
    let socket = socket.map_err(|error| format!("cannot listen on {address}: {error}"))?;
    let listener = connections.listen(socket);
    let stop = stop_signal()?;
    let address = listener.local_addr()?;
    #[cfg(feature = "admin")]
    if flags.admin.listen.is_some() {
        let (traffic, admin) = admin::start(&flags.admin, &policy.handle(), &connections).await?;
        println!("listening on http://{address}\nadmin on http://{admin}");
        let proxy = service_fn(move |request| balancer.clone().forward(request));
        let service = traffic.layer(policy.layer(proxy));
        server::serve(listener, service, flags.header_timeout, stop).await;
        return Ok(());
    }
    println!("listening on http://{address}");
    let service = policy.layer(service_fn(move |request| balancer.clone().forward(request)));
    server::serve(listener, service, flags.header_timeout, stop).await;
    Ok(())
}

/// Listens from this call on, not from the first poll, so that an early signal is not fatal.
#[cfg(unix)]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { tokio::signal::ctrl_c().await.unwrap_or(()) })
}

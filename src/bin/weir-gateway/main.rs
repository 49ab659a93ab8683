//! A streaming reverse proxy that applies a policy. `docs/gateway.md` is its manual.
//!
//! `server` → `front` → the policy → `balancer`, by `health` → `node`, with the node policy → `pool` → an
//! upstream.
//!
//! The `gateway` example has this file as a module, so paths start at `super` and not at `crate`.

mod abandoned;
mod activity;
#[cfg(feature = "admin")]
mod admin;
mod asking;
mod backlog;
mod balancer;
mod cors;
mod engine;
mod escape;
mod flags;
mod front;
mod headers;
mod health;
mod http2;
mod lifecycle;
mod loan;
mod logs;
mod node;
mod orders;
mod pool;
mod reply;
mod resend;
mod server;
mod stall;
#[cfg_attr(not(feature = "gateway"), path = "tls_absent.rs")]
mod tls;
mod unwanted;
mod upstream;
#[cfg(feature = "admin")]
mod vitals;
mod wire;

use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::combinators::UnsyncBoxBody;
use tokio::runtime::{Builder, Runtime};
use tower::{BoxError, Layer, service_fn};
use tower_weir::listener::ConnectionLimit;
use tower_weir::policy::PolicyLayer;
use tower_weir::{EmergencyBlock, MemoryReading};

use backlog::Signals;
use balancer::Balancer;
use cors::Cors;
use engine::Engine;
use flags::Flags;
use front::Front;
use lifecycle::Reloadable;
use logs::Log;
use node::Node;
use server::{Server, bind};
use upstream::Upstream;

/// With many requests in flight, the system's allocator takes a twentieth of the CPU time.
#[cfg(feature = "gateway")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Body = UnsyncBoxBody<bytes::Bytes, BoxError>;

pub(crate) fn main() -> ExitCode {
    let flags = match Flags::parse() {
        Ok(flags) => flags,
        Err(error) => {
            let usage = flags::usage();
            eprintln!("weir-gateway: {error}\n\n{usage}\nSee --help for all flags.");
            return ExitCode::from(2);
        }
    };
    let log = Log::start(flags.logs_json);
    let runtime = runtime().map_err(BoxError::from);
    let ran = runtime.and_then(|runtime| {
        let ran = runtime.block_on(run(&flags));
        // A blocking thread may hang, as on a file that is a pipe.
        runtime.shutdown_timeout(Duration::from_secs(1));
        ran
    });
    match &ran {
        Ok(()) => {}
        Err(error) if flags.logs_json => tracing::error!(%error, "cannot start"),
        Err(error) => log.print(format!("weir-gateway: {error}\n")),
    }
    log.finish();
    ran.map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// On one core, a scheduler that shares out work between threads only costs time.
fn runtime() -> std::io::Result<Runtime> {
    let mut builder = match std::thread::available_parallelism().map(usize::from) {
        Ok(1) if std::env::var_os("TOKIO_WORKER_THREADS").is_none() => {
            Builder::new_current_thread()
        }
        _ => Builder::new_multi_thread(),
    };
    builder.enable_all().build()
}

async fn run(flags: &Flags) -> Result<(), BoxError> {
    let signals = Signals::new(&flags.signals, flags.upstreams.len())?;
    let open = |path| match flags.check {
        true => PolicyLayer::from_file_detached(path),
        false => PolicyLayer::from_file(path),
    };
    let policy = signals.supply(open(&flags.policy)?);
    let node_policy = flags.node_policy.as_ref().map(open);
    let node_policy = node_policy.transpose()?.map(|it| signals.supply(it));
    signals.warn_of_unused([&policy].into_iter().chain(&node_policy));
    let identity = flags.tls_cert.as_ref().zip(flags.tls_key.as_ref());
    let acceptor = identity.map(|(cert, key)| tls::Acceptor::new(cert, key));
    let acceptor = acceptor.transpose()?.map(Arc::new);
    let needs_roots = flags.upstream_ca.is_some() || flags.upstreams.iter().any(|it| it.is_https);
    let connector = needs_roots.then(|| tls::Connector::new(flags.upstream_ca.as_deref()));
    let connector = connector.transpose()?.map(Arc::new);
    let Some(address) = flags.listen.as_ref().filter(|_| !flags.check) else {
        // Or it would warn that nothing reads the engine.
        let no_answer = |_| std::future::pending::<Result<_, BoxError>>();
        policy.handle().follow("", no_answer);
        check([policy].into_iter().chain(node_policy));
        return Ok(());
    };

    // Not the policy's own block, which may be a whole fleet's.
    let closing = EmergencyBlock::new();
    let start = |policy: PolicyLayer| {
        let policy = policy.reload_on_change().reclaim_stalled(true);
        let policy = policy.blocked_by(&closing);
        policy.give_slot(flags.finish_abandoned)
    };
    let policy = start(policy);
    let follow = |nodes| start(nodes).blocked_by(policy.handle().block());
    let node_policy = node_policy.map(follow);
    let connections = ConnectionLimit::from_policy(&policy.handle());
    let policies = [&policy].into_iter().chain(&node_policy);
    #[cfg(feature = "admin")]
    let new_admin = |_| admin::new(flags, &policy.handle(), &connections);
    let files = Arc::new(Reloadable {
        policies: ["policy", "node_policy"]
            .into_iter()
            .zip(policies.map(PolicyLayer::handle))
            .collect(),
        acceptor: acceptor.clone(),
        connector: connector.clone(),
        #[cfg(feature = "admin")]
        admin: flags.admin.listen.as_ref().map(new_admin).transpose()?,
        errors: Default::default(),
    });
    let stopping = lifecycle::watch(&files)?;

    let upstreams = Upstream::of_each(&flags.upstreams, connector.as_ref());
    signals.start(&upstreams);
    let node = |upstream| {
        let engine = Engine::follow(
            &upstream,
            policy.handle(),
            flags.signals.header_file.clone(),
        );
        Node::new(
            upstream,
            engine,
            flags.upstream_timeout,
            node_policy.clone(),
        )
    };
    let nodes = upstreams.into_iter().map(node).collect();
    let scheme = if acceptor.is_some() { "https" } else { "http" };
    let balancer = Arc::new(Balancer::new(
        nodes,
        flags.upstream_timeout,
        scheme,
        policy.handle(),
    ));

    let listener = connections.listen(bind(address).await?);
    let address = listener.local_addr()?;
    let front = Front::new(Cors::new(&flags.cors_origins), policy.handle());
    let server = Server::new(flags.patience, acceptor, front.clone());
    let stop = stopping.clone().wait(flags.shutdown_delay);
    let finish = async |open| {
        lifecycle::finish(open, &closing, flags.shutdown_timeout).await;
        files.policies.iter().for_each(|(_, it)| it.leave_fleet());
    };
    #[cfg(feature = "admin")]
    let vitals = Arc::new(vitals::Vitals {
        front,
        health: balancer.health.clone(),
        files: files.clone(),
    });
    #[cfg(feature = "admin")]
    let _reporter = admin::report_problems(files.admin.as_ref(), &policy.handle(), vitals.clone());
    #[cfg(feature = "admin")]
    if let Some((admin, admin_address)) = files.admin.as_ref().zip(flags.admin.listen.as_ref()) {
        let socket = bind(admin_address).await?;
        let admin_address = socket.local_addr()?;
        let traffic = admin::start(socket, flags, admin, vitals, &stopping);
        println!("listening on {scheme}://{address}\nadmin on http://{admin_address}");
        let proxy = service_fn(move |request| balancer.clone().forward(request));
        let service = traffic.layer(policy.layer(proxy));
        finish(server.serve(listener, service, stop).await).await;
        return Ok(());
    }
    println!("listening on {scheme}://{address}");
    let service = policy.layer(service_fn(move |request| balancer.clone().forward(request)));
    finish(server.serve(listener, service, stop).await).await;
    Ok(())
}

/// A policy warns of what the gateway cannot give it once it is applied.
fn check(policies: impl Iterator<Item = PolicyLayer>) {
    for policy in policies {
        // The memory of the machine that checks says nothing about it.
        let policy = policy.probe(|| Ok(MemoryReading::new(0, u64::MAX)));
        drop(policy.layer(()));
    }
    println!("ok");
}

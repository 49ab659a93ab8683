//! Benchmarks over loopback sockets. Some run the gateway or the search example.

mod accuracy;
mod app;
mod bombs;
mod busy;
mod client;
mod decision;
mod fairness;
mod fleet;
mod healthy;
mod hostile;
mod plot;
mod process;
mod proxies;
mod redis_server;
mod refusals;
mod sampling;
mod slots;
mod small;
mod soak;
mod spread;
mod uploads;

fn main() -> std::process::ExitCode {
    // This program is also the server of the benchmarks that need one in a process of its own.
    if let Ok(role) = std::env::var(process::ROLE) {
        match role.split_once(' ') {
            Some(("uploads", guard)) => uploads::serve(guard),
            Some(("app", settings)) => app::serve(settings),
            Some(("refusals", guard)) => refusals::serve(guard),
            _ => panic!("no such role: {role}"),
        }
    }
    tower_weir_benches::report::run(&[
        ("accuracy", accuracy::requests),
        ("bulk", accuracy::bulk),
        ("uploads", uploads::run),
        ("refusals", refusals::run),
        ("proxies", proxies::run),
        ("search", fairness::run),
        ("busy", busy::run),
        ("invented-keys", busy::invented_keys),
        ("healthy", healthy::run),
        ("fleet", fleet::run),
        ("leases", fleet::leases),
        ("spread", spread::run),
        ("slots", slots::run),
        ("decision", decision::run),
        ("sampling", sampling::run),
        ("expanding", small::expanding),
        ("stalled", small::stalled),
        ("wildcards", small::wildcards),
        ("soak", soak::run),
    ])
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build().unwrap().block_on(work)
}

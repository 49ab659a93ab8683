//! What the admin API adds to the gateway's CPU time for a request: advice, and counting clients.

use tower_weir_benches::report::{note, ratio, without_drift};

use crate::client::wrk_with;
use crate::process::{Server, pin_this_thread, upstream};

const POLICY: &str = "engine = 'elasticsearch'
    limits.each = { per = 'api_key', rate = '1000000/s' }
    limits.all.concurrency = 1000";
const KEY: [&str; 2] = ["-H", "x-api-key: sk-live-4f9a2c7e81b3d05x7Qp2"];
const ROUNDS: usize = 31;

pub fn run() {
    std::thread::spawn(compare).join().unwrap();
}

/// The gateways have one core, and wrk and the upstream another. With one key, every request is sampled.
fn compare() {
    pin_this_thread(1);
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(1).enable_all().build().unwrap();
    let upstream = runtime.block_on(upstream());
    pin_this_thread(0);
    let advice_only = ["--admin", "127.0.0.1:0", "--no-sampling"];
    // Two gateways with no admin at all show how much is noise.
    let gateways = [&[][..], &[], &advice_only, &advice_only[..2]]
        .map(|flags| Server::gateway(POLICY, upstream, flags));
    pin_this_thread(1);

    let micros_each = |gateway: &Server| {
        let before = gateway.cpu_seconds();
        let load = wrk_with(gateway.address, 1, &KEY);
        assert_eq!(load.refused, 0.0);
        (gateway.cpu_seconds() - before) * 1e6 / load.requests
    };
    let rounds = Vec::from_iter((0..ROUNDS).map(|_| gateways.each_ref().map(micros_each)));
    let [plain, alike, advice, all] = without_drift(&rounds);
    note("a second with no admin", format!("{:.2}×", alike / plain));
    let plain = plain.midpoint(alike);
    ratio("with advice", "µs", advice, ("no admin", plain), 1.05);
    note(
        "also counting clients",
        format!("{all:.1} µs, {:.2}×", all / plain),
    );
}

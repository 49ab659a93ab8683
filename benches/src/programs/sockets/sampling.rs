//! What counting the busiest clients costs the gateway, when it is on and when it is off.

use tower_weir_benches::report::{median, note, target};

use crate::client::wrk;
use crate::process::{Server, upstream};

const POLICY: &str = "engine = 'elasticsearch'\nlimits.each = { per = 'ip', rate = '1000000/s' }";
const ROUNDS: usize = 31;

pub fn run() {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build();
    let runtime = runtime.unwrap();
    let upstream = runtime.block_on(upstream());
    let off = ["--admin", "127.0.0.1:0", "--no-sampling"];
    // Two gateways with no admin at all show how much is noise.
    let gateways =
        [&[][..], &[], &off, &off[..2]].map(|flags| Server::gateway(POLICY, upstream, flags));
    let round = |_| {
        gateways
            .each_ref()
            .map(|gateway| wrk(gateway.address, 1).per_second)
    };
    let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
    let cost = |at: usize| {
        let of_plain = |round: &[f64; 4]| round[at] / round[0].midpoint(round[1]);
        100.0 * (1.0 - median(rounds.iter().map(of_plain)))
    };
    let noise = 100.0 * median(rounds.iter().map(|round| (round[1] / round[0] - 1.0).abs()));
    let plain = median(rounds.iter().map(|round| round[0]));
    note(
        "no admin",
        format!("{plain:.0} requests/s; two alike differ by {noise:.1}%"),
    );
    target(
        "sampling and log off",
        format!("{:.1}%", cost(2)),
        "within the noise",
        cost(2) <= noise,
    );
    target(
        "sampling on",
        format!("{:.1}%", cost(3)),
        "≤ 5%",
        cost(3) <= 5.0,
    );
}

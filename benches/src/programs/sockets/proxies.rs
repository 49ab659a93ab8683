//! The gateway's CPU time for a request under a limit per address, beside nginx's and Envoy's.

use std::net::SocketAddr;
use std::process::Command;

use tempfile::TempDir;
use tower_weir_benches::report::{note, ratio, without_drift};

use crate::client::wrk;
use crate::process::{Server, free_address, pin_this_thread, upstream};

const ROUNDS: usize = 19;
/// The path of Envoy's binary.
const ENVOY: &str = "WEIR_ENVOY";

pub fn run() {
    for (what, per_minute) in [("an admitted", 60_000_000), ("a refused", 1)] {
        std::thread::spawn(move || compare(what, per_minute))
            .join()
            .unwrap();
    }
}

/// The proxies have one core, and wrk and the upstream another. Children inherit a thread's core.
fn compare(what: &str, per_minute: u64) {
    pin_this_thread(1);
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.worker_threads(1).enable_all().build().unwrap();
    let (upstream, folder) = (runtime.block_on(upstream()), TempDir::new().unwrap());
    pin_this_thread(0);
    let policy = format!("limits.each = {{ per = 'ip', rate = '{per_minute}/min' }}");
    let proxies = [
        Server::gateway(&policy, upstream, &[]),
        nginx(&folder, upstream, per_minute),
        envoy(&folder, upstream, per_minute),
    ];
    pin_this_thread(1);

    let micros_each = |proxy: &Server| {
        let before = proxy.cpu_seconds();
        let load = wrk(proxy.address, 1);
        let expected = if per_minute == 1 { 1.0 } else { 0.0 };
        assert!((load.refused - expected).abs() < 0.01, "{}", load.refused);
        (proxy.cpu_seconds() - before) * 1e6 / load.requests
    };
    let rounds = Vec::from_iter((0..ROUNDS).map(|_| proxies.each_ref().map(micros_each)));
    let [ours, nginx, envoy] = without_drift(&rounds);
    ratio(
        &format!("{what} request"),
        "µs",
        ours,
        ("nginx", nginx),
        1.1,
    );
    note("Envoy", format!("{envoy:.1} µs, {:.2}×", ours / envoy));
}

/// With no logs, as the gateway has none by default.
fn nginx(folder: &TempDir, upstream: SocketAddr, per_minute: u64) -> Server {
    let address = free_address();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr crit;
        events {{}}
        http {{
          access_log off;
          client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
          scgi_temp_path .; uwsgi_temp_path .;
          keepalive_requests 1000000;
          limit_req_zone $binary_remote_addr zone=each:10m rate={per_minute}r/m;
          upstream engine {{ server {upstream}; keepalive 64; keepalive_requests 1000000; }}
          server {{
            listen {address};
            location / {{
              limit_req zone=each burst={per_minute} nodelay;
              limit_req_status 429;
              proxy_pass http://engine;
              proxy_http_version 1.1;
              proxy_set_header Connection '';
              proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
            }}
          }}
        }}"
    );
    std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
    let mut command = Command::new("nginx");
    command.arg("-p").arg(folder.path());
    Server::at(address, command.args(["-c", "nginx.conf", "-e", "stderr"]))
}

fn envoy(folder: &TempDir, upstream: SocketAddr, per_minute: u64) -> Server {
    use serde_json::json;

    let address = free_address();
    let socket =
        |it: SocketAddr| json!({"socket_address": {"address": it.ip(), "port_value": it.port()}});
    let kind = |name: &str| format!("type.googleapis.com/envoy.extensions.filters.{name}");
    let bucket =
        json!({"max_tokens": per_minute, "tokens_per_fill": per_minute, "fill_interval": "60s"});
    let always = json!({"runtime_key": "always", "default_value": {"numerator": 100}});
    let limit = json!({
        "@type": kind("http.local_ratelimit.v3.LocalRateLimit"),
        "stat_prefix": "each",
        "filter_enabled": always,
        "filter_enforced": always,
        "token_bucket": bucket,
        "always_consume_default_token_bucket": false,
        "rate_limits": [{"actions": [{"remote_address": {}}]}],
        "descriptors": [{"entries": [{"key": "remote_address"}], "token_bucket": bucket}],
    });
    let manager = json!({
        "@type": kind("network.http_connection_manager.v3.HttpConnectionManager"),
        "stat_prefix": "front",
        "use_remote_address": true,
        "generate_request_id": false,
        "route_config": {"virtual_hosts": [{
            "name": "all",
            "domains": ["*"],
            "routes": [{"match": {"prefix": "/"}, "route": {"cluster": "engine"}}],
        }]},
        "http_filters": [
            {"name": "limit", "typed_config": limit},
            {"name": "router", "typed_config": {"@type": kind("http.router.v3.Router")}},
        ],
    });
    let config = json!({"static_resources": {
        "listeners": [{
            "address": socket(address),
            "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}],
        }],
        "clusters": [{"name": "engine", "load_assignment": {
            "cluster_name": "engine",
            "endpoints": [{"lb_endpoints": [{"endpoint": {"address": socket(upstream)}}]}],
        }}],
    }});
    let file = folder.path().join("envoy.json");
    std::fs::write(&file, config.to_string()).unwrap();
    let mut command = Command::new(std::env::var_os(ENVOY).expect(ENVOY));
    command.args(["--concurrency", "1", "--disable-hot-restart", "-l", "error"]);
    Server::at(address, command.arg("-c").arg(file))
}

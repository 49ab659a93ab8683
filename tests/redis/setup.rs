//! Making a store: URLs, passwords, TLS and runtimes.

use std::process::Command;
use std::time::Duration;

use tower_weir::store::RedisStore;

use crate::instance::{Instance, Logs, options, patient, yearly};
use crate::server::{Server, run, wait_until};

#[test]
fn a_store_made_outside_any_runtime_serves_several_in_turn() {
    let server = Server::start();
    let instance = Instance::on(&server, yearly(5));
    let admitted = [(); 3].map(|()| {
        let runtime = tokio::runtime::Builder::new_current_thread().build();
        runtime.unwrap().block_on(instance.admitted("k", 2))
    });
    assert_eq!(admitted, [2, 2, 1]);
}

#[tokio::test]
async fn the_connection_lasts_as_long_as_a_layer_uses_it() {
    let server = Server::start();
    let clients = || {
        server
            .ask::<String>("CLIENT LIST")
            .matches(" laddr=127")
            .count()
    };
    let Instance { store, limit } = Instance::on(&server, yearly(5));
    wait_until("it connects", || store.stats().available);
    drop(store);
    let service = tower::Layer::layer(&limit, tower::service_fn(crate::instance::ok));
    let response = tower::ServiceExt::oneshot(service, crate::instance::request("k", 1));
    assert_eq!(response.await.unwrap().status(), 200);
    assert_eq!(clients(), 1);
    drop(limit);
    wait_until("it disconnects", || clients() == 0);
}

#[test]
fn bad_options_are_errors_that_quote_no_password() {
    let server = Server::stopped();
    let url = |scheme, password| format!("{scheme}://:{password}@127.0.0.1:{}", server.port);
    let (plain, tls) = (url("redis", "hunter2"), url("rediss", "hunter2"));
    for builder in [
        RedisStore::builder(url("http", "hunter2")),
        RedisStore::builder(format!("{plain}/hunter2")),
        RedisStore::builder(format!("{tls}/#insecure")),
        RedisStore::builder(&plain).timeout(Duration::ZERO),
        RedisStore::builder(&plain).root_certificate("hunter2"),
        RedisStore::builder(&tls).root_certificate("hunter2"),
        RedisStore::cluster_builder([""; 0]),
        RedisStore::cluster_builder([&plain, &url("redis", "other")]),
    ] {
        let shown = format!("{:?}", builder.clone().secret("hunter2"));
        let error = builder.build().unwrap_err();
        assert!(!format!("{shown} {error} {error:?}").contains("hunter2"));
    }
}

#[tokio::test]
async fn a_password_is_used_and_never_shown() {
    let (server, logs) = (Server::start(), Logs::capture());
    let documented = "+eval +evalsha +time +get +set +del";
    server.tell(&format!("ACL SETUSER app on >hunter2 ~weir:* {documented}"));
    for (password, status) in [("hunter2", 200), ("hunter2-wrong", 503)] {
        let url = format!("redis://app:{password}@127.0.0.1:{}", server.port);
        let instance = Instance::new(patient(RedisStore::builder(url)), yearly(5));
        assert_eq!(instance.status("k", 1).await, status);
        assert!(!format!("{:?} {:?}", instance.store, instance.limit).contains("hunter2"));
    }
    assert_eq!((logs.count("is away"), logs.count("hunter2")), (1, 0));
}

#[tokio::test]
async fn tls_needs_a_trusted_certificate() {
    let mut server = Server::stopped();
    let create = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
        -subj /CN=test -addext subjectAltName=IP:127.0.0.1 \
        -addext basicConstraints=critical,CA:FALSE -keyout key.pem -out cert.pem";
    let mut openssl = Command::new("openssl");
    run(openssl
        .current_dir(&server.folder)
        .args(create.split_whitespace()));
    let port = server.port;
    server.configure(&format!(
        "--port 0 --tls-port {port} --tls-cert-file cert.pem --tls-key-file key.pem \
         --tls-auth-clients no"
    ));
    server.run();

    let tls = patient(RedisStore::builder(format!("rediss://127.0.0.1:{port}")));
    let root = std::fs::read(server.folder.path().join("cert.pem")).unwrap();
    let trusting = Instance::new(tls.clone().root_certificate(root), yearly(2));
    assert_eq!(trusting.admitted("k", 5).await, 2);
    for untrusting in [tls, options(&server)] {
        assert_eq!(
            Instance::new(untrusting, yearly(2)).status("k", 1).await,
            503
        );
    }
}

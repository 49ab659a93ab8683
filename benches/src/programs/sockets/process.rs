//! The servers under test.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

use axum::Router;
use axum::extract::Request;
use axum::serve::ListenerExt;
use http_body_util::BodyExt;
use tempfile::NamedTempFile;

pub const ROLE: &str = "WEIR_BENCH_ROLE";
pub const TOKEN: &str = "a-token-for-the-benchmark";

/// A process that is killed when this is dropped.
pub struct Process(pub Child);

pub struct Server {
    pub address: SocketAddr,
    process: Process,
    policy: Option<NamedTempFile>,
}

impl Server {
    /// This program, in another role.
    pub fn role(role: &str) -> Self {
        Self::start(Command::new(std::env::current_exe().unwrap()).env(ROLE, role))
    }

    pub fn search() -> Self {
        Self::start(Command::new(beside_this("search")).arg("127.0.0.1:0"))
    }

    pub fn gateway(policy: &str, upstream: SocketAddr, flags: &[&str]) -> Self {
        Self::gateway_by(
            Command::new(beside_this("../weir-gateway")),
            policy,
            upstream,
            flags,
        )
    }

    /// With 2 GiB of address space.
    pub fn capped_gateway(policy: &str, upstream: SocketAddr, flags: &[&str]) -> Self {
        let mut command = Command::new("prlimit");
        command
            .arg(format!("--as={}", 2_u64 << 30))
            .arg(beside_this("../weir-gateway"));
        Self::gateway_by(command, policy, upstream, flags)
    }

    fn gateway_by(
        mut command: Command,
        policy: &str,
        upstream: SocketAddr,
        flags: &[&str],
    ) -> Self {
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, policy).unwrap();
        command
            .env("WEIR_ADMIN_TOKEN", TOKEN)
            .arg("--policy")
            .arg(file.path())
            .args(flags);
        command.args([
            "--listen",
            "127.0.0.1:0",
            "--upstream",
            &format!("http://{upstream}"),
        ]);
        Self {
            policy: Some(file),
            ..Self::start(&mut command)
        }
    }

    /// A program that does not print its address.
    pub fn at(address: SocketAddr, command: &mut Command) -> Self {
        let child = command.stdout(Stdio::null()).spawn();
        let process = Process(child.unwrap_or_else(|error| panic!("{command:?}: {error}")));
        let listens = |_| {
            std::thread::sleep(std::time::Duration::from_millis(50));
            std::net::TcpStream::connect(address).is_ok()
        };
        assert!((0..200).any(listens), "{command:?} did not start");
        Self {
            address,
            process,
            policy: None,
        }
    }

    /// What a gateway's policy file says now.
    pub fn policy_text(&self) -> String {
        std::fs::read_to_string(self.policy.as_ref().unwrap()).unwrap()
    }

    /// Of all its threads, in the kernel too.
    pub fn cpu_seconds(&self) -> f64 {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.process.0.id())).unwrap();
        let nanos = |thread: std::fs::DirEntry| {
            let figures = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
            figures.split(' ').next()?.parse::<f64>().ok()
        };
        threads.flatten().filter_map(nanos).sum::<f64>() / 1e9
    }

    /// `VmRSS` is the resident memory now, and `VmHWM` its peak.
    pub fn mebibytes(&self, field: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.process.0.id()));
        let status = status.unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<f64>()
            .unwrap()
            / 1024.0
    }

    fn start(command: &mut Command) -> Self {
        let child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
        let mut process = Process(child.unwrap_or_else(|error| panic!("{command:?}: {error}")));
        let mut line = String::new();
        BufReader::new(process.0.stdout.as_mut().unwrap())
            .read_line(&mut line)
            .unwrap();
        let address = line.trim().rsplit("http://").next().unwrap().parse();
        Self {
            address: address.unwrap_or_else(|_| panic!("{command:?} did not start")),
            process,
            policy: None,
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

fn beside_this(path: &str) -> std::path::PathBuf {
    std::env::current_exe().unwrap().with_file_name(path)
}

/// Serves `app` in the background of this runtime.
pub async fn spawn(app: Router) -> SocketAddr {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap_or(()));
    let app = app.into_make_service_with_connect_info::<SocketAddr>();
    tokio::spawn(axum::serve(listener, app).into_future());
    address
}

/// Serves `app` as the whole work of a [role](Server::role).
pub async fn serve(app: Router) {
    println!("http://{}", spawn(app).await);
    std::future::pending().await
}

/// An upstream that reads each body and answers 200.
pub async fn upstream() -> SocketAddr {
    spawn(Router::new().fallback(async |request: Request| {
        let mut body = request.into_body();
        while let Some(Ok(_)) = body.frame().await {}
        "{}"
    }))
    .await
}

pub fn pin_this_thread(core: usize) {
    let thread = std::fs::read_link("/proc/thread-self").unwrap();
    let mut command = Command::new("taskset");
    command
        .args(["-pc", &core.to_string()])
        .arg(thread.file_name().unwrap());
    assert!(command.output().expect("taskset").status.success());
}

pub fn free_address() -> SocketAddr {
    let listener = std::net::TcpListener::bind("127.0.0.1:0");
    listener.unwrap().local_addr().unwrap()
}

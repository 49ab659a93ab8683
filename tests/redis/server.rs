//! A redis-server process that belongs to one test.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use redis::{FromRedisValue, RedisResult};
use tempfile::TempDir;

pub struct Server {
    pub port: u16,
    pub folder: TempDir,
    options: Vec<String>,
    process: Option<Child>,
}

impl Server {
    pub fn start() -> Self {
        Self::start_with("")
    }

    pub fn start_with(options: &str) -> Self {
        let mut server = Self::stopped();
        server.configure(options);
        server.run();
        server
    }

    pub fn stopped() -> Self {
        Self {
            port: free_port(),
            folder: TempDir::new().unwrap(),
            options: Vec::new(),
            process: None,
        }
    }

    pub fn configure(&mut self, options: &str) {
        self.options = options.split_whitespace().map(String::from).collect();
    }

    pub fn run(&mut self) {
        self.run_with(&[], &["--save", "", "--repl-diskless-sync-delay", "0"]);
    }

    pub fn run_as_sentinel(&mut self, settings: &str) {
        std::fs::write(self.folder.path().join("sentinel.conf"), settings).unwrap();
        self.run_with(&["sentinel.conf", "--sentinel"], &[]);
    }

    fn run_with(&mut self, first: &[&str], last: &[&str]) {
        let program = std::env::var_os("WEIR_REDIS_SERVER").unwrap_or("redis-server".into());
        let process = Command::new(program)
            .current_dir(&self.folder)
            .args(first)
            .args(["--bind", "127.0.0.1", "--port", &self.port.to_string()])
            .args(["--unixsocket", "admin.sock"])
            .args(last)
            .args(&self.options)
            .stdout(Stdio::null())
            .spawn();
        self.process = Some(process.expect("redis-server must be installed"));
        wait_until("Redis starts", || {
            match self.try_command::<String>(&["ECHO", "up"]) {
                Ok(_) => true,
                Err(error) => error.code().is_some(),
            }
        });
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().ok();
            process.wait().ok();
        }
    }

    pub fn pause(&self) {
        self.signal("STOP");
    }

    pub fn resume(&self) {
        self.signal("CONT");
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Runs a command whose words hold no spaces.
    pub fn ask<T: FromRedisValue>(&self, line: &str) -> T {
        let words: Vec<_> = line.split(' ').collect();
        self.try_command(&words).expect(line)
    }

    pub fn tell(&self, line: &str) {
        self.ask::<redis::Value>(line);
    }

    pub fn set(&self, key: &str, value: &str) {
        self.set_bytes(key, value.as_bytes());
    }

    pub fn set_bytes(&self, key: &str, value: &[u8]) {
        self.query::<()>(redis::cmd("SET").arg(key).arg(value))
            .unwrap();
    }

    /// Empty if Sentinel has just closed the connection, as it does in a failover.
    pub fn replication(&self) -> String {
        self.try_command(&["INFO", "replication"])
            .unwrap_or_default()
    }

    pub fn keys(&self) -> Vec<String> {
        self.ask("KEYS *")
    }

    fn try_command<T: FromRedisValue>(&self, words: &[&str]) -> RedisResult<T> {
        self.query(redis::cmd(words[0]).arg(&words[1..]))
    }

    pub fn query<T: FromRedisValue>(&self, command: &redis::Cmd) -> RedisResult<T> {
        let socket = self.folder.path().join("admin.sock");
        let client = redis::Client::open(format!("unix://{}", socket.display()))?;
        let mut connection = client.get_connection()?;
        command.query(&mut connection)
    }

    fn signal(&self, name: &str) {
        let id = self.process.as_ref().unwrap().id();
        run(Command::new("sh").args(["-c", &format!("kill -{name} {id}")]));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

pub fn run(command: &mut Command) {
    let output = command.output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {output:?}");
}

/// Below the ephemeral range, so that no outgoing connection takes it while a server is down.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    loop {
        let offset = std::process::id() % 100 * 200 + NEXT.fetch_add(1, Relaxed);
        let port = 10_000 + (offset % 20_000) as u16;
        if TcpListener::bind(("127.0.0.1", port)).is_ok() {
            return port;
        }
    }
}

/// Blocks, which the store does not mind: it has its own thread.
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !done() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

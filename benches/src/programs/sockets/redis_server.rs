//! A Redis of the benchmark's own.

use std::process::{Command, Stdio};
use std::time::Duration;

use crate::process::{Process, free_address};

pub struct Redis {
    pub url: String,
    pub connection: redis::Connection,
    _process: Process,
}

impl Redis {
    pub fn start() -> Self {
        let (address, mut command) = (free_address(), Command::new("redis-server"));
        command.args(["--bind", "127.0.0.1", "--save", ""]);
        command.args(["--port", &address.port().to_string()]);
        let _process = Process(command.stdout(Stdio::null()).spawn().expect("redis-server"));
        let url = format!("redis://{address}");
        let connect = |_| {
            std::thread::sleep(Duration::from_millis(20));
            redis::Client::open(&*url).ok()?.get_connection().ok()
        };
        let connection = (0..250)
            .find_map(connect)
            .expect("redis-server did not start");
        Self {
            url,
            connection,
            _process,
        }
    }

    /// The number that follows this text in `INFO`.
    pub fn figure(&mut self, label: &str) -> f64 {
        self.figure_in("", label)
    }

    /// The same, after the start of a line.
    pub fn figure_in(&mut self, line: &str, label: &str) -> f64 {
        let info: String = redis::cmd("INFO")
            .arg("all")
            .query(&mut self.connection)
            .unwrap();
        let (_, rest) = info.split_once(line).unwrap().1.split_once(label).unwrap();
        rest.split([',', '\r']).next().unwrap().parse().unwrap()
    }
}

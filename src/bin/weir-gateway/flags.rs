//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use http::HeaderValue;
use lexopt::prelude::*;

use super::activity::Patience;
use super::backlog::SignalSource;
use super::cors;
use super::upstream::Origin;

const HELP: &str = include_str!("help.txt");

pub fn usage() -> &'static str {
    HELP.lines().next().unwrap_or_default()
}

#[derive(Default)]
pub struct Flags {
    pub policy: PathBuf,
    pub node_policy: Option<PathBuf>,
    pub check: bool,
    /// Only `--check` does without it, and without upstreams.
    pub listen: Option<String>,
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub cors_origins: Vec<HeaderValue>,
    pub patience: Patience,
    pub upstreams: Vec<Origin>,
    pub upstream_ca: Option<PathBuf>,
    pub upstream_timeout: Option<Duration>,
    pub finish_abandoned: bool,
    pub signals: SignalFlags,
    pub admin: AdminFlags,
    pub logs_json: bool,
    pub shutdown_delay: Duration,
    pub shutdown_timeout: Duration,
}

#[derive(Default)]
pub struct SignalFlags {
    pub sources: Vec<SignalSource>,
    pub interval: Option<Duration>,
    pub header_file: Option<PathBuf>,
}

#[derive(Default)]
pub struct AdminFlags {
    pub listen: Option<String>,
    pub access_log: Option<PathBuf>,
    pub no_sampling: bool,
}

impl Flags {
    /// Exits after `--help` and `--version`.
    pub fn parse() -> Result<Self, lexopt::Error> {
        let mut flags = Self {
            shutdown_timeout: Duration::from_secs(30),
            ..Self::default()
        };
        let mut parser = lexopt::Parser::from_env();
        while let Some(argument) = parser.next()? {
            match argument {
                Long("help") | Short('h') => exit_with(HELP.trim_end()),
                Long("version") | Short('V') => {
                    exit_with(concat!("weir-gateway ", env!("CARGO_PKG_VERSION")))
                }
                Long(name) => flags.set(&String::from(name), &mut parser)?,
                _ => return Err(argument.unexpected()),
            }
        }
        flags.check_together()?;
        Ok(flags)
    }

    fn set(&mut self, name: &str, parser: &mut lexopt::Parser) -> Result<(), lexopt::Error> {
        let mut value = Argument(name, parser);
        match name {
            "policy" => self.policy = value.path()?,
            "node-policy" => self.node_policy = Some(value.path()?),
            "check" => self.check = true,
            "listen" => self.listen = Some(value.text()?),
            "tls-cert" => self.tls_cert = Some(value.path()?),
            "tls-key" => self.tls_key = Some(value.path()?),
            "cors-origin" => self.cors_origins.push(value.read(cors::origin)?),
            "header-timeout" => self.patience.idle = value.read(time)?,
            "stall-timeout" => self.patience.stalled = value.read(time)?,
            "upstream" => self.upstreams.push(value.read(Origin::parse)?),
            "upstream-ca" => self.upstream_ca = Some(value.path()?),
            "upstream-timeout" => self.upstream_timeout = Some(value.read(time)?),
            "finish-abandoned" => self.finish_abandoned = true,
            "signal" => self.signals.sources.push(value.read(SignalSource::parse)?),
            "signal-interval" => self.signals.interval = Some(value.read(time)?),
            "signal-header-file" => self.signals.header_file = Some(value.path()?),
            "admin" => self.admin.listen = Some(value.text()?),
            "access-log" => self.admin.access_log = Some(value.path()?),
            "no-sampling" => self.admin.no_sampling = true,
            "log-format" => self.logs_json = value.read(is_json)?,
            "shutdown-delay" => self.shutdown_delay = value.read(time_or_zero)?,
            "shutdown-timeout" => self.shutdown_timeout = value.read(time)?,
            _ => return Err(Long(name).unexpected()),
        }
        Ok(())
    }

    fn check_together(&self) -> Result<(), String> {
        let (admin, signals) = (&self.admin, &self.signals);
        if admin.listen.is_some() && !cfg!(feature = "admin") {
            return Err("--admin needs a build with `--features admin`".into());
        }
        let has_https = self.upstreams.iter().any(|origin| origin.is_https);
        if self.upstream_ca.is_some() && !self.upstreams.is_empty() && !has_https {
            return Err("--upstream-ca does nothing, since no --upstream is https://".into());
        }
        let needs_admin = admin.access_log.is_some() || admin.no_sampling;
        let missing = [
            ("--admin", needs_admin && admin.listen.is_none()),
            (
                "--signal",
                signals.interval.is_some() && signals.sources.is_empty(),
            ),
            (
                "--tls-key",
                self.tls_cert.is_some() && self.tls_key.is_none(),
            ),
            (
                "--tls-cert",
                self.tls_key.is_some() && self.tls_cert.is_none(),
            ),
            ("--policy", self.policy.as_os_str().is_empty()),
            ("--listen", !self.check && self.listen.is_none()),
            ("--upstream", !self.check && self.upstreams.is_empty()),
        ];
        match missing.iter().find(|(_, is_missing)| *is_missing) {
            Some((flag, _)) => Err(format!("{flag} is required")),
            None => Ok(()),
        }
    }
}

/// The value of the named flag, if the flag takes one.
struct Argument<'a>(&'a str, &'a mut lexopt::Parser);

impl Argument<'_> {
    fn path(&mut self) -> Result<PathBuf, lexopt::Error> {
        self.1.value().map(PathBuf::from)
    }

    fn text(&mut self) -> Result<String, lexopt::Error> {
        self.1.value()?.string()
    }

    /// An error does not repeat the value, which may hold a password.
    fn read<T>(&mut self, parse: fn(&str) -> Result<T, &'static str>) -> Result<T, lexopt::Error> {
        parse(&self.text()?).map_err(|expected| format!("--{}: {expected}", self.0).into())
    }
}

fn exit_with(text: &str) -> ! {
    use std::io::Write;
    // `println!` would panic if the reader has gone, as `head` does.
    writeln!(std::io::stdout(), "{text}").ok();
    std::process::exit(0)
}

fn time(text: &str) -> Result<Duration, &'static str> {
    let range = Duration::from_millis(1)..=Duration::from_secs(86_400);
    let time = humantime::parse_duration(text).ok();
    time.filter(|time| range.contains(time))
        .ok_or("expected a time from 1ms to 24h, such as 30s")
}

fn time_or_zero(text: &str) -> Result<Duration, &'static str> {
    match humantime::parse_duration(text) {
        Ok(Duration::ZERO) => Ok(Duration::ZERO),
        _ => time(text),
    }
}

fn is_json(format: &str) -> Result<bool, &'static str> {
    match format {
        "json" => Ok(true),
        "text" => Ok(false),
        _ => Err("expected text or json"),
    }
}

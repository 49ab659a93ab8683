//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use http::Uri;
use http::uri::Authority;
use lexopt::prelude::*;

pub const USAGE: &str = "\
usage: gateway --policy FILE --listen ADDR --upstream URL [--upstream URL ...]

  --policy FILE            the limits on the way in
  --listen ADDR            such as 127.0.0.1:9201; port 0 takes a free one
  --upstream URL           http://HOST[:PORT]; several take turns
  --node-policy FILE       the limits on the way out, where per = \"host\" is each upstream
  --upstream-timeout TIME  answer 504 if a response has not begun by then (default: never)
  --header-timeout TIME    close a connection that sends no request head in this time (default: 30s)
  --finish-abandoned       when a client leaves, keep its slots until the upstream has answered
  --admin ADDR             serve the admin API and status page; the token is in WEIR_ADMIN_TOKEN
  --access-log FILE        with --admin: append each request as a line of JSON
  --no-sampling            with --admin: do not count the busiest clients
  --check                  validate the policies and exit";

pub struct Flags {
    pub policy: PathBuf,
    pub node_policy: Option<PathBuf>,
    /// Only `--check` does without it, and without upstreams.
    pub listen: Option<String>,
    pub upstreams: Vec<Authority>,
    pub upstream_timeout: Option<Duration>,
    pub header_timeout: Duration,
    pub finish_abandoned: bool,
    pub admin: AdminFlags,
    pub check: bool,
}

#[derive(Default)]
pub struct AdminFlags {
    pub listen: Option<String>,
    pub access_log: Option<PathBuf>,
    pub no_sampling: bool,
}

impl Flags {
    pub fn parse() -> Result<Self, lexopt::Error> {
        let mut flags = Self {
            policy: PathBuf::new(),
            node_policy: None,
            listen: None,
            upstreams: Vec::new(),
            upstream_timeout: None,
            header_timeout: Duration::from_secs(30),
            finish_abandoned: false,
            admin: AdminFlags::default(),
            check: false,
        };
        let mut parser = lexopt::Parser::from_env();
        while let Some(argument) = parser.next()? {
            match argument {
                Long("policy") => flags.policy = parser.value()?.into(),
                Long("node-policy") => flags.node_policy = Some(parser.value()?.into()),
                Long("listen") => flags.listen = Some(parser.value()?.string()?),
                Long("upstream") => flags.upstreams.push(parser.value()?.parse_with(upstream)?),
                Long("upstream-timeout") => {
                    flags.upstream_timeout = Some(parser.value()?.parse_with(timeout)?);
                }
                Long("header-timeout") => {
                    flags.header_timeout = parser.value()?.parse_with(timeout)?;
                }
                Long("finish-abandoned") => flags.finish_abandoned = true,
                Long("admin") => flags.admin.listen = Some(parser.value()?.string()?),
                Long("access-log") => flags.admin.access_log = Some(parser.value()?.into()),
                Long("no-sampling") => flags.admin.no_sampling = true,
                Long("check") => flags.check = true,
                Long("help") | Short('h') => {
                    println!("{USAGE}");
                    std::process::exit(0);
                }
                _ => return Err(argument.unexpected()),
            }
        }
        if flags.admin.listen.is_some() && !cfg!(feature = "admin") {
            return Err("--admin needs a build with `--features admin`".into());
        }
        let needs_admin = flags.admin.access_log.is_some() || flags.admin.no_sampling;
        let required = [
            ("--admin", !needs_admin || flags.admin.listen.is_some()),
            ("--policy", !flags.policy.as_os_str().is_empty()),
            ("--listen", flags.check || flags.listen.is_some()),
            ("--upstream", flags.check || !flags.upstreams.is_empty()),
        ];
        match required.iter().find(|(_, given)| !given) {
            Some((flag, _)) => Err(format!("{flag} is required").into()),
            None => Ok(flags),
        }
    }
}

fn upstream(text: &str) -> Result<Authority, &'static str> {
    let is_origin = |url: &Uri| {
        url.scheme_str() == Some("http") && url.path_and_query().is_none_or(|path| path == "/")
    };
    // This leaves out credentials, and a port that is no number and would read as 80.
    let is_host_and_port = |authority: &Authority| {
        let (text, host) = (authority.as_str(), authority.host());
        !host.is_empty() && !text.contains('@') && (text == host || authority.port().is_some())
    };
    let url = text.parse().ok().filter(is_origin);
    url.and_then(|url| url.into_parts().authority)
        .filter(is_host_and_port)
        .ok_or("expected http://HOST[:PORT], with no path or credentials")
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    let range = Duration::from_millis(1)..=Duration::from_secs(86_400);
    let time = humantime::parse_duration(text).ok();
    time.filter(|time| range.contains(time))
        .ok_or("expected a time from 1ms to 24h, such as 30s")
}

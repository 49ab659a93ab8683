//! Where a fleet keeps its one state, and each instance its report. Values are only bytes here.
//!
//! Every call blocks, and an error says why it failed.

use std::collections::HashSet;
use std::time::Duration;

use super::RedisStore;
use super::program::Program;

static REPLACE: Program = Program::new(concat!(
    include_str!("rights.lua"),
    include_str!("replace.lua")
));
static ENLIST: Program = Program::new(concat!(
    include_str!("rights.lua"),
    include_str!("enlist.lua")
));
static WITHDRAW: Program = Program::new(concat!(
    include_str!("rights.lua"),
    include_str!("withdraw.lua")
));
static REPORTS: Program = Program::new(concat!(
    include_str!("rights.lua"),
    include_str!("reports.lua")
));

/// Most states are shorter, so one look at the start shows any damage too.
pub(crate) const START_BYTES: usize = 16 << 10;
/// How long a report is kept. An instance must enlist again within this time.
pub(crate) const REPORT_LIFE: Duration = Duration::from_secs(30);
/// How long an instance that has ended without leaving is remembered.
const TRACE_LIFE: Duration = Duration::from_secs(3_600);
const MAX_INSTANCES: usize = 1_000;
/// Each instance has two in the list, and each that was lost has one.
const MAX_ENTRIES: usize = 10 * MAX_INSTANCES;

#[cfg_attr(not(feature = "admin"), allow(dead_code))]
pub(crate) struct Report {
    pub id: String,
    pub value: Vec<u8>,
    pub age: Duration,
}

impl RedisStore {
    pub(crate) fn fleet_key(&self, part: &str) -> String {
        self.0.0.names.of_fleet(part)
    }

    /// The first `max_bytes`. It is empty if there is none, and `None` for a key of another type.
    pub(crate) fn read_state(&self, max_bytes: usize) -> Result<Option<Vec<u8>>, String> {
        let mut command = redis::cmd("GETRANGE");
        command
            .arg(self.fleet_key("state"))
            .arg(0)
            .arg(max_bytes - 1);
        self.0.0.errand_now(
            async move |mut connection| match connection.query(&command).await {
                Err(error) if error.code() == Some("WRONGTYPE") => Ok(None),
                value => value.map(Some),
            },
        )
    }

    /// False, with nothing written, unless the state still has this start.
    pub(crate) fn replace_state(&self, start: &[u8], value: &[u8]) -> Result<bool, String> {
        let run = REPLACE
            .on([self.fleet_key("state")])
            .arg(START_BYTES - 1)
            .arg(start)
            .arg(value);
        self.0
            .0
            .errand_now(async move |mut connection| connection.eval(&run).await)
    }

    /// Writes a report, and lists its instance with the trace that outlasts it.
    pub(crate) fn enlist(&self, id: &str, value: &[u8], trace: &[u8]) -> Result<(), String> {
        let run = ENLIST.on([self.fleet_key("instances"), self.report_key(id)]);
        let run = run.arg(id).arg(value).arg(REPORT_LIFE.as_millis());
        let run = run.arg(trace_entry(id, trace)).arg(TRACE_LIFE.as_secs());
        self.0
            .0
            .errand_now(async move |mut connection| connection.eval(&run).await)
    }

    /// Replaces a report with one command. False if Redis has lost it, and so the listing too.
    pub(crate) fn renew_report(&self, id: &str, value: &[u8]) -> Result<bool, String> {
        let mut command = redis::cmd("SET");
        command
            .arg(self.report_key(id))
            .arg(value)
            .arg("XX")
            .arg("PX")
            .arg(REPORT_LIFE.as_millis());
        self.0
            .0
            .errand_now(async move |mut connection| connection.query(&command).await)
    }

    /// Deletes an instance's report and its trace.
    pub(crate) fn withdraw(&self, id: &str, trace: &[u8]) -> Result<(), String> {
        let run = WITHDRAW.on([self.fleet_key("instances"), self.report_key(id)]);
        let run = run.arg(trace_entry(id, trace));
        self.0
            .0
            .errand_now(async move |mut connection| connection.eval(&run).await)
    }

    /// The reports of the instances that enlisted last, each cut to `max_bytes`, and the traces of
    /// those that have no report any more.
    #[cfg_attr(not(feature = "admin"), expect(dead_code))]
    pub(crate) fn reports(&self, max_bytes: usize) -> Result<[Vec<Report>; 2], String> {
        let (mut list, stem) = (redis::cmd("ZRANGE"), self.report_key(""));
        list.arg(self.fleet_key("instances"))
            .arg(-(MAX_ENTRIES as i64))
            .arg(-1)
            .arg("WITHSCORES");
        self.0.0.errand_now(async move |mut connection| {
            let entries: Vec<(Vec<u8>, f64)> = match connection.query(&list).await {
                Err(error) if error.code() == Some("WRONGTYPE") => Vec::new(),
                entries => entries?,
            };
            let (mut ids, mut traces, mut now) = (Vec::new(), Vec::new(), 0.0);
            for (entry, score) in entries.into_iter().rev() {
                match entry.iter().position(|byte| *byte == b' ') {
                    Some(at) => traces.push((text(&entry[..at]), entry[at + 1..].to_vec(), score)),
                    None if ids.len() < MAX_INSTANCES => {
                        ids.push(text(&entry));
                        now = score.max(now);
                    }
                    None => {}
                }
            }
            if ids.is_empty() {
                return Ok(Default::default());
            }
            let run = REPORTS
                .on(ids.iter().map(|id| format!("{stem}{id}")))
                .arg(max_bytes - 1);
            let found: Vec<(Vec<u8>, i64)> = connection.eval(&run).await?;
            let report = |(id, (value, left)): (String, (Vec<u8>, i64))| {
                let age = REPORT_LIFE.saturating_sub(Duration::from_millis(left.try_into().ok()?));
                Some(Report { id, value, age })
            };
            let is_cut = ids.len() == MAX_INSTANCES;
            let reports = Vec::from_iter(ids.into_iter().zip(found).filter_map(report));
            let heard = HashSet::<_>::from_iter(reports.iter().map(|report| report.id.clone()));
            traces.retain(|(id, ..)| !is_cut && !heard.contains(id));
            // The latest listing tells the time on Redis's clock, to within a listing's renewal.
            let trace = |(id, value, score): (_, _, f64)| {
                let age = Duration::from_secs((now - score + TRACE_LIFE.as_secs_f64()) as u64);
                let age = age.max(REPORT_LIFE);
                Report { id, value, age }
            };
            Ok([reports, traces.into_iter().map(trace).collect()])
        })
    }

    pub(crate) fn report_key(&self, id: &str) -> String {
        self.fleet_key(&format!("instance:{id}"))
    }
}

fn trace_entry(id: &str, trace: &[u8]) -> Vec<u8> {
    [id.as_bytes(), b" ", trace].concat()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

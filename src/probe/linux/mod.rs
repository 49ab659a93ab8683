//! Memory readings from `/proc` and from cgroups.
//!
//! Page cache and reclaimable slab never count as use: search engines map their indexes, and the
//! kernel can take those pages back.

mod cgroup;
mod files;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::MemoryReading;
use files::{Files, Reader, field};

/// Reads the cgroup's use and limit, or the machine's where that is the tighter bound.
///
/// It remembers which files it goes by, so that a failure to read one is an error, and not taken
/// for a limit that has been lifted.
#[derive(Default)]
pub(crate) struct SystemMemory {
    files: HashSet<PathBuf>,
    has_lacked_a_limit: bool,
}

impl SystemMemory {
    pub(crate) fn read(&mut self) -> io::Result<MemoryReading> {
        self.read_from(&|path| fs::read_to_string(path))
    }

    pub(crate) fn read_from(&mut self, files: Files<'_>) -> io::Result<MemoryReading> {
        let mut reader = Reader {
            files,
            expected: &self.files,
            understood: HashSet::new(),
        };
        let cgroup = cgroup::read(&mut reader)?;
        let machine = reader.parse("/proc/meminfo", machine)?;
        let tightest = cgroup.into_iter().chain(machine).min_by_key(|it| it.total);
        let reading = tightest
            .ok_or_else(|| io::Error::other("/proc/meminfo has no MemTotal or MemAvailable"))?;
        self.files = reader.understood;
        if cgroup.is_none()
            && !std::mem::replace(&mut self.has_lacked_a_limit, true)
            && cgroup::is_container(files)
        {
            tracing::warn!(
                machine_bytes = reading.total,
                "this container shows no memory limit, so a percentage is of the whole machine; \
                 give the container itself a limit, or set bytes: `limit_bytes`, or a size as a \
                 policy's memory `limit`"
            );
        }
        Ok(reading)
    }
}

/// This process's resident memory, less mapped files.
pub(crate) fn process_memory() -> io::Result<MemoryReading> {
    read_process(&|path| fs::read_to_string(path))
}

pub(crate) fn read_process(files: Files<'_>) -> io::Result<MemoryReading> {
    let status = files(Path::new("/proc/self/status"))?;
    let shared = kibibytes(&status, "RssShmem:").unwrap_or(0);
    let used = kibibytes(&status, "RssAnon:")
        .map(|anonymous| anonymous.saturating_add(shared))
        .or_else(|| kibibytes(&status, "VmRSS:"))
        .ok_or_else(|| io::Error::other("/proc/self/status has no RssAnon or VmRSS"))?;
    Ok(MemoryReading::from_source("process", used, u64::MAX))
}

fn machine(info: &str) -> Option<MemoryReading> {
    let total = kibibytes(info, "MemTotal:")?;
    let used = total.saturating_sub(kibibytes(info, "MemAvailable:")?);
    Some(MemoryReading::from_source("machine", used, total))
}

fn kibibytes(text: &str, name: &str) -> Option<u64> {
    Some(field(text, name)?.saturating_mul(1024))
}

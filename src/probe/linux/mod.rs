//! Memory readings from `/proc` and from cgroups.
//!
//! Page cache never counts as use: search engines map their indexes, and the kernel can take
//! those pages back.

#[cfg(test)]
mod tests;

use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use super::MemoryReading;

/// cgroup v1 writes "no limit" as a number above this.
const UNLIMITED: u64 = 1 << 62;

/// Reads a file by its absolute path. Tests and fuzzers supply their own.
pub(crate) type Files<'a> = &'a dyn Fn(&Path) -> io::Result<String>;

/// The cgroup's use and limit, or the machine's where that is the tighter bound.
pub(crate) fn system_memory() -> io::Result<MemoryReading> {
    read_system(&|path| fs::read_to_string(path))
}

/// This process's resident memory, less mapped files.
pub(crate) fn process_memory() -> io::Result<MemoryReading> {
    read_process(&|path| fs::read_to_string(path))
}

pub(crate) fn read_system(files: Files<'_>) -> io::Result<MemoryReading> {
    match (read_cgroup(files), read_machine(files)) {
        (Some(cgroup), Ok(machine)) if machine.total < cgroup.total => Ok(machine),
        (Some(cgroup), _) => Ok(cgroup),
        (None, machine) => machine,
    }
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

fn read_machine(files: Files<'_>) -> io::Result<MemoryReading> {
    let info = files(Path::new("/proc/meminfo"))?;
    let (total, available) = kibibytes(&info, "MemTotal:")
        .zip(kibibytes(&info, "MemAvailable:"))
        .ok_or_else(|| io::Error::other("/proc/meminfo has no MemTotal or MemAvailable"))?;
    let used = total.saturating_sub(available);
    Ok(MemoryReading::from_source("machine", used, total))
}

/// `None` if no cgroup limits this process.
fn read_cgroup(files: Files<'_>) -> Option<MemoryReading> {
    let memberships = files(Path::new("/proc/self/cgroup")).ok()?;
    let group_of = |controller: &str| {
        memberships.lines().find_map(|line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
            let listed = controllers.split(',').any(|name| name == controller);
            listed.then_some(group)
        })
    };
    // A host can mount both versions, and then the first has the memory controller.
    match group_of("memory") {
        Some(group) => read_v1(files, &folders(files, group, true)),
        None => read_v2(files, &folders(files, group_of("")?, false)),
    }
}

/// The folder of `group`, then those of its ancestors as far as they are mounted.
fn folders(files: Files<'_>, group: &str, v1: bool) -> Vec<PathBuf> {
    let mounts = files(Path::new("/proc/self/mountinfo")).unwrap_or_default();
    let mounted = mounts.lines().find_map(|line| {
        let (mount, filesystem) = line.split_once(" - ")?;
        let wanted = match filesystem.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup", _, options] => v1 && options.split(',').any(|name| name == "memory"),
            ["cgroup2", ..] => !v1,
            _ => false,
        };
        let mut fields = mount.split(' ').skip(3);
        wanted.then(|| fields.next().zip(fields.next()))?
    });
    let usual = ["/sys/fs/cgroup", "/sys/fs/cgroup/memory"][usize::from(v1)];
    let (root, mount_point) = mounted.unwrap_or(("/", usual));
    // A container often has only its own group mounted.
    let inside = Path::new(group).strip_prefix(root).ok();
    let inside = inside.filter(|path| path.components().all(|c| c != Component::ParentDir));
    let ancestors = inside.unwrap_or(Path::new("")).ancestors();
    ancestors
        .map(|up| Path::new(mount_point).join(up))
        .collect()
}

fn read_v1(files: Files<'_>, folders: &[PathBuf]) -> Option<MemoryReading> {
    let (usage, stat) = folders.iter().find_map(|folder| {
        let usage = number(files, folder, "memory.usage_in_bytes")?;
        Some((usage, files(&folder.join("memory.stat")).ok()?))
    })?;
    let limit = field(&stat, "hierarchical_memory_limit").filter(|limit| *limit <= UNLIMITED)?;
    let used = without_cache(usage, &stat, ["total_inactive_file", "total_active_file"]);
    Some(MemoryReading::from_source("cgroup-v1", used, limit))
}

fn read_v2(files: Files<'_>, folders: &[PathBuf]) -> Option<MemoryReading> {
    let limits = folders.iter().enumerate();
    let limits = limits.filter_map(|(up, folder)| Some((number(files, folder, "memory.max")?, up)));
    let (limit, up) = limits.min()?;
    // An ancestor's limit is shared with siblings, so it is the ancestor's use that counts.
    let used = folders[..=up].iter().rev().find_map(|folder| {
        let usage = number(files, folder, "memory.current")?;
        let stat = files(&folder.join("memory.stat")).unwrap_or_default();
        Some(without_cache(
            usage,
            &stat,
            ["inactive_file", "active_file"],
        ))
    })?;
    Some(MemoryReading::from_source("cgroup-v2", used, limit))
}

fn without_cache(usage: u64, stat: &str, cache_fields: [&str; 2]) -> u64 {
    let cached = cache_fields.iter().filter_map(|name| field(stat, name));
    cached.fold(usage, u64::saturating_sub)
}

fn number(files: Files<'_>, folder: &Path, file: &str) -> Option<u64> {
    files(&folder.join(file)).ok()?.trim().parse().ok()
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == name).then(|| words.next()?.parse().ok())?
    })
}

fn kibibytes(text: &str, name: &str) -> Option<u64> {
    Some(field(text, name)?.saturating_mul(1024))
}

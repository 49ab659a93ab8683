//! The limit and the use of this process's cgroup.

use std::io;
use std::path::{Component, Path, PathBuf};

use super::MemoryReading;
use super::files::{Files, Reader, field};

/// cgroup v1 writes "no limit" as a number above this.
const UNLIMITED: u64 = 1 << 62;
const MEMBERSHIPS: &str = "/proc/self/cgroup";

/// `None` if no cgroup limits this process.
pub(super) fn read(reader: &mut Reader<'_>) -> io::Result<Option<MemoryReading>> {
    let Some((group, v1)) = reader.parse(MEMBERSHIPS, own_group)? else {
        return Ok(None);
    };
    let mounted = reader.parse("/proc/self/mountinfo", |mounts| mount(mounts, v1))?;
    let usual = ["/sys/fs/cgroup", "/sys/fs/cgroup/memory"][usize::from(v1)];
    let (root, mount_point) = mounted.unwrap_or(("/".into(), usual.into()));
    // A container often has only its own group mounted.
    let inside = group.strip_prefix(root).ok();
    let inside = inside.filter(|path| path.components().all(|c| c != Component::ParentDir));
    let ancestors = inside.unwrap_or(Path::new("")).ancestors();
    let folders: Vec<_> = ancestors.map(|up| mount_point.join(up)).collect();
    match v1 {
        true => read_v1(reader, &folders),
        false => read_v2(reader, &folders),
    }
}

/// A guess, from the traces that runtimes leave.
pub(super) fn is_container(files: Files<'_>) -> bool {
    // The last is only there in a cgroup namespace: the true root has no limit to set.
    const MARKS: [&str; 3] = [
        "/.dockerenv",
        "/run/.containerenv",
        "/sys/fs/cgroup/memory.max",
    ];
    const GROUPS: [&str; 5] = ["docker", "kubepods", "/ecs", "libpod", "/lxc"];
    let is_named = |groups: String| GROUPS.iter().any(|name| groups.contains(name));
    MARKS.iter().any(|mark| files(Path::new(mark)).is_ok())
        || files(Path::new(MEMBERSHIPS)).is_ok_and(is_named)
}

/// The group with the memory controller, and whether it is of version 1.
fn own_group(memberships: &str) -> Option<(PathBuf, bool)> {
    let group_of = |controller: &str| {
        memberships.lines().find_map(|line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
            let listed = controllers.split(',').any(|name| name == controller);
            listed.then(|| PathBuf::from(group))
        })
    };
    // A host can mount both versions, and then the first has the memory controller.
    let v1 = group_of("memory").map(|group| (group, true));
    v1.or_else(|| Some((group_of("")?, false)))
}

/// The group that is mounted, and where.
fn mount(mounts: &str, v1: bool) -> Option<(PathBuf, PathBuf)> {
    mounts.lines().find_map(|line| {
        let (mount, filesystem) = line.split_once(" - ")?;
        let wanted = match filesystem.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup", _, options] => v1 && options.split(',').any(|name| name == "memory"),
            ["cgroup2", ..] => !v1,
            _ => false,
        };
        let mut fields = mount.split(' ').skip(3).map(PathBuf::from);
        wanted.then(|| fields.next().zip(fields.next()))?
    })
}

/// `folders` is the group's own, then those of its ancestors as far as they are mounted.
fn read_v1(reader: &mut Reader<'_>, folders: &[PathBuf]) -> io::Result<Option<MemoryReading>> {
    let limit_and_cache = |stat: &str| {
        let cache = sum(stat, &["total_inactive_file", "total_active_file"]);
        Some((
            field(stat, "hierarchical_memory_limit")?,
            cache.unwrap_or(0),
        ))
    };
    for folder in folders {
        if let Some(usage) = reader.parse(folder.join("memory.usage_in_bytes"), number)?
            && let Some((limit, cache)) =
                reader.parse(folder.join("memory.stat"), limit_and_cache)?
        {
            let used = usage.saturating_sub(cache);
            let reading = MemoryReading::from_source("cgroup-v1", used, limit);
            return Ok((limit <= UNLIMITED).then_some(reading));
        }
    }
    Ok(None)
}

fn read_v2(reader: &mut Reader<'_>, folders: &[PathBuf]) -> io::Result<Option<MemoryReading>> {
    let bound = |text: &str| (text.trim() == "max").then_some(u64::MAX).or(number(text));
    let mut limits = Vec::new();
    for (up, folder) in folders.iter().enumerate() {
        // Above `memory.high` the kernel throttles the group nearly to a halt.
        for file in ["memory.max", "memory.high"] {
            limits.extend(
                reader
                    .parse(folder.join(file), bound)?
                    .map(|limit| (limit, up)),
            );
        }
    }
    let Some((limit @ ..=UNLIMITED, up)) = limits.into_iter().min() else {
        return Ok(None);
    };
    let reclaimable = |stat: &str| sum(stat, &["inactive_file", "active_file", "slab_reclaimable"]);
    // An ancestor's limit is shared with siblings, so it is the ancestor's use that counts.
    for folder in folders[..=up].iter().rev() {
        if let Some(usage) = reader.parse(folder.join("memory.current"), number)? {
            let spare = reader.parse(folder.join("memory.stat"), reclaimable)?;
            let used = usage.saturating_sub(spare.unwrap_or(0));
            return Ok(Some(MemoryReading::from_source("cgroup-v2", used, limit)));
        }
    }
    Ok(None)
}

fn sum(stat: &str, names: &[&str]) -> Option<u64> {
    let values = names.iter().filter_map(|name| field(stat, name));
    values.reduce(u64::saturating_add)
}

fn number(text: &str) -> Option<u64> {
    text.trim().parse().ok()
}

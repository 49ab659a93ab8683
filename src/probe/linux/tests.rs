use super::*;

const MEMINFO: (&str, &str) = ("proc/meminfo", "MemTotal: 100 kB\nMemAvailable: 75 kB\n");

/// Reads from a folder that stands in for the root of the file system.
fn read_with(
    read: fn(Files<'_>) -> io::Result<MemoryReading>,
    files: &[(&str, &str)],
) -> io::Result<(&'static str, u64, u64)> {
    let root = tempfile::tempdir().unwrap();
    for (path, text) in files {
        let path = root.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    let reading =
        read(&|path| fs::read_to_string(root.path().join(path.strip_prefix("/").unwrap())))?;
    Ok((reading.source, reading.used, reading.total))
}

fn system(files: &[(&str, &str)]) -> (&'static str, u64, u64) {
    read_with(read_system, &[files, &[MEMINFO]].concat()).unwrap()
}

#[test]
fn page_cache_is_not_use_in_v2() {
    let reading = system(&[
        ("proc/self/cgroup", "0::/\n"),
        ("sys/fs/cgroup/memory.max", "1000\n"),
        ("sys/fs/cgroup/memory.current", "950\n"),
        (
            "sys/fs/cgroup/memory.stat",
            "anon 250\ninactive_file 400\nactive_file 300\n",
        ),
    ]);
    assert_eq!(reading, ("cgroup-v2", 250, 1000));
}

#[test]
fn the_lowest_ancestor_limit_applies_with_that_ancestors_use() {
    let reading = system(&[
        ("proc/self/cgroup", "0::/pods/one/app\n"),
        ("sys/fs/cgroup/pods/memory.max", "9000\n"),
        ("sys/fs/cgroup/pods/one/memory.max", "2000\n"),
        ("sys/fs/cgroup/pods/one/memory.current", "1500\n"),
        ("sys/fs/cgroup/pods/one/app/memory.max", "max\n"),
        ("sys/fs/cgroup/pods/one/app/memory.current", "100\n"),
    ]);
    assert_eq!(reading, ("cgroup-v2", 1500, 2000));
}

#[test]
fn v1_wins_where_both_are_mounted_and_a_container_sees_only_its_own_group() {
    let mounts = "30 25 0:26 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n\
                  31 25 0:27 /docker/abc /cg/mem rw shared:9 - cgroup cgroup rw,cpu,memory\n";
    let stat = "inactive_file 1\nhierarchical_memory_limit 1000\n\
                total_inactive_file 400\ntotal_active_file 300\n";
    let reading = system(&[
        ("proc/self/cgroup", "0::/\n4:cpu,memory:/docker/abc\n"),
        ("proc/self/mountinfo", mounts),
        ("sys/fs/cgroup/unified/memory.max", "5\n"),
        ("cg/mem/memory.usage_in_bytes", "950\n"),
        ("cg/mem/memory.stat", stat),
    ]);
    assert_eq!(reading, ("cgroup-v1", 250, 1000));
}

#[test]
fn without_a_tighter_cgroup_limit_the_machine_counts() {
    let machine = ("machine", 25 * 1024, 100 * 1024);
    let v2 = |limit| {
        system(&[
            ("proc/self/cgroup", "0::/\n"),
            ("sys/fs/cgroup/memory.max", limit),
            ("sys/fs/cgroup/memory.current", "1\n"),
        ])
    };
    assert_eq!(v2("max\n"), machine);
    assert_eq!(v2("999999999\n"), machine);
    assert_eq!(v2("nonsense"), machine);
    assert_eq!(system(&[]), machine);
    let v1 = system(&[
        ("proc/self/cgroup", "4:memory:/\n"),
        ("sys/fs/cgroup/memory/memory.usage_in_bytes", "1\n"),
        (
            "sys/fs/cgroup/memory/memory.stat",
            "hierarchical_memory_limit 9223372036854771712\n",
        ),
    ]);
    assert_eq!(v1, machine);
}

#[test]
fn a_process_does_not_count_its_mapped_files() {
    let status = "VmRSS:\t900 kB\nRssAnon:\t100 kB\nRssFile:\t790 kB\nRssShmem:\t10 kB\n";
    let reading = read_with(read_process, &[("proc/self/status", status)]).unwrap();
    assert_eq!(reading.1, 110 * 1024);
}

#[test]
fn an_unreadable_file_is_an_error_that_names_it() {
    let error = read_with(read_system, &[("proc/meminfo", "")]).unwrap_err();
    assert!(error.to_string().contains("/proc/meminfo"), "{error}");
}

#[test]
fn the_real_files_give_plausible_readings() {
    let system = system_memory().unwrap();
    assert!(system.used > 0 && system.total > 1 << 20);
    assert!(process_memory().unwrap().used > 0);
}

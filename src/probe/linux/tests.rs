use super::*;

const MEMINFO: (&str, &str) = ("proc/meminfo", "MemTotal: 100 kB\nMemAvailable: 75 kB\n");

/// A folder that stands in for the root of the file system.
struct Root(tempfile::TempDir);

impl Root {
    fn with(files: &[(&str, &str)]) -> Self {
        let root = Self(tempfile::tempdir().unwrap());
        root.write(files);
        root
    }

    fn write(&self, files: &[(&str, &str)]) {
        for (path, text) in files {
            let path = self.0.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
    }

    fn file(&self, path: &Path) -> io::Result<String> {
        fs::read_to_string(self.0.path().join(path.strip_prefix("/").unwrap()))
    }

    fn read(&self, probe: &mut SystemMemory) -> io::Result<MemoryReading> {
        probe.read_from(&|path| self.file(path))
    }
}

fn system(files: &[(&str, &str)]) -> (&'static str, u64, u64) {
    let root = Root::with(&[files, &[MEMINFO]].concat());
    let reading = root.read(&mut SystemMemory::default()).unwrap();
    (reading.source, reading.used, reading.total)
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
    let root = Root::with(&[("proc/self/status", status)]);
    assert_eq!(
        read_process(&|path| root.file(path)).unwrap().used,
        110 * 1024
    );
}

#[test]
fn an_unreadable_file_is_an_error_that_names_it() {
    let root = Root::with(&[("proc/meminfo", "")]);
    let error = root.read(&mut SystemMemory::default()).unwrap_err();
    assert!(error.to_string().contains("/proc/meminfo"), "{error}");
}

#[test]
fn the_real_files_give_plausible_readings() {
    let system = SystemMemory::default().read().unwrap();
    assert!(system.used > 0 && system.total > 1 << 20);
    assert!(process_memory().unwrap().used > 0);
}

const LIMITED: [(&str, &str); 9] = [
    ("proc/self/cgroup", "0::/pod/app\n"),
    (
        "proc/self/mountinfo",
        "30 25 0:26 / /cg rw - cgroup2 cgroup2 rw\n",
    ),
    ("cg/pod/memory.max", "9000\n"),
    ("cg/pod/memory.current", "950\n"),
    ("cg/pod/app/memory.max", "2000\n"),
    ("cg/pod/app/memory.high", "1000\n"),
    ("cg/pod/app/memory.current", "900\n"),
    (
        "cg/pod/app/memory.stat",
        "active_file 100\nslab_reclaimable 400\nslab_unreclaimable 50\n",
    ),
    MEMINFO,
];

#[test]
fn the_lower_of_high_and_max_is_the_limit() {
    for (max, high, limit) in [
        ("2000", "1000", 1000),
        ("max", "700", 700),
        ("500", "max", 500),
    ] {
        let bounds = [
            ("cg/pod/app/memory.max", max),
            ("cg/pod/app/memory.high", high),
        ];
        assert_eq!(system(&[&LIMITED[..], &bounds].concat()).2, limit);
    }
    let above = [&LIMITED[..], &[("cg/pod/memory.high", "990")]].concat();
    assert_eq!(system(&above), ("cgroup-v2", 950, 990));
}

#[test]
fn reclaimable_slab_is_not_use() {
    assert_eq!(system(&LIMITED).1, 400);
}

#[test]
fn one_failed_read_is_an_error_and_not_another_limit() {
    let v1 = [
        ("proc/self/cgroup", "4:memory:/\n"),
        ("sys/fs/cgroup/memory/memory.usage_in_bytes", "1\n"),
        (
            "sys/fs/cgroup/memory/memory.stat",
            "hierarchical_memory_limit 1000\n",
        ),
        MEMINFO,
    ];
    for files in [&LIMITED[..], &v1] {
        let (root, mut probe) = (Root::with(files), SystemMemory::default());
        let good = root.read(&mut probe).unwrap();
        for file in files.iter().filter(|it| it.0 != "cg/pod/memory.current") {
            root.write(&[(file.0, "")]);
            assert!(root.read(&mut probe).is_err(), "{}", file.0);
            fs::remove_file(root.0.path().join(file.0)).unwrap();
            let error = root.read(&mut probe).unwrap_err();
            assert!(error.to_string().contains(file.0), "{error}");
            root.write(&[*file]);
            assert_eq!(root.read(&mut probe).unwrap(), good);
        }
    }
}

#[test]
fn a_limit_that_is_lifted_or_left_no_longer_counts() {
    let lifted = [
        "cg/pod/memory.max",
        "cg/pod/app/memory.max",
        "cg/pod/app/memory.high",
    ];
    for change in [
        &lifted.map(|file| (file, "max\n"))[..],
        &[("proc/self/cgroup", "0::/other\n")],
    ] {
        let (root, mut probe) = (Root::with(&LIMITED), SystemMemory::default());
        assert_eq!(root.read(&mut probe).unwrap().source, "cgroup-v2");
        root.write(change);
        assert_eq!(root.read(&mut probe).unwrap().source, "machine");
    }
}

#[test]
fn a_container_that_shows_no_limit_warns_once() {
    let warnings = |files: &[(&str, &str)]| {
        let root = Root::with(&[files, &[MEMINFO]].concat());
        let log = tempfile::NamedTempFile::new().unwrap();
        // With one subscriber alone, another test's thread could decide that no one listens.
        let _other = tracing::Dispatch::new(tracing_subscriber::registry());
        let subscriber = tracing_subscriber::fmt().with_writer(log.reopen().unwrap());
        tracing::subscriber::with_default(subscriber.finish(), || {
            let mut probe = SystemMemory::default();
            (0..3).for_each(|_| assert!(root.read(&mut probe).is_ok()));
        });
        fs::read_to_string(log)
            .unwrap()
            .matches("limit_bytes")
            .count()
    };
    let (docker, own_root) = ((".dockerenv", ""), ("proc/self/cgroup", "0::/\n"));
    assert_eq!(warnings(&[docker]), 1);
    assert_eq!(
        warnings(&[own_root, ("sys/fs/cgroup/memory.max", "max\n")]),
        1
    );
    assert_eq!(
        warnings(&[("proc/self/cgroup", "4:memory:/ecs/task/app\n")]),
        1
    );
    assert_eq!(warnings(&[&LIMITED[..], &[docker]].concat()), 0);
    assert_eq!(
        warnings(&[("proc/self/cgroup", "0::/system.slice/app.service\n")]),
        0
    );
}

//! The files under /proc and /sys/fs/cgroup, served from the input and never from the machine.

#![no_main]

#[allow(dead_code, unused_imports)]
#[path = "../../../src/probe/mod.rs"]
mod probe;

use std::path::Path;

const FILES: [&str; 9] = [
    "cgroup",
    "mountinfo",
    "memory.max",
    "memory.current",
    "memory.usage_in_bytes",
    "memory.stat",
    "meminfo",
    "status",
    "memory.high",
];

libfuzzer_sys::fuzz_target!(|input: &str| {
    let files = |path: &Path| {
        let mut contents = FILES.iter().zip(input.split('|'));
        let (_, text) = contents
            .find(|(name, _)| path.ends_with(name))
            .ok_or(std::io::ErrorKind::NotFound)?;
        Ok(text.to_owned())
    };
    if let Ok(reading) = probe::SystemMemory::default().read_from(&files) {
        assert!(reading.source != "machine" || reading.used <= reading.total);
    }
    probe::linux::read_process(&files).ok();
});

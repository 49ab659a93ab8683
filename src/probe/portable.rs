//! Memory readings on other systems than Linux.

use std::io;

use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};

use super::MemoryReading;

#[derive(Default)]
pub(crate) struct SystemMemory(System);

impl SystemMemory {
    pub(crate) fn read(&mut self) -> io::Result<MemoryReading> {
        self.0.refresh_memory();
        match self.0.total_memory() {
            0 => Err(io::Error::other("this system does not report its memory")),
            total => {
                let used = total.saturating_sub(self.0.available_memory());
                Ok(MemoryReading::from_source("machine", used, total))
            }
        }
    }
}

pub(crate) fn process_memory() -> io::Result<MemoryReading> {
    let pid = sysinfo::get_current_pid().map_err(io::Error::other)?;
    let mut system = System::new();
    let memory = ProcessRefreshKind::nothing().with_memory();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), false, memory);
    let process = system.process(pid);
    let process = process.ok_or_else(|| io::Error::other("this process is not listed"))?;
    let used = process.memory();
    Ok(MemoryReading::from_source("process", used, u64::MAX))
}

//! The hardware, and who runs on which core.

use std::fs;
use std::process::Command;

use crate::process::{MB, bytes_field, field};

pub fn describe() -> String {
    let cpu = field("/proc/cpuinfo", "model name").unwrap_or_else(|| std::env::consts::ARCH.into());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let gigabytes = bytes_field("/proc/meminfo", "MemTotal") / MB / 1024.0;
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    format!("{cpu}, {cores} cores, {gigabytes:.0} GB, Linux {}", kernel.trim())
}

pub struct Cores {
    pub server: u32,
    pub generator: u32,
}

impl Cores {
    /// Pins this process to one of the cores it may use, and picks another for the servers.
    pub fn pin_generator() -> Option<Self> {
        let allowed = field("/proc/self/status", "Cpus_allowed_list")?;
        let mut cores = allowed.split([',', '-']).filter_map(|core| core.parse().ok());
        let generator: u32 = cores.next()?;
        // Two threads of one physical core would slow each other, so take those only as a last resort.
        let others: Vec<u32> = cores.rev().collect();
        let apart = others.iter().find(|&&core| siblings(core) != siblings(generator));
        let server = *apart.or(others.first())?;
        pin_this_thread(generator).then_some(Self { server, generator })
    }
}

/// Threads and processes that it starts later inherit the core. False if that fails.
pub fn pin_this_thread(core: u32) -> bool {
    let Ok(thread) = fs::read_link("/proc/thread-self") else { return false };
    let output = Command::new("taskset").args(["-cp", &core.to_string()]).args(thread.file_name()).output();
    output.is_ok_and(|output| output.status.success())
}

fn siblings(core: u32) -> Option<String> {
    fs::read_to_string(format!("/sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list")).ok()
}

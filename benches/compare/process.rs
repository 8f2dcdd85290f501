//! What /proc says about a server.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::support::Server;

/// As `maxmemory` counts an `mb`.
pub const MB: f64 = 1024.0 * 1024.0;
/// /proc counts user time in hundredths of a second, whatever the kernel's own tick.
const NANOS_PER_TICK: f64 = 1e7;

/// The value on a `name: value` line.
pub fn field(file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.trim_start().strip_prefix(':'));
    Some(value?.trim().to_owned())
}

pub fn bytes_field(file: &str, name: &str) -> f64 {
    let kilobytes = field(file, name).and_then(|value| value.strip_suffix(" kB")?.parse::<f64>().ok());
    kilobytes.unwrap_or_else(|| panic!("no {name} in {file}")) * 1024.0
}

pub fn resident_bytes(server: &Server) -> f64 {
    bytes_field(&format!("/proc/{}/status", server.pid()), "VmRSS")
}

pub fn peak_resident_bytes(server: &Server) -> f64 {
    bytes_field(&format!("/proc/{}/status", server.pid()), "VmHWM")
}

/// Nanoseconds of CPU.
pub struct CpuUse {
    /// All threads, in user and kernel mode.
    pub total: f64,
    /// The busiest thread, which is the one that executes commands, in user mode.
    pub executor_user: f64,
}

impl CpuUse {
    /// What the server uses while `work` runs.
    pub fn during(server: &Server, work: impl FnOnce()) -> Self {
        let before = threads(server);
        work();
        let mut spent = threads(server);
        for (thread, time) in &mut spent {
            let earlier = before.get(thread).copied().unwrap_or_default();
            *time = ThreadTime { total: time.total - earlier.total, user: time.user - earlier.user };
        }
        let busiest = spent.values().max_by(|a, b| a.total.total_cmp(&b.total));
        Self {
            total: spent.values().map(|time| time.total).sum(),
            executor_user: busiest.expect("the server runs, on a kernel with schedstat").user,
        }
    }
}

#[derive(Clone, Copy, Default)]
struct ThreadTime {
    total: f64,
    user: f64,
}

impl ThreadTime {
    fn read(thread: &Path) -> Option<Self> {
        let total = fs::read_to_string(thread.join("schedstat")).ok()?.split(' ').next()?.parse().ok()?;
        let stat = fs::read_to_string(thread.join("stat")).ok()?;
        // The thread's name may hold spaces, so count the fields from its closing bracket.
        let ticks: f64 = stat.rsplit_once(") ")?.1.split(' ').nth(11)?.parse().ok()?;
        Some(Self { total, user: ticks * NANOS_PER_TICK })
    }
}

fn threads(server: &Server) -> HashMap<PathBuf, ThreadTime> {
    let threads = fs::read_dir(format!("/proc/{}/task", server.pid())).expect("the server runs");
    threads.flatten().filter_map(|thread| Some((thread.path(), ThreadTime::read(&thread.path())?))).collect()
}

//! What /proc says about a server.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use crate::support::Server;

/// As `maxmemory` counts an `mb`.
pub const MB: f64 = 1024.0 * 1024.0;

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
    server.memory("VmRSS") as f64
}

pub fn peak_resident_bytes(server: &Server) -> f64 {
    server.memory("VmHWM") as f64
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
        let since =
            |(thread, now): (_, ThreadTime)| now.since(before.get(&thread).copied().unwrap_or_default());
        let spent: Vec<_> = threads(server).into_iter().map(since).collect();
        let busiest = spent.iter().max_by(|a, b| a.nanos.total_cmp(&b.nanos));
        Self {
            total: spent.iter().map(|time| time.nanos).sum(),
            executor_user: busiest.expect("the server runs, on a kernel with schedstat").user_nanos(),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct ThreadTime {
    nanos: f64,
    user_ticks: f64,
    kernel_ticks: f64,
}

impl ThreadTime {
    fn read(thread: &Path) -> Option<Self> {
        let nanos = fs::read_to_string(thread.join("schedstat")).ok()?.split(' ').next()?.parse().ok()?;
        let stat = fs::read_to_string(thread.join("stat")).ok()?;
        // The thread's name may hold spaces, so count the fields from its closing bracket.
        let mut ticks = stat.rsplit_once(") ")?.1.split(' ').skip(11).map_while(|field| field.parse().ok());
        Some(Self { nanos, user_ticks: ticks.next()?, kernel_ticks: ticks.next()? })
    }

    fn since(self, earlier: Self) -> Self {
        Self {
            nanos: self.nanos - earlier.nanos,
            user_ticks: self.user_ticks - earlier.user_ticks,
            kernel_ticks: self.kernel_ticks - earlier.kernel_ticks,
        }
    }

    /// Ticks last 10 ms, so they only give the proportion in which the exact time is split.
    fn user_nanos(self) -> f64 {
        self.nanos * self.user_ticks / (self.user_ticks + self.kernel_ticks).max(1.0)
    }
}

fn threads(server: &Server) -> HashMap<PathBuf, ThreadTime> {
    let threads = fs::read_dir(format!("/proc/{}/task", server.pid())).expect("the server runs");
    threads.flatten().filter_map(|thread| Some((thread.path(), ThreadTime::read(&thread.path())?))).collect()
}

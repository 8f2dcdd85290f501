//! The servers to compare, and how each is started.

use std::process::Command;

use crate::machine::Cores;
use crate::options::Options;
use crate::support::{Launch, Program, Server};

const JEMALLOC: &str = "libjemalloc.so.2";

pub struct Contender {
    pub program: Program,
    pub version: String,
    command_line: Vec<String>,
}

impl Contender {
    /// Mayfly, then the peers that are installed.
    pub fn find_all(options: &Options, cores: Option<&Cores>) -> Result<Vec<Self>, String> {
        let mayfly = Self::find(Program::Mayfly, &options.binary, cores);
        let mayfly = mayfly.ok_or_else(|| format!("cannot run {:?}", options.binary))?;
        let peers = Program::PEERS
            .into_iter()
            .filter_map(|peer| Self::find(peer, peer.command().get_program().to_str()?, cores));
        Ok([mayfly].into_iter().chain(peers).collect())
    }

    fn find(program: Program, binary: &str, cores: Option<&Cores>) -> Option<Self> {
        let output = Command::new(binary).arg("--version").output().ok()?;
        let banner = String::from_utf8(output.stdout).ok().filter(|_| output.status.success())?;
        let is_noise = |word: &&str| ["sha=", "bits=", "build="].iter().any(|name| word.starts_with(name));
        let mut version =
            banner.split_whitespace().filter(|word| !is_noise(word)).collect::<Vec<_>>().join(" ");
        let mut command_line = Vec::new();
        if let Some(cores) = cores {
            command_line.extend(["taskset".into(), "-c".into(), cores.server.to_string()]);
        }
        // The peers' own releases use jemalloc; measuring one without it would flatter Mayfly.
        if version.contains("malloc=libc") {
            if can_preload_jemalloc() {
                command_line.extend(["env".into(), format!("LD_PRELOAD={JEMALLOC}")]);
                version += ", given jemalloc by LD_PRELOAD";
            } else {
                version += " (jemalloc is not installed)";
            }
        }
        command_line.push(binary.into());
        Some(Self { program, version, command_line })
    }

    pub fn name(&self) -> String {
        format!("{:?}", self.program)
    }

    pub fn launch(&self) -> Launch {
        let launch = self.program.launch().command_line(&self.command_line);
        match self.program {
            Program::Mayfly => launch.flags(&["--bind", "127.0.0.1", "--save", ""]),
            Program::Redis | Program::Valkey => launch,
        }
    }

    pub fn start(&self) -> Server {
        self.launch().start()
    }
}

fn can_preload_jemalloc() -> bool {
    let maps = Command::new("cat").arg("/proc/self/maps").env("LD_PRELOAD", JEMALLOC).output();
    maps.is_ok_and(|maps| String::from_utf8_lossy(&maps.stdout).contains("libjemalloc"))
}

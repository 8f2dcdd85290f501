//! A server process in a folder of its own, on a free loopback port.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use tempfile::TempDir;

use super::{Client, wait_until};

/// Another process may take a free port before the server does.
const PORT_ATTEMPTS: usize = 5;
const CONFIG_FILE: &str = "redis.conf";

pub fn free_port() -> u16 {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    listener.and_then(|listener| listener.local_addr()).expect("loopback has a free port").port()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Program {
    Mayfly,
    Redis,
    Valkey,
}

impl Program {
    pub const PEERS: [Self; 2] = [Self::Redis, Self::Valkey];

    pub fn command(self) -> Command {
        self.tool("server")
    }

    /// A peer's program, such as `cli` or `check-rdb`. The name that `.ci/install` gives it is preferred,
    /// since the plain one may be the system's older release.
    pub fn tool(self, tool: &str) -> Command {
        let (versioned, plain) = match self {
            Self::Mayfly => return Command::new(env!("CARGO_BIN_EXE_mayfly")),
            Self::Redis => (format!("redis8-{tool}"), format!("redis-{tool}")),
            Self::Valkey => (format!("valkey9-{tool}"), format!("valkey-{tool}")),
        };
        let path = std::env::var_os("PATH").unwrap_or_default();
        let installed = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/interop/venv/bin");
        let mut places =
            std::env::split_paths(&path).chain([installed]).map(|folder| folder.join(&versioned));
        Command::new(places.find(|place| place.is_file()).unwrap_or_else(|| plain.into()))
    }

    pub fn is_installed(self) -> bool {
        self.command().arg("--version").output().is_ok_and(|output| output.status.success())
    }

    pub fn launch(self) -> Launch {
        let extra = std::env::var("TEST_SERVER_FLAGS").unwrap_or_default();
        let flags = match self {
            Self::Mayfly => extra.split_whitespace().map(String::from).collect(),
            Self::Redis | Self::Valkey => ["--bind", "127.0.0.1", "--save", ""].map(String::from).into(),
        };
        Launch {
            program: self,
            command_line: Vec::new(),
            flags,
            folder: TempDir::new().expect("a temporary folder"),
        }
    }
}

/// A server that has yet to start. `TEST_SERVER_FLAGS` adds flags to every Mayfly.
pub struct Launch {
    program: Program,
    command_line: Vec<String>,
    flags: Vec<String>,
    folder: TempDir,
}

impl Launch {
    pub fn flags(mut self, flags: &[impl AsRef<str>]) -> Self {
        self.flags.extend(flags.iter().map(|flag| flag.as_ref().to_owned()));
        self
    }

    /// Runs these words in place of the program's name: another binary, or a wrapper that `exec`s one.
    pub fn command_line(mut self, words: &[String]) -> Self {
        self.command_line = words.to_vec();
        self
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Puts a file in the server's folder. One named `redis.conf` becomes its configuration.
    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        fs::write(self.folder.path().join(name), content).expect("the folder is writable");
        self
    }

    #[track_caller]
    pub fn start(self) -> Server {
        self.try_start().unwrap_or_else(|log| panic!("the server did not start:\n{log}"))
    }

    /// Returns once the log says that the server is ready; or with the log, if it exits first.
    pub fn try_start(self) -> Result<Server, String> {
        self.start_without_waiting().when_ready()
    }

    pub fn start_without_waiting(self) -> Server {
        let port = free_port();
        Server { process: self.spawn(port), port, launch: self }
    }

    fn spawn(&self, port: u16) -> Child {
        let folder = self.folder.path();
        let log = File::create(folder.join("output.log")).expect("the folder is writable");
        let mut command = self.command_line.first().map_or_else(|| self.program.command(), Command::new);
        command.args(self.command_line.iter().skip(1));
        command.args(Some(folder.join(CONFIG_FILE)).filter(|file| file.exists()));
        command.args(["--port", &port.to_string()]).args(&self.flags).current_dir(folder);
        command.stdin(Stdio::null()).stderr(log.try_clone().expect("a spare descriptor")).stdout(log);
        command.spawn().unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()))
    }
}

/// Dropping it kills the process and removes its folder.
pub struct Server {
    process: Child,
    port: u16,
    launch: Launch,
}

impl Server {
    #[track_caller]
    pub fn mayfly(flags: &[&str]) -> Self {
        Program::Mayfly.launch().flags(flags).start()
    }

    fn when_ready(mut self) -> Result<Self, String> {
        for _ in 0..PORT_ATTEMPTS {
            // The log, unlike a connection, cannot come from another process that took the port.
            wait_until("the server starts", || self.log().contains("Ready to accept") || !self.is_running());
            if self.is_running() {
                return Ok(self);
            }
            if !self.log().contains("already in use") {
                break;
            }
            self.port = free_port();
            self.process = self.launch.spawn(self.port);
        }
        Err(self.log())
    }

    /// Kills the process if it still runs, and starts another in the same folder, on a new port.
    #[track_caller]
    pub fn restart(mut self) -> Self {
        self.kill();
        self.log_files().for_each(|file| fs::remove_file(file).expect("the folder is writable"));
        self.port = free_port();
        self.process = self.launch.spawn(self.port);
        self.when_ready().unwrap_or_else(|log| panic!("the server did not restart:\n{log}"))
    }

    pub fn program(&self) -> Program {
        self.launch.program
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    /// A size from the process's status, such as `VmRSS` or its peak `VmHWM`, in bytes.
    pub fn memory(&self, field: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("the server runs");
        let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix(" kB"));
        value.and_then(|value| value[1..].trim().parse::<usize>().ok()).expect("the field is a size") << 10
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }

    pub fn folder(&self) -> &Path {
        self.launch.folder()
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.address()).expect("the server accepts connections")
    }

    /// Sets a directive such as `tls-port` to a free port, and returns that.
    #[track_caller]
    pub fn open_port(&self, directive: &str) -> u16 {
        let is_opened = |port: &u16| !self.client().run(&format!("CONFIG SET {directive} {port}")).is_error();
        (0..PORT_ATTEMPTS).map(|_| free_port()).find(is_opened).expect("the server listens")
    }

    /// Its output, and any other `.log` file in its folder.
    pub fn log(&self) -> String {
        let contents = self.log_files().flat_map(fs::read).flatten();
        String::from_utf8_lossy(&contents.collect::<Vec<_>>()).into_owned()
    }

    fn log_files(&self) -> impl Iterator<Item = PathBuf> {
        let paths = fs::read_dir(self.folder()).into_iter().flatten().flatten().map(|entry| entry.path());
        paths.filter(|path| path.extension().is_some_and(|extension| extension == "log"))
    }

    /// Sends a signal, named as for `kill -s`.
    pub fn signal(&mut self, name: &str) {
        assert!(self.is_running(), "the server has exited");
        let status = Command::new("sh").arg("-c").arg(format!("kill -s {name} {}", self.pid())).status();
        assert!(status.is_ok_and(|status| status.success()), "cannot send {name}");
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.process.try_wait(), Ok(None))
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("the server exits", || !self.is_running());
        self.process.wait().expect("the process has exited")
    }

    fn kill(&mut self) {
        // These fail only if it has exited already.
        drop((self.process.kill(), self.process.wait()));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() && self.program() == Program::Mayfly {
            eprintln!("The server's log:\n{}", self.log());
        }
    }
}

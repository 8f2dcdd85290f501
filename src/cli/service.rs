//! `daemonize` and `supervised`: how whoever started the server learns that it is ready, or stopping.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::unistd::{ForkResult, dup2_stderr, dup2_stdin, dup2_stdout, fork, setsid};

use crate::config::{Settings, Supervisor};

pub enum Starter {
    Nobody,
    /// With the address of its notification socket.
    Systemd(OsString),
    /// The foreground process, which waits on the pipe so that its exit status tells how the start went.
    Parent(PipeWriter),
}

impl Starter {
    /// May fork, so it must come before any thread is started.
    pub fn find(settings: &Settings) -> io::Result<Self> {
        match (settings.supervised, std::env::var_os("NOTIFY_SOCKET")) {
            (Supervisor::Systemd | Supervisor::Auto, Some(socket)) => return Ok(Self::Systemd(socket)),
            (Supervisor::Systemd, None) => {
                tracing::warn!("Ignoring supervised systemd: NOTIFY_SOCKET is not set")
            }
            (Supervisor::Upstart, _) => tracing::warn!("Ignoring supervised upstart: it is not supported"),
            (Supervisor::None | Supervisor::Auto, _) => {}
        }
        if settings.daemonize { daemonize().map(Self::Parent) } else { Ok(Self::Nobody) }
    }

    /// The address of systemd's notification socket.
    pub fn systemd(&self) -> Option<OsString> {
        if let Self::Systemd(socket) = self { Some(socket.clone()) } else { None }
    }

    pub fn tell_ready(self) {
        let told = match self {
            Self::Nobody => Ok(()),
            Self::Systemd(socket) => notify(&socket, "READY=1\nSTATUS=Ready to accept connections\n"),
            Self::Parent(mut pipe) => leave_terminal().and_then(|()| pipe.write_all(b"+")),
        };
        told.unwrap_or_else(|error| tracing::warn!("Cannot report that the server is ready: {error}"));
    }
}

/// Comes only once the data is safe, since a stop may fail and systemd cannot be told to take it back.
pub fn tell_stopping(socket: &OsStr) {
    if let Err(error) = notify(socket, "STOPPING=1\nSTATUS=Stopping\n") {
        tracing::warn!("Cannot report that the server is stopping: {error}");
    }
}

/// Returns in the background process only.
#[expect(unsafe_code, reason = "a thin wrapper of fork")]
fn daemonize() -> io::Result<PipeWriter> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the process has one thread, so the child may go on as the parent could.
    if let ForkResult::Parent { .. } = unsafe { fork() }? {
        drop(writer);
        std::process::exit(reader.read_exact(&mut [0]).is_err().into());
    }
    setsid()?;
    Ok(writer)
}

fn leave_terminal() -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    Ok(dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(&null))?)
}

fn notify(socket: &OsStr, message: &str) -> io::Result<()> {
    let address = match socket.as_encoded_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => <SocketAddr as std::os::linux::net::SocketAddrExt>::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address).map(drop)
}
